//! Reports of faults and leaks, and statistics, wherever they are in a log.

use super::symbols::{Frame, Modules, demangled};
use crate::summary::summary;

/// A line such as `    #1 main+0x1b (/usr/bin/server+0x11d3)`.
struct FrameLine<'a> {
    indent: &'a str,
    number: usize,
    /// Its name, and how far into it the call is.
    function: Option<(&'a str, u64)>,
    path: String,
    address: u64,
}

fn with_offset(text: &str) -> Option<(&str, u64)> {
    let (name, offset) = text.rsplit_once("+0x")?;
    Some((name, u64::from_str_radix(offset, 16).ok()?))
}

fn parse(line: &str) -> Option<FrameLine<'_>> {
    line.match_indices('#').find_map(|(start, _)| {
        let (number, rest) = line[start + 1..].trim_end().split_once(' ')?;
        let (function, origin) = rest.strip_suffix(')')?.split_once(" (")?;
        let (path, address) = with_offset(origin)?;
        // The library escapes a path as in a JSON string.
        let path = serde_json::from_str(&format!("\"{path}\"")).ok()?;
        Some(FrameLine {
            indent: &line[..start],
            number: number.parse().ok()?,
            function: with_offset(function),
            path,
            address,
        })
    })
}

fn frames(line: &FrameLine, modules: &mut Modules) -> Vec<Frame> {
    let name = line.function.map(|(name, _)| demangled(name));
    // A file that has been built again since would give wrong lines.
    let is_same = |start: Option<u64>| {
        start
            .zip(line.function)
            .is_none_or(|(start, (_, offset))| start.wrapping_add(offset) == line.address)
    };
    let Some(module) =
        modules.get(&line.path).filter(|module| is_same(module.function_start(line.address)))
    else {
        return vec![Frame { function: name, place: None, is_inlined: false }];
    };
    let mut frames = module.frames(line.address);
    if let Some(outermost) = frames.last_mut().filter(|frame| frame.place.is_none()) {
        // The library knows the sizes of symbols, and so when an address is in none.
        outermost.function = name;
    }
    frames
}

fn statistics(line: &str) -> Option<String> {
    let report: serde_json::Value = serde_json::from_str(&line[line.find('{')?..]).ok()?;
    report["bytes"].get("allocated").map(|_| summary(&report, None))
}

/// `text` with its frames and its JSON made readable; `None` if there is nothing of ours in it.
pub fn explain(text: &str, modules: &mut Modules) -> Option<String> {
    let (mut out, mut number) = (String::new(), 0);
    if let Some(summary) = statistics(text).filter(|_| text.trim_start().starts_with('{')) {
        return Some(summary);
    }
    let mut is_ours = text.contains("slubmalloc: ");
    for line in text.lines() {
        if let Some(parsed) = parse(line) {
            number = if parsed.number == 0 { 0 } else { number };
            for frame in frames(&parsed, modules) {
                let origin = format!("{}+{:#x}", parsed.path, parsed.address);
                out += &format!("{}{}\n", parsed.indent, frame.line(number, &origin));
                number += 1;
            }
        } else if let Some(summary) = statistics(line) {
            out += &summary;
        } else {
            out += &format!("{line}\n");
            continue;
        }
        is_ours = true;
    }
    is_ours.then_some(out)
}
