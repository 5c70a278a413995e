//! x86-64: system calls, TLS and the unlocked exchange.

use super::tls::symbol;
use core::arch::asm;
use core::sync::atomic::AtomicU64;

/// Makes a system call without libc, so no wrapper runs and `errno` stays as it is.
///
/// # Safety
/// The call with these arguments must not break memory that Rust relies on.
#[inline]
pub unsafe fn syscall(number: i64, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: this is the kernel's calling convention; the caller vouches for the effect.
    unsafe {
        asm!("syscall", inlateout("rax") number as isize => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

/// How far the thread-local words are from the thread pointer.
#[inline(always)]
fn tls_offset() -> usize {
    let offset;
    // SAFETY: reads a GOT entry that never changes.
    #[cfg(feature = "unstable-static-tls")]
    unsafe {
        asm!(concat!("mov {0}, qword ptr [rip + ", symbol!(), "@GOTTPOFF]"),
            out(reg) offset, options(pure, nomem, nostack, preserves_flags));
    }
    // SAFETY: the ABI's call through a TLS descriptor, which in an executable the linker turns into
    // a constant. Before glibc 2.40 the call may change vector registers.
    #[cfg(not(feature = "unstable-static-tls"))]
    unsafe {
        asm!(concat!("leaq ", symbol!(), "@TLSDESC(%rip), %rax"),
            concat!("call *", symbol!(), "@TLSCALL(%rax)"),
            out("rax") offset, clobber_abi("C"), options(att_syntax));
    }
    offset
}

/// Reads the thread-local word at byte `OFFSET`.
#[inline(always)]
pub fn tls_get<const OFFSET: usize>() -> usize {
    let value;
    // SAFETY: reads one of this thread's own words.
    unsafe {
        asm!("mov {0}, qword ptr fs:[{1} + {2}]", lateout(reg) value, in(reg) tls_offset(),
            const OFFSET, options(nostack, readonly, preserves_flags));
    }
    value
}

/// Writes the thread-local word at byte `OFFSET`.
///
/// # Safety
/// `value` must be what the readers of that word expect.
#[inline(always)]
pub unsafe fn tls_set<const OFFSET: usize>(value: usize) {
    // SAFETY: writes one of this thread's own words.
    unsafe {
        asm!("mov qword ptr fs:[{0} + {1}], {2}", in(reg) tls_offset(), const OFFSET,
            in(reg) value, options(nostack, preserves_flags));
    }
}

/// The thread pointer. glibc puts it above the stack of each thread that it starts.
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the pointer in the word that it points to.
    unsafe { asm!("mov {0}, qword ptr fs:0", out(reg) pointer, options(nostack, readonly)) };
    pointer
}

/// Compare-and-exchange that is atomic against this thread's signal handlers only.
///
/// Without LOCK the instruction writes its operand back even when it fails, so it can undo a write
/// by another thread in the same instant.
#[inline(always)]
pub fn local_exchange(word: &AtomicU64, old: u64, new: u64) -> bool {
    // SAFETY: `word` is valid and interior-mutable.
    unsafe {
        asm!("cmpxchg qword ptr [{word}], {new}", "jne {failed}",
            word = in(reg) word, new = in(reg) new, inout("rax") old => _,
            failed = label { return false; }, options(nostack));
    }
    true
}

/// Whether an Acquire load of `word` gives less than `bound`, in one instruction where the compiler
/// would use two.
#[inline(always)]
pub fn is_below(word: &AtomicU64, bound: u64) -> bool {
    // SAFETY: `word` is valid, and every load is an Acquire here.
    unsafe {
        asm!("cmp qword ptr [{word}], {bound}", "jae {other}", word = in(reg) word,
            bound = in(reg) bound, other = label { core::hint::cold_path(); return false; }, options(nostack));
    }
    true
}

/// Replaces the low 16 bits of `word`, in one instruction where the compiler would use two.
#[inline(always)]
pub fn with_low16(mut word: u64, low: usize) -> u64 {
    // SAFETY: touches registers only.
    unsafe {
        asm!("mov {0:x}, {1:x}", inout(reg) word, in(reg) low,
            options(pure, nomem, nostack, preserves_flags));
    }
    word
}

/// Starts loading the cache line of `address`, which need not be mapped.
#[inline(always)]
pub fn prefetch(address: usize) {
    use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address as *const i8) }
}
