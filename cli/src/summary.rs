//! The library's statistics, from their JSON, as one screen after the kernel's `slabtop`.

use crate::output::{bytes, printable};
use serde_json::Value;
use std::fmt::Write;

/// A size class, an object cache, a tier that has no classes, or a separate heap, whose blocks are
/// among those of the tiers too.
struct Entry {
    name: String,
    live: f64,
    blocks: f64,
    /// The bytes of its slabs or spans, if it has any of its own.
    held: Option<f64>,
    calls: [f64; 2],
}

/// Zero for a key that an earlier release did not write.
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(0.0)
}

/// The largest first.
fn entries(report: &Value) -> Vec<Entry> {
    let calls = |row: &Value| [number(&row["allocs"]), number(&row["frees"])];
    let rows = ["classes", "caches"].iter().flat_map(|key| report[key].as_array()).flatten();
    let of_row = |row: &Value| {
        let class = format!("{}-{}", row["algorithm"].as_str().unwrap_or("?"), row["objsize"]);
        Entry {
            name: printable(&row["name"].as_str().map_or(class, |name| format!("\"{name}\""))),
            live: number(&row["active_objs"]) * number(&row["objsize"]),
            blocks: number(&row["active_objs"]),
            held: Some(number(&row["slabs"]) * number(&row["slab_bytes"]))
                .filter(|&held| held > 0.0),
            calls: calls(row),
        }
    };
    let tiers = [
        ("slob", "slob (medium blocks)"),
        ("genalloc", "genalloc"),
        ("page", "page (large blocks)"),
        ("reserve", "reserve"),
    ];
    let of_tier = |(tier, name): (&str, &str)| {
        let (row, spans) = (&report["tiers"][tier], number(&report["slob"]["span_bytes"]));
        let (calls, held) =
            (calls(row), Some(spans).filter(|&spans| tier == "slob" && spans > 0.0));
        Entry {
            name: name.into(),
            live: number(&row["live_bytes"]),
            blocks: (calls[0] - calls[1]).max(0.0),
            held,
            calls,
        }
    };
    let of_heap = |row: &Value| {
        let limit = row
            .get("limit")
            .map_or(String::new(), |limit| format!(", limit {}", bytes(number(limit))));
        Entry {
            name: printable(&format!(
                "heap {} \"{}\"{limit}",
                row["number"],
                row["name"].as_str().unwrap_or("?")
            )),
            live: number(&row["live_bytes"]),
            blocks: (calls(row)[0] - calls(row)[1]).max(0.0),
            held: Some(number(&row["page_bytes"])).filter(|&held| held > 0.0),
            calls: calls(row),
        }
    };
    let mut all: Vec<_> = rows.map(of_row).chain(tiers.map(of_tier)).collect();
    all.retain(|entry| entry.calls[0] > 0.0);
    all.extend(report["heaps"].as_array().into_iter().flatten().map(of_heap));
    all.sort_by(|a, b| b.live.total_cmp(&a.live));
    all
}

fn change(per_second: f64) -> String {
    if per_second == 0.0 {
        "0".into()
    } else {
        format!("{}{}", if per_second > 0.0 { "+" } else { "" }, bytes(per_second))
    }
}

/// `earlier` is another reading and how many seconds before `now` it was, for the rates.
pub fn summary(now: &Value, earlier: Option<(&Value, f64)>) -> String {
    let amount =
        |key: &str| now["bytes"].get(key).map_or("unknown".into(), |value| bytes(number(value)));
    let cached = |report: &Value| match report["cached"].as_object() {
        Some(holders) => holders.values().map(number).sum(),
        None => number(&report["bytes"]["free_resident"]) + number(&report["bytes"]["stashed"]),
    };
    let budget = now["budget"].get("bytes").map_or("unknown".into(), |value| bytes(number(value)));
    let budget =
        if number(&now["limits"]["above_soft_limit"]) > 0.0 { "none".into() } else { budget };
    type Figure = fn(&Value) -> f64;
    let totals: [(&str, Figure, String); 3] = [
        (
            "live",
            |report| number(&report["bytes"]["allocated"]),
            format!("peak {}", amount("peak_allocated")),
        ),
        ("cached", cached, format!("budget {budget}")),
        (
            "resident",
            |report| number(&report["bytes"]["resident"]),
            format!(
                "peak {}, the kernel counts {}",
                amount("peak_resident"),
                amount("kernel_resident")
            ),
        ),
    ];
    let mut text = format!(
        "process {}, backend {}\n",
        now["pid"],
        printable(now["backend"].as_str().unwrap_or("?"))
    );
    for (name, figure, remark) in totals {
        let rate = earlier.map(|(then, seconds)| {
            format!(" {:>11}/s", change((figure(now) - figure(then)) / seconds))
        });
        let _ = writeln!(
            text,
            "{name:<9}{:>10}{}   {remark}",
            bytes(figure(now)),
            rate.unwrap_or_default()
        );
    }
    let _ = writeln!(text, "{:<9}{:>10} so far", "returned", amount("returned"));
    text + &remarks(now)
        + "\n"
        + &match now["by_thread"].as_array() {
            Some(threads) => by_thread(threads, earlier),
            None => by_size(now, earlier),
        }
}

/// The lines on the whole process, and on the limits and the guard if those are in use.
fn remarks(now: &Value) -> String {
    const NOTABLE: f64 = (32 << 20) as f64;
    let (mut text, figure) = (String::new(), |group: &str, key: &str| number(&now[group][key]));
    if let process @ 1.0.. = figure("bytes", "process_resident") {
        let _ = writeln!(text, "{:<9}{:>10} RSS in all", "process", bytes(process));
        let others = figure("bytes", "process_anonymous") - figure("bytes", "kernel_resident");
        if others > NOTABLE.max(process / 2.0) {
            let _ = writeln!(
                text,
                "Most of that is not ours: {} is in stacks, mappings or another allocator.",
                bytes(others)
            );
        }
    }
    if let limit @ 1.0.. = figure("limits", "limit") {
        let _ = writeln!(
            text,
            "{:<9}{:>10}   {} failed calls",
            "limit",
            bytes(limit),
            figure("limits", "failed_calls")
        );
    }
    if let limit @ 1.0.. = figure("limits", "soft_limit") {
        let (charged, times) =
            (bytes(figure("limits", "charged")), figure("limits", "soft_limit_passed"));
        let state =
            if figure("limits", "above_soft_limit") > 0.0 { ", caching nothing" } else { "" };
        let _ = writeln!(
            text,
            "{:<10}{:>9}   {charged} charged, times passed: {times}{state}",
            "soft limit",
            bytes(limit)
        );
    }
    if let rate @ 1.0.. = figure("guard", "rate") {
        let [live, slots, guarded] = ["live", "slots", "guarded"].map(|key| figure("guard", key));
        let _ = writeln!(
            text,
            "{:<9}{:>10}   {live} of {slots} slots in use, {guarded} blocks so far",
            "guard",
            format!("1 in {rate}")
        );
    }
    text
}

/// The busiest first.
fn by_thread(threads: &[Value], earlier: Option<(&Value, f64)>) -> String {
    let rate = |thread: &Value, key: &str| {
        let (then, seconds) = earlier?;
        let before =
            then["by_thread"].as_array()?.iter().find(|before| before["id"] == thread["id"])?;
        Some((number(&thread[key]) - number(&before[key])).max(0.0) / seconds)
    };
    let mut rows: Vec<_> = threads
        .iter()
        .map(|thread| (["allocs", "frees"].map(|key| rate(thread, key).unwrap_or(0.0)), thread))
        .collect();
    rows.sort_by(|a, b| (b.0[0] + b.0[1]).total_cmp(&(a.0[0] + a.0[1])));
    let line = |([allocs, frees], thread): ([f64; 2], &Value)| {
        let (cached, name) =
            (bytes(number(&thread["cached"])), printable(thread["name"].as_str().unwrap_or("?")));
        format!("{:>10}{allocs:>11.0}{frees:>11.0}{cached:>12}  {name}\n", number(&thread["id"]))
    };
    format!("{:>10}{:>11}{:>11}{:>12}  NAME\n", "THREAD", "ALLOCS/s", "FREES/s", "CACHED")
        + &rows.into_iter().map(line).collect::<String>()
}

fn by_size(now: &Value, earlier: Option<(&Value, f64)>) -> String {
    let mut text = String::new();
    let rates = if earlier.is_some() {
        format!("{:>11}{:>11}{:>12}", "ALLOCS/s", "FREES/s", "GROWTH/s")
    } else {
        String::new()
    };
    let _ = writeln!(text, "{:>10}{:>10}{:>5}{rates}  NAME", "LIVE", "BLOCKS", "USE");
    let before = earlier.map(|(then, seconds)| (entries(then), seconds));
    for Entry { name, live, blocks, held, calls } in entries(now) {
        let share =
            held.map_or("-".into(), |held| format!("{:.0}%", (100.0 * live / held).min(100.0)));
        let _ = write!(text, "{:>10}{blocks:>10}{share:>5}", bytes(live));
        if let Some((before, seconds)) = &before {
            let then = before.iter().find(|entry| entry.name == name);
            let (then_calls, then_live) =
                then.map_or(([0.0; 2], 0.0), |then| (then.calls, then.live));
            let [allocs, frees] =
                [0, 1].map(|call| (calls[call] - then_calls[call]).max(0.0) / seconds);
            let _ = write!(
                text,
                "{allocs:>11.0}{frees:>11.0}{:>12}",
                change((live - then_live) / seconds)
            );
        }
        let _ = writeln!(text, "  {name}");
    }
    text
}
