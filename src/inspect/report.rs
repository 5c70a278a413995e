//! The statistics as text, JSON and `malloc_info`'s XML.

use super::prometheus;
use super::stats::{CacheRow, Snapshot};
use crate::os::view::total;
use crate::separate::Figures;
use crate::settings::Format;
use core::fmt::{Result, Write};

/// Raised when a key changes its meaning or goes; new keys do not raise it.
const FORMAT_VERSION: u32 = 1;

pub fn write(out: &mut dyn Write, format: Format) -> Result {
    write_snapshot(out, &Snapshot::take(), format)
}

pub fn write_snapshot(out: &mut dyn Write, now: &Snapshot, format: Format) -> Result {
    match format {
        Format::Text => text(out, now),
        Format::Json => json(out, now),
        Format::Prometheus => prometheus::write(out, now),
    }
}

/// The part of SLOB's spans that is holes, in thousandths.
fn fragmentation(now: &Snapshot) -> usize {
    now.slob.hole_bytes.saturating_mul(1000).checked_div(now.slob.bytes).unwrap_or(0)
}

fn text(out: &mut dyn Write, now: &Snapshot) -> Result {
    writeln!(
        out,
        "slubmalloc: statistics of process {}, backend {}",
        now.view.pid(),
        now.backend()
    )?;
    writeln!(out, "{:<10} {:>12} {:>12} {:>14}", "tier", "blocks", "freed", "live bytes")?;
    for (index, (name, tier)) in now.tiers().enumerate() {
        if index < 3 || tier.allocs > 0 {
            writeln!(out, "{name:<10} {:>12} {:>12} {:>14}", tier.allocs, tier.frees, tier.bytes)?;
        }
    }
    let super::stats::Stats {
        allocated,
        resident,
        mapped,
        returned,
        peak_allocated,
        peak_resident,
    } = now.totals();
    writeln!(
        out,
        "\nbytes: {allocated} allocated, {resident} resident, {mapped} mapped, {returned} returned"
    )?;
    let (ours, process) = (now.kernel_resident(), now.process_resident().0);
    writeln!(out, "the kernel counts {ours} resident, of the process's {process}")?;
    for (name, figures) in [("limits", &now.limits()[..]), ("guard", &now.guard()[..])] {
        if figures.iter().any(|figure| figure.1 > 0) {
            write!(out, "{name}:")?;
            list(out, figures.iter(), |out, (key, value)| write!(out, " {key} {value}"))?;
            writeln!(out)?;
        }
    }
    writeln!(out, "peak: {peak_allocated} allocated, {peak_resident} resident")?;
    let parts = |out: &mut dyn Write, parts: &[(&str, usize)]| {
        for (name, bytes) in parts.iter().filter(|part| part.1 > 0) {
            write!(out, "; {bytes} ")?;
            name.chars().try_for_each(|c| out.write_char(if c == '_' { ' ' } else { c }))?;
        }
        writeln!(out)
    };
    let (cached, terms) =
        (total(now.holders().into_iter().map(|part| part.1)), now.reclaimer.terms());
    write!(out, "cached: {cached} of a budget of {}, for {} ms", terms.budget, terms.holding_ms)?;
    parts(out, &now.holders())?;
    write!(out, "returned: {returned}")?;
    parts(out, &now.reclaimed())?;
    let (slob, part) = (now.slob, fragmentation(now));
    write!(
        out,
        "spans: {} of {} bytes; {} holes of {} bytes; ",
        slob.spans, slob.bytes, slob.holes, slob.hole_bytes
    )?;
    writeln!(out, "fragmentation {}.{}%\n", part / 10, part % 10)?;
    writeln!(
        out,
        "{:>7} {:>11} {:>11} {:>10} {:>7} {:>12}  name",
        "objsize", "active_objs", "num_objs", "objperslab", "slabs", "allocs"
    )?;
    let columns = |out: &mut dyn Write, row: CacheRow| {
        let CacheRow { size, allocs, slabs, per_slab, .. } = row;
        write!(
            out,
            "{size:>7} {:>11} {:>11} {per_slab:>10} {slabs:>7} {allocs:>12}  ",
            row.active(),
            row.objects()
        )
    };
    for row in now.classes() {
        columns(out, row)?;
        writeln!(out, "{}-{}", row.algorithm, row.size)?;
    }
    for (cache, row) in now.caches() {
        columns(out, row)?;
        writeln!(out, "\"{}\"", cache.name)?;
    }
    for (index, heap) in now.heaps().enumerate() {
        if index == 0 {
            writeln!(
                out,
                "\n{:>14} {:>12} {:>14} {:>14}  heap",
                "live bytes", "blocks", "in pages", "limit"
            )?;
        }
        let Figures { bytes, in_runs, limit, allocs, frees, .. } = heap.figures();
        write!(out, "{bytes:>14} {:>12} {in_runs:>14} ", allocs.saturating_sub(frees))?;
        match limit {
            Some(limit) => write!(out, "{limit:>14}"),
            None => write!(out, "{:>14}", "none"),
        }?;
        writeln!(out, "  \"{}\"", heap.name)?;
    }
    writeln!(out)?;
    now.paths().try_for_each(|(name, count)| writeln!(out, "{name:<24} {count:>12}"))
}

/// Writes `items` with commas between them.
fn list<T>(
    out: &mut dyn Write,
    items: impl Iterator<Item = T>,
    item: impl Fn(&mut dyn Write, T) -> Result,
) -> Result {
    items.enumerate().try_for_each(|(index, value)| {
        out.write_str(if index == 0 { "" } else { "," })?;
        item(out, value)
    })
}

fn numbers<'a>(out: &mut dyn Write, fields: impl IntoIterator<Item = (&'a str, usize)>) -> Result {
    list(out, fields.into_iter(), |out, (key, value)| write!(out, "\"{key}\":{value}"))
}

fn json(out: &mut dyn Write, now: &Snapshot) -> Result {
    let (totals, backend, process) = (now.totals(), now.backend(), now.process_resident());
    write!(
        out,
        r#"{{"format_version":{FORMAT_VERSION},"pid":{},"backend":"{backend}","bytes":{{"#,
        now.view.pid()
    )?;
    numbers(
        out,
        [
            ("allocated", totals.allocated),
            ("resident", totals.resident),
            ("mapped", totals.mapped),
            ("returned", totals.returned),
            ("free_resident", now.pages.dirty),
            ("stashed", now.in_magazines_and_depots()),
            ("metadata", now.metadata),
            ("kernel_resident", now.kernel_resident()),
            ("process_resident", process.0),
            ("process_anonymous", process.1),
            ("lazily_freed", now.pages.lazy),
            ("peak_allocated", totals.peak_allocated),
            ("peak_resident", totals.peak_resident),
        ],
    )?;
    out.write_str(r#"},"cached":{"#)?;
    numbers(out, now.holders())?;
    out.write_str(r#"},"reclaimed":{"#)?;
    numbers(out, now.reclaimed())?;
    out.write_str(r#"},"budget":{"#)?;
    let terms = now.reclaimer.terms();
    numbers(
        out,
        [
            ("bytes", terms.budget),
            ("lent", now.lent),
            ("holding_time_ms", terms.holding_ms as usize),
        ],
    )?;
    out.write_str(r#"},"limits":{"#)?;
    numbers(out, now.limits())?;
    out.write_str(r#"},"guard":{"#)?;
    numbers(out, now.guard())?;
    out.write_str(r#"},"threads":{"#)?;
    let super::stats::Sums { threads, locks, waits, shared_writes, central_writes, .. } = now.sums;
    numbers(
        out,
        [
            ("records", threads),
            ("locks", locks),
            ("lock_waits", waits),
            ("shared_writes", shared_writes),
            ("central_writes", central_writes),
        ],
    )?;
    out.write_str(r#"},"tiers":{"#)?;
    list(out, now.tiers(), |out, (name, tier)| {
        write!(out, r#""{name}":{{"#)?;
        numbers(out, [("allocs", tier.allocs), ("frees", tier.frees), ("live_bytes", tier.bytes)])?;
        out.write_str("}")
    })?;
    out.write_str(r#"},"slob":{"#)?;
    let (slob, part) = (now.slob, fragmentation(now));
    numbers(
        out,
        [
            ("spans", slob.spans),
            ("span_bytes", slob.bytes),
            ("holes", slob.holes),
            ("hole_bytes", slob.hole_bytes),
        ],
    )?;
    write!(out, r#","fragmentation":{}.{:03}}},"classes":["#, part / 1000, part % 1000)?;
    let columns = |out: &mut dyn Write, row: CacheRow| {
        write!(out, r#""algorithm":"{}","#, row.algorithm)?;
        numbers(
            out,
            [
                ("objsize", row.size),
                ("active_objs", row.active()),
                ("num_objs", row.objects()),
                ("objperslab", row.per_slab),
                ("slabs", row.slabs),
                ("slab_bytes", row.slab_bytes),
                ("allocs", row.allocs),
                ("frees", row.frees),
            ],
        )?;
        out.write_str("}")
    };
    list(out, now.classes(), |out, row| out.write_str("{").and_then(|()| columns(out, row)))?;
    out.write_str(r#"],"caches":["#)?;
    list(out, now.caches(), |out, (cache, row)| {
        write!(out, r#"{{"name":"{}","#, cache.name)?;
        columns(out, row)
    })?;
    out.write_str(r#"],"heaps":["#)?;
    list(out, now.heaps(), |out, heap| {
        let Figures { bytes, in_runs, limit, allocs, frees, .. } = heap.figures();
        write!(out, r#"{{"name":"{}","#, heap.name)?;
        let counts = [
            ("number", heap.number()),
            ("live_bytes", bytes),
            ("page_bytes", in_runs),
            ("allocs", allocs),
            ("frees", frees),
        ];
        numbers(out, counts.into_iter().chain(limit.map(|limit| ("limit", limit))))?;
        out.write_str("}")
    })?;
    out.write_str(r#"],"paths":{"#)?;
    numbers(out, now.paths())?;
    out.write_str("}}\n")
}

/// A line of JSON with an entry for each thread. The counts are those of its record, which other threads
/// may have had before.
pub fn threads(out: &mut dyn Write, now: &Snapshot) -> Result {
    out.write_str("[")?;
    list(out, now.by_thread(), |out, row| {
        out.write_str("{")?;
        numbers(out, ["id", "allocs", "frees", "cached"].into_iter().zip(row))?;
        out.write_str("}")
    })?;
    out.write_str("]\n")
}

/// The elements of glibc's `malloc_info`, with all our memory as one heap. Its fast bins are our
/// magazines.
pub fn xml(out: &mut dyn Write) -> Result {
    let now = Snapshot::take();
    let totals = now.totals();
    out.write_str("<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n")?;
    for row in now.classes() {
        let (size, free) = (row.size, row.objects().saturating_sub(row.active()));
        writeln!(
            out,
            r#"  <size from="{size}" to="{size}" total="{}" count="{free}"/>"#,
            free * size
        )?;
    }
    out.write_str("</sizes>\n")?;
    let fast = now.in_magazines_and_depots();
    let rest = totals.resident.saturating_sub(totals.allocated).saturating_sub(fast);
    for end in ["</heap>", "</malloc>"] {
        writeln!(out, r#"<total type="fast" count="0" size="{fast}"/>"#)?;
        writeln!(out, r#"<total type="rest" count="{}" size="{rest}"/>"#, now.slob.holes)?;
        if end == "</malloc>" {
            writeln!(out, r#"<total type="mmap" count="0" size="0"/>"#)?;
        }
        writeln!(out, r#"<system type="current" size="{}"/>"#, totals.resident)?;
        writeln!(out, r#"<system type="max" size="{}"/>"#, totals.peak_resident)?;
        writeln!(out, r#"<aspace type="total" size="{}"/>"#, totals.mapped)?;
        writeln!(out, "<aspace type=\"mprotect\" size=\"{}\"/>\n{end}", totals.mapped)?;
    }
    Ok(())
}
