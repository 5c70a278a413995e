//! AArch64: system calls, TLS and the exchange without barriers.

pub use super::registers::Registers;
use super::tls::symbol;
use core::arch::asm;
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicU16, AtomicU64};

/// Makes a system call without libc, so no wrapper runs and `errno` stays as it is.
///
/// # Safety
/// The call with these arguments must not break memory that Rust relies on.
#[inline]
pub unsafe fn syscall(number: i64, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: this is the kernel's calling convention; the caller vouches for the effect.
    unsafe {
        asm!("svc 0", in("x8") number, inlateout("x0") args[0] => result,
            in("x1") args[1], in("x2") args[2], in("x3") args[3],
            in("x4") args[4], in("x5") args[5], options(nostack));
    }
    result
}

impl Registers {
    #[inline(always)]
    pub fn here() -> Registers {
        let (address, sp, frame);
        // SAFETY: reads three registers.
        unsafe {
            asm!("adr {0}, .", "mov {1}, sp", "mov {2}, x29", out(reg) address, out(reg) sp, out(reg) frame,
                options(nomem, nostack, preserves_flags));
        }
        Registers { address, sp, frame }
    }

    /// Those that a signal has interrupted.
    pub fn of(context: &libc::ucontext_t) -> Registers {
        let [address, sp, frame] =
            [context.uc_mcontext.pc, context.uc_mcontext.sp, context.uc_mcontext.regs[29]]
                .map(|value| value as usize);
        Registers { address: address.wrapping_add(1), sp, frame }
    }
}

/// The address of the thread's control block.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: reads a register.
    unsafe {
        asm!("mrs {0}, tpidr_el0", out(reg) pointer, options(nostack, nomem, preserves_flags))
    };
    pointer
}

#[inline(always)]
fn tls_words() -> usize {
    let offset: usize;
    // SAFETY: reads a GOT entry that never changes.
    #[cfg(feature = "unstable-static-tls")]
    unsafe {
        asm!(concat!("adrp {0}, :gottprel:", symbol!()),
            concat!("ldr {0}, [{0}, :gottprel_lo12:", symbol!(), "]"),
            out(reg) offset, options(pure, nomem, nostack, preserves_flags));
    }
    // SAFETY: the ABI's call through a TLS descriptor, which in an executable the linker turns into
    // a constant.
    #[cfg(not(feature = "unstable-static-tls"))]
    unsafe {
        asm!(concat!("adrp x0, :tlsdesc:", symbol!()),
            concat!("ldr x1, [x0, :tlsdesc_lo12:", symbol!(), "]"),
            concat!("add x0, x0, :tlsdesc_lo12:", symbol!()),
            concat!(".tlsdesccall ", symbol!()),
            "blr x1",
            out("x0") offset, out("x1") _, out("x30") _);
    }
    thread_pointer().wrapping_add(offset)
}

/// Reads the thread-local word at byte `OFFSET`.
#[inline(always)]
pub fn tls_get<const OFFSET: usize>() -> usize {
    // SAFETY: reads one of this thread's own words.
    unsafe { ((tls_words() + OFFSET) as *const usize).read_volatile() }
}

/// Writes the thread-local word at byte `OFFSET`.
///
/// # Safety
/// `value` must be what the readers of that word expect.
#[inline(always)]
pub unsafe fn tls_set<const OFFSET: usize>(value: usize) {
    // SAFETY: writes one of this thread's own words.
    unsafe { ((tls_words() + OFFSET) as *mut usize).write_volatile(value) }
}

/// Compare-and-exchange that is atomic against this thread's signal handlers, and orders nothing
/// unless it is a `RELEASE`.
///
/// An exception clears the exclusive monitor, so the store fails if a handler ran after the load.
/// It may also fail for no reason; callers then take their slow path, which needs no exchange.
#[inline(always)]
pub fn local_exchange<const RELEASE: bool>(word: &AtomicU64, old: u64, new: u64) -> bool {
    let failed: u64;
    // SAFETY: `word` is valid and interior-mutable.
    unsafe {
        asm!("ldxr {failed}, [{word}]", "eor {failed}, {failed}, {old}", "cbnz {failed}, 2f",
            ".if {release}", "stlxr {failed:w}, {new}, [{word}]",
            ".else", "stxr {failed:w}, {new}, [{word}]", ".endif", "2:", release = const RELEASE as u8,
            failed = out(reg) failed, word = in(reg) word, old = in(reg) old, new = in(reg) new,
            options(nostack, preserves_flags));
    }
    failed == 0
}

/// Adds `N` to a byte, atomically against this thread's signal handlers.
#[inline(always)]
pub fn local_add<const AT: usize, const N: i8>(byte: &AtomicU8) {
    // SAFETY: `byte` is valid and interior-mutable.
    unsafe {
        asm!("2:", "ldxrb {value:w}, [{byte}]", "add {value:w}, {value:w}, {n}",
            "stxrb {failed:w}, {value:w}, [{byte}]", "cbnz {failed:w}, 2b",
            value = out(reg) _, failed = out(reg) _, byte = in(reg) byte, n = const N as u8,
            options(nostack, preserves_flags));
    }
}

/// Whether a relaxed load of `value` gives more than the low 16 bits of `bound`.
#[inline(always)]
pub fn is_above_u16<const AT: usize>(value: &AtomicU16, bound: u64) -> bool {
    value.load(core::sync::atomic::Ordering::Relaxed) > bound as u16
}

/// A relaxed load.
#[inline(always)]
pub fn load_u16<const AT: usize>(value: &AtomicU16) -> usize {
    value.load(core::sync::atomic::Ordering::Relaxed).into()
}

/// Whether a relaxed load of `pointers[index]` gives `target`.
#[inline(always)]
pub fn points_to<const AT: usize, T>(pointers: &[AtomicPtr<T>], index: usize, target: &T) -> bool {
    core::ptr::eq(pointers[index].load(core::sync::atomic::Ordering::Relaxed), target)
}

/// Whether `word` has any of `BITS`.
#[inline(always)]
pub fn has_any<const BITS: u64>(word: u64) -> bool {
    word & BITS != 0
}

#[inline(always)]
pub fn sum(a: usize, b: usize) -> usize {
    a + b
}

/// Replaces the low 16 bits of `word`.
#[inline(always)]
pub fn with_low16(word: u64, low: usize) -> u64 {
    word & !0xffff | low as u16 as u64
}

/// Starts loading the cache line of `address`, which need not be mapped.
#[inline(always)]
pub fn prefetch(address: usize) {
    // SAFETY: a prefetch never faults.
    unsafe {
        asm!("prfm pstl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

/// Whether an Acquire load of `word` gives less than `bound`.
#[inline(always)]
pub fn is_below(word: &AtomicU64, bound: u64) -> bool {
    word.load(core::sync::atomic::Ordering::Acquire) < bound
}

/// `offset` plus a relaxed load of `pointer`.
#[inline(always)]
pub fn add_loaded<const AT: usize, T>(offset: usize, pointer: &AtomicPtr<T>) -> usize {
    pointer.load(core::sync::atomic::Ordering::Relaxed) as usize + offset
}
