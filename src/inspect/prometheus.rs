//! The statistics in Prometheus's text format.

use super::stats::Snapshot;
use crate::os::file::read_start;
use crate::os::output::PathBuffer;
use core::fmt::{Display, Formatter, Result, Write};

/// A user's bytes as the value of a label. The format has three escapes.
struct Label<'a>(&'a [u8]);

impl Display for Label<'_> {
    fn fmt(&self, out: &mut Formatter) -> Result {
        for chunk in self.0.utf8_chunks() {
            chunk.valid().chars().try_for_each(|c| match c {
                '"' | '\\' => write!(out, "\\{c}"),
                '\n' => out.write_str("\\n"),
                _ => out.write_char(if c.is_control() { char::REPLACEMENT_CHARACTER } else { c }),
            })?;
            out.write_str(if chunk.invalid().is_empty() { "" } else { "\u{fffd}" })?;
        }
        Ok(())
    }
}

struct Page<'a> {
    out: &'a mut dyn Write,
    program: Label<'a>,
    pid: usize,
    /// That of the metric that is being written.
    name: &'static str,
}

impl Page<'_> {
    fn begin(&mut self, name: &'static str, help: &str) -> Result {
        self.name = name;
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        writeln!(self.out, "# HELP slubmalloc_{name} {help}\n# TYPE slubmalloc_{name} {kind}")
    }

    /// One collector merges the files of many processes, so each line says whose it is.
    fn line(&mut self, labels: core::fmt::Arguments, value: usize) -> Result {
        let Page { out, program, pid, name } = self;
        writeln!(out, r#"slubmalloc_{name}{{program="{program}",pid="{pid}"{labels}}} {value}"#)
    }

    fn by(&mut self, label: &str, rows: impl IntoIterator<Item = (&'static str, usize)>) -> Result {
        rows.into_iter()
            .try_for_each(|(key, value)| self.line(format_args!(r#",{label}="{key}""#), value))
    }
}

pub fn write(out: &mut dyn Write, now: &Snapshot) -> Result {
    let mut name = [0; 32];
    let path = PathBuffer::joined(&[now.view.folder(), b"../../comm"]);
    let program = Label(read_start(path.as_c_str(), &mut name).unwrap_or_default());
    let mut page = Page { out, program, pid: now.view.pid(), name: "" };
    let totals = now.totals();
    let [limit, failed_calls, soft_limit, passed, is_above, charged] = now.limits().map(|it| it.1);
    let [rate, slots, live, guarded, passed_over] = now.guard().map(|it| it.1);
    page.begin("info", "The backend.")?;
    page.by("backend", [(now.backend(), 1)])?;
    for (name, help, value) in [
        ("allocated_bytes", "Live blocks.", totals.allocated),
        ("resident_bytes", "The heap's pages that have not been returned.", totals.resident),
        (
            "kernel_resident_bytes",
            "The heap's pages that the kernel has in memory.",
            now.kernel_resident(),
        ),
        ("process_resident_bytes", "The whole process's RSS.", now.process_resident().0),
        ("peak_allocated_bytes", "The most that live blocks have taken.", totals.peak_allocated),
        ("peak_resident_bytes", "The most that the heap's pages have taken.", totals.peak_resident),
        ("mapped_bytes", "The heap's address space.", totals.mapped),
        ("metadata_bytes", "The address space of the allocator's records.", now.metadata),
        ("budget_bytes", "The free memory that may be kept.", now.reclaimer.terms().budget),
        ("thread_records", "The most threads that have allocated at once.", now.sums.threads),
        ("lock_waits_total", "Waits for a lock.", now.sums.waits),
        ("failed_calls_total", "Calls that have found no memory.", failed_calls),
        ("limit_bytes", "The limit, or 0.", limit),
        ("soft_limit_bytes", "The soft limit, or 0.", soft_limit),
        ("soft_limit_passed_total", "The times that the soft limit has been passed.", passed),
        ("above_soft_limit", "1 from passing the soft limit until usage has fallen.", is_above),
        ("charged_bytes", "What is held against the soft limit.", charged),
        ("guard_rate", "One block in this many is guarded, or 0.", rate),
        ("guard_slots", "Slots in the guard pool.", slots),
        ("guard_live_blocks", "Live blocks in the guard pool.", live),
        ("guarded_blocks_total", "Blocks that have been guarded.", guarded),
        ("guard_passed_over_total", "Blocks that were due and got no slot.", passed_over),
    ] {
        page.begin(name, help)?;
        page.line(format_args!(""), value)?;
    }
    page.begin("cached_bytes", "Free memory that is kept.")?;
    page.by("holder", now.holders())?;
    page.begin("returned_bytes_total", "Memory returned to the system.")?;
    page.by("reason", now.reclaimed())?;
    page.begin("allocations_total", "Blocks handed out.")?;
    page.by("tier", now.tiers().map(|(name, row)| (name, row.allocs)))?;
    page.begin("frees_total", "Blocks freed.")?;
    page.by("tier", now.tiers().map(|(name, row)| (name, row.frees)))?;
    page.begin("tier_allocated_bytes", "Live blocks, by tier.")?;
    page.by("tier", now.tiers().map(|(name, row)| (name, row.bytes)))?;
    page.begin("class_allocated_bytes", "Live blocks, by size class.")?;
    for row in now.classes() {
        let bytes = row.active().saturating_mul(row.size);
        page.line(format_args!(r#",class="{}-{}""#, row.algorithm, row.size), bytes)?;
    }
    page.begin("cache_allocated_bytes", "Live objects, by object cache.")?;
    for (number, (cache, row)) in now.caches().enumerate() {
        let bytes = row.active().saturating_mul(row.size);
        cache.name.with_bytes(|name| {
            page.line(format_args!(r#",cache="{}",number="{number}""#, Label(name)), bytes)
        })?;
    }
    page.begin("heap_allocated_bytes", "Live blocks, by separate heap.")?;
    now.heaps().try_for_each(|heap| {
        let (number, bytes) = (heap.number(), heap.figures().bytes);
        heap.name.with_bytes(|name| {
            page.line(format_args!(r#",heap="{}",number="{number}""#, Label(name)), bytes)
        })
    })
}
