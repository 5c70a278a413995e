//! The exported symbols, and nothing else.
#![cfg_attr(not(test), no_std)]
#![allow(clippy::missing_safety_doc, non_snake_case)]

extern crate slubmalloc as allocator;

type Block = *mut core::ffi::c_void;

#[link(name = "c")]
unsafe extern "C" {}

#[cfg(not(test))]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    allocator::c::die(format_args!("internal error, or a corrupt heap: {info}"))
}

// The precompiled `core` refers to this. Nothing unwinds, so nothing calls it.
#[cfg(not(test))]
core::arch::global_asm!(
    ".weak rust_eh_personality",
    ".hidden rust_eh_personality",
    "rust_eh_personality:"
);

/// `name(arguments) -> result` is the function of that name in `c`, or else the call after `=`.
/// That is made out of line: merged with `malloc`, another name for it would show in its place in
/// profilers.
macro_rules! export {
    ($($name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)? $(= $call:expr)?;)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        pub unsafe extern "C" fn $name($($arg: $type),*) $(-> $result)? {
            // SAFETY: the C caller keeps the contract of the function.
            unsafe { export!(@call $name($($arg: $type),*) [$($result)?] $($call)?) }
        }
    )*};
    (@call $name:ident($($arg:ident: $type:ty),*) [$($result:ty)?]) => { c::$name($($arg),*) };
    (@call $name:ident($($arg:ident: $type:ty),*) [$($result:ty)?] $call:expr) => {{
        #[inline(never)]
        unsafe extern "C" fn slm_alias($($arg: $type),*) $(-> $result)? {
            // SAFETY: as above.
            unsafe { $call }
        }
        slm_alias($($arg),*)
    }};
}

mod cxx;
mod jemalloc;
mod mimalloc;
mod slm;
mod standard;
mod tcmalloc;
