//! Heap profiles in gperftools' text format: the largest stacks, and a flame graph.

use super::symbols::{Frame, Modules};
use crate::output::{bytes, printable};
use anyhow::{Context, Result, ensure};
use inferno::flamegraph::{self, color};
use std::collections::BTreeMap;
use std::fmt::Write;

pub const HEADER: &str = "heap profile:";
const SHOWN: usize = 10;

struct Stack {
    blocks: f64,
    bytes: f64,
    /// Innermost first, each with its module and address.
    frames: Vec<(Frame, String)>,
}

pub struct Profile {
    /// The largest first.
    stacks: Vec<Stack>,
    /// What the figures are.
    meaning: &'static str,
}

struct Mapping<'a> {
    range: std::ops::Range<u64>,
    offset: u64,
    path: &'a str,
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16).ok()
}

fn mapping(line: &str) -> Option<Mapping<'_>> {
    let mut words = line.split_whitespace();
    let ((start, end), offset) = (words.next()?.split_once('-')?, words.nth(1)?);
    Some(Mapping {
        range: hex(start)?..hex(end)?,
        offset: hex(offset)?,
        path: line[line.find('/')?..].trim_end(),
    })
}

/// `live blocks: live bytes [all blocks: all bytes] @ addresses`
fn row(line: &str) -> Option<([f64; 4], Vec<u64>)> {
    let (figures, addresses) = line.split_once('@')?;
    let words = figures.split([':', '[', ']']).map(str::trim).filter(|word| !word.is_empty());
    let figures: Vec<_> =
        words.map(|word| Some(word.parse::<u64>().ok()? as f64)).collect::<Option<_>>()?;
    Some((figures.try_into().ok()?, addresses.split_whitespace().map(hex).collect::<Option<_>>()?))
}

fn frames_at(
    return_address: u64,
    mappings: &[Mapping],
    modules: &mut Modules,
) -> Vec<(Frame, String)> {
    // One byte back is inside the call.
    let (call, unknown) = (
        return_address.saturating_sub(1),
        Frame { function: None, place: None, is_inlined: false },
    );
    let Some(Mapping { range, offset, path }) =
        mappings.iter().find(|mapping| mapping.range.contains(&call))
    else {
        return vec![(unknown, format!("{call:#x}"))];
    };
    let offset = offset.wrapping_add(call - range.start);
    let found = modules
        .get(path)
        .and_then(|module| module.address_of(offset).map(|at| (module.frames(at), at)));
    let (frames, address) = found.unwrap_or((vec![unknown], offset));
    frames.into_iter().map(|frame| (frame, format!("{path}+{address:#x}"))).collect()
}

/// `name` without what is in angle brackets after a word, which leaves room for the rest in a
/// graph.
fn without_type_arguments(name: &str) -> String {
    let (mut short, mut depth) = (String::new(), 0usize);
    for c in name.chars() {
        let follows_word = short.ends_with(|c: char| c.is_alphanumeric() || c == '_')
            && !short.ends_with("operator");
        match c {
            '<' if depth > 0 || follows_word => depth += 1,
            '>' if depth > 0 => depth -= 1,
            _ if depth == 0 => short.push(c),
            _ => {}
        }
    }
    short
}

impl Profile {
    /// By the bytes that are live, unless there are none or `all` asks for all that were ever
    /// allocated.
    pub fn parse(text: &str, all: bool) -> Result<Profile> {
        let (rows, maps) = text
            .split_once("MAPPED_LIBRARIES:")
            .context("the profile is cut short: it has no mappings")?;
        let lines = rows.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()).skip(1);
        let parse = |(line, number)| {
            row(line).with_context(|| format!("line {number} of the profile is not a stack"))
        };
        let rows = lines.map(parse).collect::<Result<Vec<_>>>()?;
        let (first, meaning) = match (all, rows.iter().any(|row| row.0[1] > 0.0)) {
            (false, true) => (0, "live"),
            (false, false) => (2, "allocated in all, and none of it live,"),
            (true, _) => (2, "allocated in all"),
        };
        let (mappings, mut modules) =
            (maps.lines().filter_map(mapping).collect::<Vec<_>>(), Modules::default());
        let mut known = BTreeMap::new();
        let mut stack = |(figures, addresses): ([f64; 4], Vec<u64>)| {
            let at = |address| {
                known
                    .entry(address)
                    .or_insert_with(|| frames_at(address, &mappings, &mut modules))
                    .clone()
            };
            let name = |frame: &(Frame, String)| frame.0.function.clone().unwrap_or_default();
            let is_ours = |frame: &(Frame, String)| {
                frame.1.contains("/libslubmalloc.so") || name(frame).contains("slubmalloc::")
            };
            let mut frames: Vec<_> = addresses.into_iter().flat_map(at).collect();
            frames.truncate(
                frames
                    .iter()
                    .position(|frame| name(frame) == "main")
                    .map_or(usize::MAX, |main| main + 1),
            );
            frames.drain(..frames.iter().rposition(is_ours).map_or(0, |last| last + 1));
            Stack { blocks: figures[first], bytes: figures[first + 1], frames }
        };
        let mut stacks: Vec<_> =
            rows.into_iter().filter(|row| row.0[first + 1] > 0.0).map(&mut stack).collect();
        stacks.sort_by(|a, b| b.bytes.total_cmp(&a.bytes));
        Ok(Profile { stacks, meaning })
    }

    pub fn largest_stacks(&self) -> String {
        if self.stacks.is_empty() {
            return "The profile has no samples. For a small heap, lower SLUBMALLOC_PROFILE_INTERVAL.\n".into();
        }
        let sums = |stacks: &[Stack]| {
            stacks.iter().fold((0.0, 0.0), |sum, stack| (sum.0 + stack.bytes, sum.1 + stack.blocks))
        };
        let (total, blocks) = sums(&self.stacks);
        let mut text = format!(
            "About {} {} in {blocks} blocks, from {} stacks\n",
            bytes(total),
            self.meaning,
            self.stacks.len()
        );
        let (shown, rest) = self.stacks.split_at(self.stacks.len().min(SHOWN));
        for stack in shown {
            let share = 100.0 * stack.bytes / total;
            let _ = writeln!(
                text,
                "  {} ({share:.0}%) in {} blocks allocated by:",
                bytes(stack.bytes),
                stack.blocks
            );
            for (number, (frame, origin)) in stack.frames.iter().enumerate() {
                let _ = writeln!(text, "    {}", frame.line(number, origin));
            }
        }
        if !rest.is_empty() {
            let _ = writeln!(
                text,
                "  and {} in {} blocks from {} smaller stacks",
                bytes(sums(rest).0),
                sums(rest).1,
                rest.len()
            );
        }
        text
    }

    pub fn flame_graph(&self) -> Result<Vec<u8>> {
        ensure!(!self.stacks.is_empty(), "there is nothing to draw");
        // Semicolons divide the frames.
        let name = |(frame, origin): &(Frame, String)| {
            let module = || format!("[{}]", origin.rsplit('/').next().unwrap_or_default());
            printable(&frame.function.as_deref().map_or_else(module, without_type_arguments))
                .replace(';', ",")
        };
        let fold = |stack: &Stack| {
            let names: Vec<_> = stack.frames.iter().rev().map(name).collect();
            format!(
                "{} {}",
                if names.is_empty() { "?".into() } else { names.join(";") },
                stack.bytes
            )
        };
        let (lines, mut svg): (Vec<_>, _) = (self.stacks.iter().map(fold).collect(), Vec::new());
        let mut options = flamegraph::Options::default();
        options.title = format!("Bytes {} by the stack that allocated them", self.meaning);
        options.font_width = 0.62;
        options.count_name = "bytes".into();
        options.colors = color::Palette::Basic(color::BasicPalette::Mem);
        options.text_truncate_direction = flamegraph::TextTruncateDirection::Right;
        (options.image_width, options.deterministic) = (Some(1200), true);
        flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
        Ok(svg)
    }
}
