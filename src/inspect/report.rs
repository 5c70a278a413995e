//! The statistics as text, JSON and `malloc_info`'s XML.

use super::stats::{CacheRow, Snapshot, named_row};
use crate::heap::settings::Format;
use crate::heap::{self, NAME_MAX, ObjectCache};
use crate::os::plain::Plain;
use crate::os::text::Escaped;
use crate::os::{output, sys};
use core::fmt::{Result, Write};

/// Raised when a key changes its meaning or goes; new keys do not raise it.
const FORMAT_VERSION: u32 = 1;

pub fn write(out: &mut dyn Write, format: Format) -> Result {
    heap::thread::started();
    match format {
        Format::Text => text(out, &Snapshot::take()),
        Format::Json => json(out, &Snapshot::take()),
    }
}

/// The part of SLOB's spans that is holes, in thousandths.
fn fragmentation(now: &Snapshot) -> usize {
    (now.slob.hole_bytes * 1000).checked_div(now.slob.bytes).unwrap_or(0)
}

fn text(out: &mut dyn Write, now: &Snapshot) -> Result {
    let (totals, backend) = (now.totals(), heap::settings().backend.name());
    writeln!(out, "slubmalloc: statistics of process {}, backend {backend}", sys::pid())?;
    writeln!(out, "{:<10} {:>12} {:>12} {:>14}", "tier", "blocks", "freed", "live bytes")?;
    for (index, (name, tier)) in now.tiers.iter().enumerate() {
        if index < 3 || tier.allocs > 0 {
            writeln!(out, "{name:<10} {:>12} {:>12} {:>14}", tier.allocs, tier.frees, tier.bytes)?;
        }
    }
    let crate::Stats { allocated, resident, mapped, returned } = totals;
    writeln!(
        out,
        "\nbytes: {allocated} allocated, {resident} resident, {mapped} mapped, {returned} returned"
    )?;
    writeln!(
        out,
        "cached: {} in free pages, {} in stashes and depots",
        now.pages.dirty, now.stashed
    )?;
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
            slabs * per_slab
        )
    };
    for row in now.classes() {
        columns(out, row)?;
        writeln!(out, "{}-{}", row.algorithm, row.size)?;
    }
    for cache in ObjectCache::all() {
        columns(out, named_row(cache))?;
        writeln!(out, "\"{}\"", Escaped(cache.name(&mut [0; NAME_MAX])))?;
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
    let (totals, backend) = (now.totals(), heap::settings().backend.name());
    write!(
        out,
        r#"{{"format_version":{FORMAT_VERSION},"pid":{},"backend":"{backend}","bytes":{{"#,
        sys::pid()
    )?;
    numbers(
        out,
        [
            ("allocated", totals.allocated),
            ("resident", totals.resident),
            ("mapped", totals.mapped),
            ("returned", totals.returned),
            ("free_resident", now.pages.dirty),
            ("stashed", now.stashed),
            ("metadata", now.metadata),
        ],
    )?;
    out.write_str(r#"},"tiers":{"#)?;
    list(out, now.tiers.iter(), |out, (name, tier)| {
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
                ("num_objs", row.slabs * row.per_slab),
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
    list(out, ObjectCache::all(), |out, cache| {
        write!(out, r#"{{"name":"{}","#, Escaped(cache.name(&mut [0; NAME_MAX])))?;
        columns(out, named_row(cache))
    })?;
    out.write_str(r#"],"paths":{"#)?;
    numbers(out, now.paths())?;
    out.write_str("}}\n")
}

/// The totals of glibc's `malloc_info`, and our size classes as one heap.
pub fn xml(out: &mut dyn Write) -> Result {
    let now = Snapshot::take();
    let totals = now.totals();
    out.write_str("<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n")?;
    for row in now.classes() {
        let (size, free) = (row.size, (row.slabs * row.per_slab).saturating_sub(row.active()));
        writeln!(
            out,
            r#"  <size from="{size}" to="{size}" total="{}" count="{free}"/>"#,
            free * size
        )?;
    }
    out.write_str("</sizes>\n</heap>\n")?;
    let free = totals.resident.saturating_sub(totals.allocated);
    writeln!(out, r#"<total type="rest" count="{}" size="{free}"/>"#, now.slob.holes)?;
    writeln!(out, r#"<system type="current" size="{}"/>"#, totals.resident)?;
    writeln!(out, r#"<aspace type="total" size="{}"/>"#, totals.mapped)?;
    out.write_str("</malloc>\n")
}

/// Says where the memory is, the first time that a request fails at the user's limit.
#[cold]
pub fn out_of_memory(size: usize) {
    static REPORTED: Plain<bool> = Plain::zero();
    let limit = heap::thread::started().and_then(|_| heap::settings().limit);
    let Some(limit) = limit.filter(|_| !REPORTED.get()) else { return };
    REPORTED.set(true);
    output::report(|out| {
        writeln!(
            out,
            "slubmalloc: out of memory: {size} bytes wanted under SLUBMALLOC_LIMIT={limit}"
        );
        let _ = write(out, Format::Text);
    });
}
