//! C++'s `operator new` and `operator delete`.
//!
//! The standard defines each form by another: `new[]` calls `new`, which calls `malloc`, and a
//! program may replace any of them. So we serve a call ourselves only if all those functions are
//! ours. Otherwise, and when memory has run out, the call goes to the C++ runtime's own form,
//! which follows the standard, runs the new-handler and throws.

use crate::front::{self, Block};
use crate::os::plain::Plain;
use crate::os::{elf, text::die};
use core::ffi::CStr;

/// Whether `malloc`, `free` and the replaceable operators all resolve to us.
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

#[cold]
fn is_direct() -> bool {
    static KNOWN: Plain<bool> = Plain::zero();
    if !KNOWN.get() {
        DIRECT.set(elf::resolve_to(&BASES, is_direct as *const () as usize));
        // Release pairs with the Acquire below.
        core::sync::atomic::fence(core::sync::atomic::Ordering::Release);
        KNOWN.set(true);
    }
    core::sync::atomic::fence(core::sync::atomic::Ordering::Acquire);
    DIRECT.get()
}

/// One form of the operators.
pub struct Form {
    name: &'static CStr,
    runtime: Plain<usize>,
}

impl Form {
    /// `name` ends with a NUL.
    pub const fn new(name: &'static str) -> Form {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("no NUL") };
        Form { name, runtime: Plain::zero() }
    }

    /// The runtime's definition. It takes up to three integer arguments and may throw; callers
    /// have nothing to drop, so the exception passes through them.
    #[inline]
    fn runtime(&self) -> Option<extern "C" fn(usize, usize, usize) -> Block> {
        if self.runtime.get() == 0 {
            // Defined by libstdc++ and libc++abi, and by no other allocator.
            self.runtime.set(
                elf::symbol_beside(c"__cxa_throw", self.name)
                    .or(elf::symbol_beside(c"_ZSt17__throw_bad_allocv", self.name))?,
            );
        }
        // SAFETY: the symbol is a function, and ignores the registers that it does not take.
        Some(unsafe {
            core::mem::transmute::<usize, extern "C" fn(usize, usize, usize) -> Block>(
                self.runtime.get(),
            )
        })
    }
}

/// Any `new`. `args` are the call's own, and `align` is 1 for the forms without one.
#[inline(always)]
pub fn new(form: &'static Form, args: [usize; 3], align: usize, throws: bool) -> Block {
    if align == 1
        && DIRECT.get()
        && let Some(block) = front::try_fast(args[0])
    {
        return block;
    }
    new_slowly(args[0], args[1], args[2], form, align, throws)
}

#[inline(never)]
extern "C" fn new_slowly(
    size: usize,
    second: usize,
    third: usize,
    form: &Form,
    align: usize,
    throws: bool,
) -> Block {
    if DIRECT.get() || is_direct() {
        let block = if align == 1 { front::malloc(size) } else { super::memalign(align, size) };
        if !block.is_null() {
            return block;
        }
    }
    if let Some(runtime) = form.runtime() {
        return runtime(size, second, third);
    }
    // SAFETY: with no runtime, there is only the process's `malloc` to agree with.
    let block =
        unsafe { if align == 1 { libc::malloc(size) } else { libc::aligned_alloc(align, size) } };
    if block.is_null() && throws {
        die(format_args!("operator new({size}) failed, and no C++ runtime is loaded to throw"));
    }
    block
}

/// Any `delete`. `sized` says that the second argument is the size.
#[inline(always)]
pub unsafe fn delete(form: &'static Form, args: [usize; 3], sized: bool) {
    let block = args[0] as Block;
    // SAFETY: the C++ contract.
    unsafe {
        if !DIRECT.get() {
            delete_slowly(block, args[1], args[2], form, sized)
        } else if sized {
            front::free_sized(block, args[1])
        } else {
            front::free(block)
        }
    }
}

#[inline(never)]
unsafe extern "C" fn delete_slowly(
    block: Block,
    second: usize,
    third: usize,
    form: &Form,
    sized: bool,
) {
    // SAFETY: the C++ contract.
    unsafe {
        if is_direct() {
            return if sized { front::free_sized(block, second) } else { front::free(block) };
        }
        match form.runtime() {
            Some(runtime) => _ = runtime(block as usize, second, third),
            None => libc::free(block),
        }
    }
}
