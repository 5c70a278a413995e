//! mimalloc's functions, of its versions 2 and 3. Its heaps are separate heaps, and so are the views
//! of them that version 3 calls thread heaps.

mod blocks;
mod heaps;

pub use blocks::*;
pub use heaps::*;

use crate::settings::Format;
use core::ffi::{c_char, c_void};

/// The program's function for text, with its argument.
pub type Output = Option<unsafe extern "C" fn(*const c_char, *mut c_void)>;

pub unsafe fn print_stats(out: Output, argument: *mut c_void) {
    // SAFETY: the caller gave the function for C strings.
    super::info::write_stats(
        Format::Text,
        out.map(|out| move |piece| unsafe { out(piece, argument) }),
    );
}
