//! C++'s operators.

use crate::Block;
use allocator::c::cxx::{self, Family};

/// A C++ operator under its mangled name. All its arguments are integers or references.
macro_rules! operators {
    ($($name:ident($($arg:ident),*) $(-> $result:ty)? = $family:ident $call:ident($($how:expr),*);)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        pub unsafe extern "C" fn $name($($arg: usize),*) $(-> $result)? {
            static FORM: cxx::Form = cxx::Form::new(concat!(stringify!($name), "\0"), Family::$family);
            let given = [$($arg),*, 0, 0];
            // SAFETY: the C++ caller keeps the contract of the operator.
            unsafe { cxx::$call(&FORM, [given[0], given[1], given[2]], $($how),*) }
        }
    )*};
}

pub const THROWS: bool = true;
const SIZED: bool = true;

operators! {
    _Znwm(size) -> Block = New new(1, THROWS);
    _Znam(size) -> Block = NewArray new(1, THROWS);
    _ZnwmRKSt9nothrow_t(size, tag) -> Block = New new(1, !THROWS);
    _ZnamRKSt9nothrow_t(size, tag) -> Block = NewArray new(1, !THROWS);
    _ZnwmSt11align_val_t(size, align) -> Block = New new(align, THROWS);
    _ZnamSt11align_val_t(size, align) -> Block = NewArray new(align, THROWS);
    _ZnwmSt11align_val_tRKSt9nothrow_t(size, align, tag) -> Block = New new(align, !THROWS);
    _ZnamSt11align_val_tRKSt9nothrow_t(size, align, tag) -> Block = NewArray new(align, !THROWS);

    _ZdlPv(block) = New delete(Family::New, !SIZED);
    _ZdaPv(block) = NewArray delete(Family::NewArray, !SIZED);
    _ZdlPvm(block, size) = New delete(Family::New, SIZED);
    _ZdaPvm(block, size) = NewArray delete(Family::NewArray, SIZED);
    _ZdlPvRKSt9nothrow_t(block, tag) = New delete(Family::New, !SIZED);
    _ZdaPvRKSt9nothrow_t(block, tag) = NewArray delete(Family::NewArray, !SIZED);
    _ZdlPvSt11align_val_t(block, align) = New delete(Family::New, !SIZED);
    _ZdaPvSt11align_val_t(block, align) = NewArray delete(Family::NewArray, !SIZED);
    _ZdlPvmSt11align_val_t(block, size, align) = New delete(Family::New, SIZED);
    _ZdaPvmSt11align_val_t(block, size, align) = NewArray delete(Family::NewArray, SIZED);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(block, align, tag) = New delete(Family::New, !SIZED);
    _ZdaPvSt11align_val_tRKSt9nothrow_t(block, align, tag) = NewArray delete(Family::NewArray, !SIZED);
}

// A program that links us and a static C++ runtime exports only what of that we refer to. A failed
// `new` needs these.
core::arch::global_asm!(
    ".pushsection .data.rel.ro.runtime,\"awR\",%progbits",
    ".p2align 3",
    ".irp name, __cxa_allocate_exception, __cxa_throw, _ZTISt9exception, _ZSt15get_new_handlerv, \
     _ZTVN10__cxxabiv120__si_class_type_infoE",
    ".weak \\name",
    ".quad \\name",
    ".endr",
    ".popsection",
);
