//! C++'s `operator new` and `operator delete`.
//!
//! The standard defines each form by another: `new[]` calls `new`, which calls `malloc`, and a
//! program may replace any of them. So we serve a call ourselves only if all those functions are
//! ours. Otherwise, and when memory has run out, the call goes to the C++ runtime's own form,
//! which follows the standard, runs the new-handler and throws. If the runtime is linked statically
//! and its forms are left out, we do that ourselves.

pub use super::bad_alloc::or_throw;
use super::host::Peer;
use crate::entry::{self, Block};
use crate::heap::Request;
use crate::inspect::debug;
pub use crate::inspect::debug::Family;
use crate::os::clib::Function;
use crate::os::elf;
use crate::os::plain::Plain;
use crate::settings::modes::{self, CHECKED};
use core::ffi::CStr;
use once_cell::race::OnceBool;

/// A copy of what `is_direct` has found, which the fast paths test in one instruction.
static DIRECT: Plain<bool> = Plain::zero();

/// The operators that others are defined by.
const BASES: [&CStr; 11] = [
    c"malloc",
    c"free",
    c"aligned_alloc",
    c"_Znwm",
    c"_Znam",
    c"_ZdlPv",
    c"_ZdaPv",
    c"_ZnwmSt11align_val_t",
    c"_ZnamSt11align_val_t",
    c"_ZdlPvSt11align_val_t",
    c"_ZdaPvSt11align_val_t",
];

/// Whether `malloc`, `free` and the replaceable operators all resolve to us.
#[cold]
fn is_direct() -> bool {
    static FOUND: OnceBool = OnceBool::new();
    let is_direct = FOUND.get_or_init(|| elf::resolve_to(&BASES, is_direct as *const () as usize));
    if is_direct {
        DIRECT.set(true);
    }
    is_direct
}

/// The C++ runtime's own `name`. The markers are defined by libstdc++ and libc++abi, and by no
/// allocator.
fn in_runtime(name: &CStr) -> Option<usize> {
    elf::symbol_beside(c"__cxa_throw", name)
        .or_else(|| elf::symbol_beside(c"_ZSt17__throw_bad_allocv", name))
}

/// One form of the operators.
pub struct Form {
    /// The runtime's definition. It takes up to three integer arguments and may throw; callers have
    /// nothing to drop, so the exception passes through them.
    runtime: Function<unsafe extern "C" fn(usize, usize, usize) -> Block>,
    family: Family,
}

impl Form {
    /// `name` is the mangled name of an operator, and ends with a NUL.
    pub const fn new(name: &'static str, family: Family) -> Form {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("no NUL") };
        // SAFETY: an operator ignores the registers that it does not take.
        Form { runtime: unsafe { Function::new(name) }, family }
    }
}

#[inline(always)]
fn alloc(size: usize, align: usize, family: Family) -> Block {
    match align.checked_next_power_of_two() {
        None => core::ptr::null_mut(),
        Some(align) if modes::any(CHECKED) => entry::alloc(Request::aligned(size, align), family),
        Some(align) => entry::aligned(size, align),
    }
}

/// Any `new`. `args` are the call's own, and `align` is 1 for the forms without one.
#[inline(always)]
pub fn new(form: &'static Form, args: [usize; 3], align: usize, throws: bool) -> Block {
    if align == 1
        && DIRECT.get()
        && let Some(block) = entry::try_fast(args[0], crate::block::UNIT)
    {
        return block;
    }
    new_slowpath(args[0], args[1], args[2], form, align, throws)
}

#[inline(never)]
extern "C" fn new_slowpath(
    size: usize,
    second: usize,
    third: usize,
    form: &Form,
    align: usize,
    throws: bool,
) -> Block {
    // The first call may come before the modes are known.
    let is_direct = DIRECT.get() || crate::heap::started() && is_direct();
    let block = if is_direct { alloc(size, align, form.family) } else { core::ptr::null_mut() };
    if !block.is_null() {
        return block;
    }
    // libstdc++ rounds the size up to the alignment, and does not see that wrap.
    let size =
        if size.checked_add(align).is_some() || align == 1 { size } else { isize::MAX as usize };
    // SAFETY: these take any size. With no runtime, there is only the process's `malloc` to agree with.
    let from_malloc = || unsafe {
        if align == 1 { libc::malloc(size) } else { libc::aligned_alloc(align, size) }
    };
    let block = match form.runtime.find_with(in_runtime) {
        // SAFETY: the arguments are the operator's.
        Some(runtime) => unsafe { runtime(size, second, third) },
        None if throws => or_throw(size, from_malloc),
        None => from_malloc(),
    };
    if is_direct && modes::any(CHECKED) {
        debug::set_family(block as usize, form.family);
    }
    block
}

/// Any `delete`. `sized` says that the second argument is the size.
#[inline(always)]
pub unsafe fn delete(form: &'static Form, args: [usize; 3], family: Family, sized: bool) {
    let (block, size) = (args[0] as Block, if sized { args[1] } else { usize::MAX });
    // SAFETY: the C++ contract.
    unsafe {
        if DIRECT.get() {
            entry::free_as(block, size, family)
        } else {
            delete_slowpath(block, args[1], args[2], form, size)
        }
    }
}

#[inline(never)]
unsafe extern "C" fn delete_slowpath(
    block: Block,
    second: usize,
    third: usize,
    form: &Form,
    size: usize,
) {
    // SAFETY: the C++ contract.
    unsafe {
        if is_direct() {
            return entry::free_as(block, size, form.family);
        }
        match form.runtime.find_with(in_runtime) {
            Some(runtime) => _ = runtime(block as usize, second, third),
            None => libc::free(block),
        }
    }
}

/// A peer's own name for `new`, in any form. A program's own `operator new` may be what calls it, so
/// it does not go to that. The forms that must not throw run no new-handler, since we could not catch
/// what it throws.
#[inline(always)]
pub fn new_of(peer: &Peer, size: usize, align: usize, throws: bool) -> Block {
    let attempt = || {
        let request = Request::aligned(size, align.checked_next_power_of_two()?);
        Some(peer.alloc_by(request, || alloc(size, align, Family::Any)))
    };
    let attempt = || attempt().unwrap_or(core::ptr::null_mut());
    if throws { or_throw(size, attempt) } else { attempt() }
}
