//! Profiles in gperftools' text format. The figures are estimates for the whole heap, so the reader
//! does not scale them.
//!
//! The processes that one command starts, such as a wrapper script, its helpers and the program,
//! form a *run*. If they all write to one file, the largest profile stays. The last line says which
//! run a profile is from, in the form of the variables that readers allow among the mappings.

use super::stack::Site;
use crate::os::file::{self, File, for_each_record, read_start};
use crate::os::output::{PathBuffer, Pattern, Series};
use crate::os::plain::{Plain, Zeroed};
use crate::os::text::integer;

/// Counts of blocks are kept in these fractions.
pub const PARTS: usize = 16;

/// The first process of the run: its id, and when it started.
static RUN: [Plain<usize>; 2] = Zeroed::ZERO;

/// By which of the header's figures one profile is larger than another.
#[derive(Clone, Copy)]
pub enum Measure {
    Live = 1,
    Total = 3,
}

fn numbers(text: &[u8]) -> impl Iterator<Item = usize> {
    text.split(|c| !c.is_ascii_digit()).filter_map(integer).map(|number| number as usize)
}

/// The parent of process `pid`, and when `pid` started.
fn parent_and_start(pid: usize) -> Option<(usize, usize)> {
    let mut buffer = [0; 512];
    let stat =
        read_start(PathBuffer::of(format_args!("/proc/{pid}/stat")).as_c_str(), &mut buffer)?;
    let mut fields = stat.rsplit(|&c| c == b')').next()?.split(|&c| c == b' ').skip(2);
    Some((numbers(fields.next()?).next()?, numbers(fields.nth(17)?).next()?))
}

/// Finds the oldest ancestor that was started with a profile asked for, while it is still there.
pub fn set_up() {
    let is_profiled = |pid: usize| {
        let (path, mut found) = (PathBuffer::of(format_args!("/proc/{pid}/environ")), false);
        for_each_record(path.as_c_str(), 0, &mut [0; 18], &mut |name| {
            found |= name == b"SLUBMALLOC_PROFILE"
        });
        found
    };
    let mut pid = file::pid();
    RUN[0].set(pid);
    while let Some((parent, start)) = parent_and_start(pid) {
        RUN[0].set(pid);
        RUN[1].set(start);
        if !is_profiled(parent) {
            break;
        }
        pid = parent;
    }
}

/// Whether `file` has a profile of this run whose figure is above `ours`.
fn has_larger(file: &File, measure: Measure, ours: usize) -> Option<bool> {
    file.with_contents(|text| {
        let run = text.trim_ascii_end().rsplit(|&c| c == b'\n').next()?.strip_prefix(b"run=")?;
        Some(
            numbers(run).eq(RUN.iter().map(Plain::get))
                && numbers(text).nth(measure as usize)? > ours,
        )
    })
}

pub fn write(path: &Pattern, series: &Series, measure: Measure) {
    let figures = |site: &Site| {
        let (live, total) = (site.sampled_live.get(), site.sampled_total.get());
        [live.0.div_ceil(PARTS), live.1, total.0.div_ceil(PARTS), total.1]
    };
    let sites =
        || Site::all().filter(|site| figures(site)[2] > 0 && site.frames().next().is_some());
    // A handler that has interrupted this thread's own writing would wait for its lock for ever.
    static WRITERS: core::sync::atomic::AtomicUsize = core::sync::atomic::AtomicUsize::new(0);
    let is_first = WRITERS.fetch_add(1, core::sync::atomic::Ordering::Relaxed) == 0;
    path.write(libc::O_RDWR | libc::O_APPEND, series, &mut |file, out| {
        let sums = sites()
            .map(figures)
            .fold([0usize; 4], |sum, row| core::array::from_fn(|i| sum[i].wrapping_add(row[i])));
        if is_first {
            file.lock();
        }
        if has_larger(file, measure, sums[measure as usize]) == Some(true) {
            return file.unlock();
        }
        let [a, b, c, d] = sums;
        writeln!(out, "heap profile: {a}: {b} [{c}: {d}] @ heapprofile");
        for site in sites() {
            let [a, b, c, d] = figures(site);
            write!(out, "{a}: {b} [{c}: {d}] @");
            site.frames().for_each(|frame| write!(out, " {frame:#x}"));
            writeln!(out);
        }
        writeln!(out, "\nMAPPED_LIBRARIES:");
        let (maps, mut buffer) = (file::open_own(b"maps"), [0; 512]);
        while let Ok(bytes @ [_, ..]) = maps.as_ref().map(|maps| maps.read(&mut buffer)) {
            out.bytes(bytes);
        }
        writeln!(out, "run={}-{}", RUN[0].get(), RUN[1].get());
        file.truncate();
        _ = out.flush();
        file.unlock();
    });
    WRITERS.fetch_sub(1, core::sync::atomic::Ordering::Relaxed);
}
