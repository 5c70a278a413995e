//! glibc's functions for looking at the heap and tuning it.

use crate::front;
use crate::heap::settings::Format;
use crate::heap::{self, Mode, libc_heap, thread};
use crate::inspect::{report, stats::Snapshot};
use crate::os::{set_errno, text::Writer};
use core::ffi::c_int;

/// Under the `glibc` backend, returns what glibc's own function does.
macro_rules! pass_through {
    ($name:literal ($($arg:ident: $type:ty),*) -> $result:ty) => {
        if thread::started() == Some(Mode::Glibc) {
            let address = libc_heap::function($name);
            // SAFETY: that is the function's type, and its contract is ours.
            return unsafe { core::mem::transmute::<usize, extern "C" fn($($type),*) -> $result>(address)($($arg),*) };
        }
    };
}

pub fn malloc_trim(pad: usize) -> c_int {
    pass_through!(c"malloc_trim"(pad: usize) -> c_int);
    front::trim(pad).into()
}

/// All our memory counts as one arena; `hblks` and `hblkhd`, for separate mappings, are zero.
pub fn mallinfo2() -> libc::mallinfo2 {
    pass_through!(c"mallinfo2"() -> libc::mallinfo2);
    let now = Snapshot::take();
    let totals = now.totals();
    let arena = totals.resident.max(totals.allocated);
    libc::mallinfo2 {
        arena,
        ordblks: now.slob.holes,
        smblks: 0,
        hblks: 0,
        hblkhd: 0,
        usmblks: 0,
        fsmblks: now.stashed,
        uordblks: totals.allocated,
        fordblks: arena - totals.allocated,
        keepcost: now.pages.dirty,
    }
}

pub fn mallinfo() -> libc::mallinfo {
    let wide = mallinfo2();
    let narrow = |value: usize| c_int::try_from(value).unwrap_or(c_int::MAX);
    libc::mallinfo {
        arena: narrow(wide.arena),
        ordblks: narrow(wide.ordblks),
        smblks: narrow(wide.smblks),
        hblks: narrow(wide.hblks),
        hblkhd: narrow(wide.hblkhd),
        usmblks: narrow(wide.usmblks),
        fsmblks: narrow(wide.fsmblks),
        uordblks: narrow(wide.uordblks),
        fordblks: narrow(wide.fordblks),
        keepcost: narrow(wide.keepcost),
    }
}

pub fn malloc_stats() {
    pass_through!(c"malloc_stats"() -> ());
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
    pass_through!(c"malloc_info"(options: c_int, stream: *mut libc::FILE) -> c_int);
    if options != 0 || stream.is_null() {
        set_errno(libc::EINVAL);
        return -1;
    }
    report::xml(&mut Stream(stream)).map_or(-1, |()| 0)
}

pub fn mallopt(parameter: c_int, value: c_int) -> c_int {
    pass_through!(c"mallopt"(parameter: c_int, value: c_int) -> c_int);
    match parameter {
        libc::M_TRIM_THRESHOLD => {
            heap::set_trim_threshold(usize::try_from(value).unwrap_or(usize::MAX)).into()
        }
        // It promises bytes that we would not write.
        libc::M_PERTURB => (value == 0).into(),
        // The rest tune structures that we do not have. Like glibc, we accept unknown ones.
        _ => 1,
    }
}
