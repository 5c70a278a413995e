//! Profiles in gperftools' text format. The figures are estimates for the whole heap, so the reader
//! does not scale them.
//!
//! The processes that one command starts, such as a wrapper script, its helpers and the program,
//! form a *run*. If they all write to one file, the largest profile stays. The last line says which
//! run a profile is from, in the form of the variables that readers allow among the mappings. Other such
//! lines have the names of the stacks' threads.

use super::samples::{self, Caller, PARTS, Samples};
use crate::os::file::{self, File, for_each_record, read_start};
use crate::os::output::{PathBuffer, Pattern, Series};
use crate::os::plain::{Plain, Zeroed};
use crate::os::text::{Escaped, Writer, integer};
use crate::os::view::{Own, View};
use core::fmt::{Result, Write};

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

fn figures(record: &Samples) -> [usize; 4] {
    let (live, total) = (record.live.get(), record.total.get());
    [live.0.div_ceil(PARTS), live.1, total.0.div_ceil(PARTS), total.1]
}

fn sums<'a>(records: impl Iterator<Item = &'a Samples>) -> [usize; 4] {
    records
        .map(figures)
        .fold([0; 4], |sum, row| core::array::from_fn(|i| sum[i].wrapping_add(row[i])))
}

/// Writes the profile of the process in `view`, whose `samples::FIRST` is at `first`. `maps` writes its
/// mappings, and `name` the name of a thread that is known by its id.
pub fn write_text<W: Write>(
    out: &mut W,
    (view, first): (&dyn View, usize),
    maps: impl FnOnce(&mut W),
    name: &dyn Fn(&mut dyn Write, u32) -> Result,
) -> Result {
    /// Readers limit the length of a line.
    const NAMES_IN_A_LINE: usize = 256;
    let records = Samples::all(view, first).filter(|record| record.frames(view).next().is_some());
    let [a, b, c, d] = sums(records.clone());
    writeln!(out, "heap profile: {a}: {b} [{c}: {d}] @ heapprofile")?;
    for record in records.clone() {
        let [a, b, c, d] = figures(record);
        write!(out, "{a}: {b} [{c}: {d}] @")?;
        record.frames(view).try_for_each(|frame| write!(out, " {frame:#x}"))?;
        writeln!(out)?;
    }
    writeln!(out, "\nMAPPED_LIBRARIES:")?;
    maps(out);
    let mut records = records.enumerate().peekable();
    while let Some((index, record)) = records.next() {
        out.write_str(if index % NAMES_IN_A_LINE == 0 { "threads=[\"" } else { ",\"" })?;
        match record.caller() {
            Caller::Named(name) => {
                write!(out, "{}", Escaped(name.split(|&c| c == 0).next().unwrap_or_default()))
            }
            Caller::Numbered(id) => name(out, id),
            Caller::Unknown => Ok(()),
        }?;
        let is_last = records.peek().is_none() || (index + 1) % NAMES_IN_A_LINE == 0;
        out.write_str(if is_last { "\"]\n" } else { "\"" })?;
    }
    Ok(())
}

/// Writes this process's profile.
pub fn write_own(out: &mut Writer) {
    let maps = |out: &mut Writer| {
        let (maps, mut buffer) = (file::open_own(b"maps"), [0; 512]);
        while let Ok(bytes @ [_, ..]) = maps.as_ref().map(|maps| maps.read(&mut buffer)) {
            out.bytes(bytes);
        }
    };
    let name = |out: &mut dyn Write, id: u32| write!(out, "thread {id}");
    _ = write_text(out, (&Own, &raw const samples::FIRST as usize), maps, &name);
}

pub fn write(path: &Pattern, series: &Series, measure: Measure) {
    // A handler that has interrupted this thread's own writing would wait for its lock for ever.
    static WRITERS: core::sync::atomic::AtomicUsize = core::sync::atomic::AtomicUsize::new(0);
    let is_first = WRITERS.fetch_add(1, core::sync::atomic::Ordering::Relaxed) == 0;
    path.write(libc::O_RDWR | libc::O_APPEND, series, &mut |file, out| {
        let ours = sums(Samples::all(&Own, &raw const samples::FIRST as usize))[measure as usize];
        if is_first {
            file.lock();
        }
        // A profile that was asked for while running belongs to no run.
        if RUN[0].get() != 0 && has_larger(file, measure, ours) == Some(true) {
            return file.unlock();
        }
        write_own(out);
        writeln!(out, "run={}-{}", RUN[0].get(), RUN[1].get());
        file.truncate();
        _ = out.flush();
        file.unlock();
    });
    WRITERS.fetch_sub(1, core::sync::atomic::Ordering::Relaxed);
}
