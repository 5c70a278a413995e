//! x86-64: system calls, TLS and the unlocked exchange.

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
        asm!("syscall", inlateout("rax") number as isize => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

impl Registers {
    #[inline(always)]
    pub fn here() -> Registers {
        let (address, sp, frame);
        // SAFETY: reads three registers.
        unsafe {
            asm!("mov rdx, rbp", "mov rcx, rsp", "lea rax, [rip]",
                out("rdx") frame, out("rcx") sp, out("rax") address, options(nomem, nostack, preserves_flags));
        }
        Registers { address, sp, frame }
    }

    /// Those that a signal has interrupted.
    pub fn of(context: &libc::ucontext_t) -> Registers {
        let [address, sp, frame] = [libc::REG_RIP, libc::REG_RSP, libc::REG_RBP]
            .map(|name| context.uc_mcontext.gregs[name as usize])
            .map(|value| value as usize);
        Registers { address: address.wrapping_add(1), sp, frame }
    }
}

/// The address of the thread's control block.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI has the block start with its own address.
    unsafe {
        asm!("mov {0}, qword ptr fs:[0]", out(reg) pointer, options(nostack, readonly, preserves_flags))
    };
    pointer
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

/// Compare-and-exchange that is atomic against this thread's signal handlers only.
///
/// Without LOCK the instruction writes its operand back even when it fails, so it can undo a write
/// by another thread in the same instant. Every store is a Release here.
#[inline(always)]
pub fn local_exchange<const RELEASE: bool>(word: &AtomicU64, old: u64, new: u64) -> bool {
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

// The next four take the offset of their operand in a struct as `AT`. Any value gives the same
// result; the true one saves the instruction that would compute the address.

/// Adds `N` to a byte, atomically against this thread's signal handlers only.
#[inline(always)]
pub fn local_add<const AT: usize, const N: i8>(byte: &AtomicU8) {
    // SAFETY: `byte` is valid and interior-mutable.
    unsafe {
        asm!("add byte ptr [{0} + {1}], {2}", in(reg) byte.as_ptr().wrapping_byte_sub(AT),
            const AT, const N, options(nostack));
    }
}

/// A relaxed load.
#[inline(always)]
pub fn load_u16<const AT: usize>(value: &AtomicU16) -> usize {
    let loaded;
    // SAFETY: `value` is valid.
    unsafe {
        asm!("movzx {0:e}, word ptr [{1} + {2}]", lateout(reg) loaded,
            in(reg) value.as_ptr().wrapping_byte_sub(AT), const AT,
            options(nostack, readonly, preserves_flags));
    }
    loaded
}

/// Whether a relaxed load of `value` gives more than the low 16 bits of `bound`.
#[inline(always)]
pub fn is_above_u16<const AT: usize>(value: &AtomicU16, bound: u64) -> bool {
    // SAFETY: `value` is valid.
    unsafe {
        asm!("cmp word ptr [{base} + {at}], {bound:x}", "jbe {other}",
            base = in(reg) value.as_ptr().wrapping_byte_sub(AT), at = const AT,
            bound = in(reg) bound, other = label { return false; }, options(nostack));
    }
    true
}

/// Whether a relaxed load of `pointers[index]` gives `target`.
#[inline(always)]
pub fn points_to<const AT: usize, T>(pointers: &[AtomicPtr<T>], index: usize, target: &T) -> bool {
    assert!(index < pointers.len());
    // SAFETY: the index is in bounds.
    unsafe {
        asm!("cmp qword ptr [{base} + 8 * {index} + {at}], {target}", "jne {other}",
            base = in(reg) pointers.as_ptr().wrapping_byte_sub(AT), index = in(reg) index,
            at = const AT, target = in(reg) target, other = label { return false; }, options(nostack));
    }
    true
}

/// Whether `word` has any of `BITS`, in one instruction where the compiler would use two.
#[inline(always)]
pub fn has_any<const BITS: u64>(word: u64) -> bool {
    // SAFETY: reads a constant.
    unsafe {
        asm!(".pushsection .rodata.cst8,\"aM\",@progbits,8", ".p2align 3", "2: .quad {bits}",
            ".popsection", "test qword ptr [rip + 2b], {word}", "jne {any}", bits = const BITS,
            word = in(reg) word, any = label { return true; }, options(nostack));
    }
    false
}

/// `a + b` in a third register, where the compiler would add and then move.
#[inline(always)]
pub fn sum(a: usize, b: usize) -> usize {
    let sum;
    // SAFETY: touches registers only.
    unsafe {
        asm!("lea {0}, [{1} + {2}]", lateout(reg) sum, in(reg) a, in(reg) b,
            options(pure, nomem, nostack, preserves_flags));
    }
    sum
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

/// Whether the processor has AVX2, and the kernel saves its registers.
pub fn has_avx2() -> bool {
    use core::arch::x86_64::{__cpuid, __cpuid_count, _xgetbv};
    const OSXSAVE: u32 = 1 << 27;
    const AVX2: u32 = 1 << 5;
    const WIDE_REGISTERS: u64 = 0b110;
    __cpuid(0).eax >= 7
        && __cpuid(1).ecx & OSXSAVE != 0
        && __cpuid_count(7, 0).ebx & AVX2 != 0
        // SAFETY: `OSXSAVE` says that the instruction is allowed.
        && unsafe { _xgetbv(0) } & WIDE_REGISTERS == WIDE_REGISTERS
}

/// Starts loading the cache line of `address`, which need not be mapped.
#[inline(always)]
pub fn prefetch(address: usize) {
    use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address as *const i8) }
}

/// `offset` plus a relaxed load of `pointer`. The compiler would not fold an atomic load into the sum.
#[inline(always)]
pub fn add_loaded<const AT: usize, T>(mut offset: usize, pointer: &AtomicPtr<T>) -> usize {
    // SAFETY: reads the pointer, which lies `AT` bytes past the base.
    unsafe {
        asm!("add {sum}, qword ptr [{base} + {at}]", sum = inout(reg) offset,
            base = in(reg) pointer.as_ptr().wrapping_byte_sub(AT), at = const AT, options(nostack, readonly))
    };
    offset
}
