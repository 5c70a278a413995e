//! glibc's functions for looking at the heap and tuning it.

use crate::entry;
use crate::heap::{self, foreign::own};
use crate::inspect::{report, totals};
use crate::os::clib::{functions, is_musl};
use crate::os::{set_errno, text::Writer};
use crate::settings::Format;
use crate::settings::modes::{self, LIBC};
use crate::{page, reclaim, slob};
use core::ffi::{c_char, c_int};

functions! {
    TRIM = c"malloc_trim": fn(usize) -> c_int;
    INFO = c"mallinfo": fn() -> libc::mallinfo;
    INFO2 = c"mallinfo2": fn() -> libc::mallinfo2;
    STATS = c"malloc_stats": fn();
    XML = c"malloc_info": fn(c_int, *mut libc::FILE) -> c_int;
    OPTION = c"mallopt": fn(c_int, c_int) -> c_int;
}

/// Under the `glibc` backend, returns what glibc's own function does. musl has none of them.
macro_rules! pass_through {
    ($call:expr) => {
        if heap::started() && modes::any(LIBC) && !is_musl() {
            // SAFETY: its contract is ours.
            return unsafe { $call };
        }
    };
}

/// Copies the fields of one form of `mallinfo` to the other.
macro_rules! converted {
    ($from:expr, $to:ident, $convert:expr) => {
        converted!($from, $to, $convert, arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost)
    };
    ($from:expr, $to:ident, $convert:expr, $($field:ident)*) => {{
        let from = $from;
        libc::$to { $($field: $convert(from.$field)),* }
    }};
}

pub fn malloc_trim(pad: usize) -> c_int {
    // Separate heaps and object caches are ours under every backend.
    let ours = c_int::from(entry::trim(pad));
    pass_through!(ours | own(&TRIM)(pad));
    ours
}

/// All our memory counts as one arena; `hblks` and `hblkhd`, for separate mappings, are zero.
pub fn mallinfo2() -> libc::mallinfo2 {
    // glibc has the wide form from 2.33.
    pass_through!(INFO2.in_libc().map_or_else(
        || converted!(own(&INFO)(), mallinfo2, |value| value as u32 as usize),
        |info| info()
    ));
    let (totals, cached) = totals::read();
    let arena = totals.resident.max(totals.allocated);
    libc::mallinfo2 {
        arena,
        ordblks: slob::SHARDS.usage().holes,
        smblks: 0,
        hblks: 0,
        hblkhd: 0,
        usmblks: 0,
        fsmblks: cached,
        uordblks: totals.allocated,
        fordblks: arena - totals.allocated,
        keepcost: page::usage().dirty,
    }
}

pub fn mallinfo() -> libc::mallinfo {
    converted!(mallinfo2(), mallinfo, |value| c_int::try_from(value).unwrap_or(c_int::MAX))
}

pub fn malloc_stats() {
    pass_through!(own(&STATS)());
    let _ = report::write(&mut Writer::new(2), Format::Text);
}

pub unsafe fn malloc_info(options: c_int, stream: *mut libc::FILE) -> c_int {
    struct Stream(*mut libc::FILE);
    impl core::fmt::Write for Stream {
        fn write_str(&mut self, text: &str) -> core::fmt::Result {
            // SAFETY: the caller passed an open stream.
            let written = unsafe { libc::fwrite(text.as_ptr().cast(), 1, text.len(), self.0) };
            if written == text.len() { Ok(()) } else { Err(core::fmt::Error) }
        }
    }
    pass_through!(own(&XML)(options, stream));
    if options != 0 || stream.is_null() {
        set_errno(libc::EINVAL);
        return -1;
    }
    report::xml(&mut Stream(stream)).map_or(-1, |()| 0)
}

pub fn mallopt(parameter: c_int, value: c_int) -> c_int {
    pass_through!(own(&OPTION)(parameter, value));
    match parameter {
        libc::M_TRIM_THRESHOLD => {
            let bytes = usize::try_from(value).unwrap_or(usize::MAX);
            heap::inside(|thread| reclaim::set_threshold(thread, bytes)).is_some().into()
        }
        libc::M_PERTURB => entry::set_perturb(value).into(),
        // The rest tune structures that we do not have. Like glibc, we accept unknown ones.
        _ => 1,
    }
}

/// Gives the statistics to `callback` as C strings, or without one writes them to standard error.
pub(super) fn write_stats(format: Format, callback: Option<impl Fn(*const c_char)>) {
    struct Pieces<F>(F);
    impl<F: Fn(*const c_char)> core::fmt::Write for Pieces<F> {
        fn write_str(&mut self, text: &str) -> core::fmt::Result {
            for piece in text.as_bytes().chunks(255) {
                let mut terminated = [0u8; 256];
                terminated[..piece.len()].copy_from_slice(piece);
                self.0(terminated.as_ptr().cast());
            }
            Ok(())
        }
    }
    _ = match callback {
        Some(callback) => report::write(&mut Pieces(callback), format),
        None => report::write(&mut Writer::new(2), format),
    };
}
