//! Reading a heap profile in gperftools' text format.

use super::symbols::{Frame, Modules};
use anyhow::{Context, Result};
use std::collections::BTreeMap;

pub const HEADER: &str = "heap profile:";

/// What one thread has allocated from one stack.
#[derive(Clone)]
pub struct Stack {
    /// The live blocks and their bytes, and then all that were ever allocated.
    pub figures: [f64; 4],
    /// Innermost first, each with its module and address.
    pub frames: Vec<(Frame, String)>,
    /// Empty if the profile does not say.
    pub thread: String,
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

/// The names of the rows' threads, in their order.
fn threads(after_rows: &str) -> impl Iterator<Item = String> {
    let lists = after_rows.lines().filter_map(|line| line.trim().strip_prefix("threads="));
    lists.flat_map(|list| serde_json::from_str::<Vec<String>>(list).unwrap_or_default())
}

pub fn parse(text: &str, modules: &mut Modules) -> Result<Vec<Stack>> {
    let (rows, maps) = text
        .split_once("MAPPED_LIBRARIES:")
        .context("the profile is cut short: it has no mappings")?;
    let lines = rows.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()).skip(1);
    let parse = |(line, number)| {
        row(line).with_context(|| format!("line {number} of the profile is not a stack"))
    };
    let rows = lines.map(parse).collect::<Result<Vec<_>>>()?;
    let (mappings, mut known) =
        (maps.lines().filter_map(mapping).collect::<Vec<_>>(), BTreeMap::new());
    let stack = |((figures, addresses), thread): (([f64; 4], Vec<u64>), String)| {
        let at = |address| {
            known.entry(address).or_insert_with(|| frames_at(address, &mappings, modules)).clone()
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
        Stack { figures, frames, thread }
    };
    Ok(rows
        .into_iter()
        .zip(threads(maps).chain(std::iter::repeat(String::new())))
        .map(stack)
        .collect())
}

/// Adds up the stacks that are the same, in any thread unless `by_thread`. A frame is known by its place
/// in its file, so the stacks may be of different runs.
pub fn merged(stacks: impl IntoIterator<Item = Stack>, by_thread: bool) -> Vec<Stack> {
    let mut all = BTreeMap::<_, Stack>::new();
    for mut stack in stacks {
        stack.thread.truncate(if by_thread { usize::MAX } else { 0 });
        let key = (
            stack.thread.clone(),
            stack.frames.iter().map(|frame| frame.1.clone()).collect::<Vec<_>>(),
        );
        let add = |sum: &mut Stack| {
            sum.figures = std::array::from_fn(|index| sum.figures[index] + stack.figures[index])
        };
        all.entry(key).and_modify(add).or_insert(stack);
    }
    all.into_values().collect()
}
