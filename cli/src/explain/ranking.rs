//! A profile's stacks by size, as text and as a flame graph.

use super::profile::{Stack, merged};
use super::symbols::Frame;
use crate::output::{bytes, printable};
use anyhow::{Result, ensure};
use inferno::flamegraph::{self, color};
use std::collections::BTreeMap;
use std::fmt::Write;

const SHOWN: usize = 10;
const SHOWN_OF_A_PART: usize = 3;

pub struct Ranking {
    /// The largest first.
    stacks: Vec<Stack>,
    /// The index of the figure for blocks; the next is for bytes.
    first: usize,
    /// What the figures are.
    meaning: &'static str,
    is_difference: bool,
    by_thread: bool,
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

fn thread_name(stack: &Stack) -> String {
    if stack.thread.is_empty() { "(unknown)".into() } else { printable(&stack.thread) }
}

impl Ranking {
    /// By the bytes that are live, unless there are none or `all` asks for all that were ever allocated.
    pub fn new(stacks: Vec<Stack>, all: bool, is_difference: bool, by_thread: bool) -> Ranking {
        let (first, meaning) =
            match (all, is_difference || stacks.iter().any(|stack| stack.figures[1] > 0.0)) {
                (false, true) => (0, "live"),
                (false, false) => (2, "allocated in all, and none of it live,"),
                (true, _) => (2, "allocated in all"),
            };
        let mut stacks = merged(stacks, by_thread);
        stacks.retain(|stack| stack.figures[first + 1] != 0.0);
        stacks.sort_by(|a, b| b.figures[first + 1].total_cmp(&a.figures[first + 1]));
        Ranking { stacks, first, meaning, is_difference, by_thread }
    }

    /// Their bytes and their blocks.
    fn sums(&self, stacks: &[&Stack]) -> (f64, f64) {
        let sum = |index: usize| stacks.iter().fold(0.0, |sum, stack| sum + stack.figures[index]);
        (sum(self.first + 1), sum(self.first))
    }

    /// Such as `3.0 MiB (25%) in 40 blocks`, with a share if there is a `total`.
    fn amount(&self, stacks: &[&Stack], total: Option<f64>) -> String {
        let (size, blocks) = self.sums(stacks);
        let sign = |count: f64| if self.is_difference && count > 0.0 { "+" } else { "" };
        let share = total
            .filter(|_| size > 0.0)
            .map_or(String::new(), |total| format!(" ({:.0}%)", 100.0 * size / total));
        format!("{}{}{share} in {}{blocks} blocks", sign(size), bytes(size), sign(blocks))
    }

    fn list(&self, text: &mut String, stacks: &[&Stack], most: usize, total: f64) {
        let (shown, rest) = stacks.split_at(stacks.len().min(most));
        for stack in shown {
            let _ = writeln!(text, "  {} allocated by:", self.amount(&[stack], Some(total)));
            for (number, (frame, origin)) in stack.frames.iter().enumerate() {
                let _ = writeln!(text, "    {}", frame.line(number, origin));
            }
        }
        if !rest.is_empty() {
            let _ = writeln!(
                text,
                "  and {} from {} smaller stacks",
                self.amount(rest, None),
                rest.len()
            );
        }
    }

    fn list_threads(&self, text: &mut String, total: f64) {
        let mut threads = BTreeMap::<_, Vec<_>>::new();
        self.stacks
            .iter()
            .for_each(|stack| threads.entry(thread_name(stack)).or_default().push(stack));
        let mut threads: Vec<_> = threads.into_iter().collect();
        threads.sort_by(|a, b| self.sums(&b.1).0.total_cmp(&self.sums(&a.1).0));
        for (rank, (name, stacks)) in threads.iter().enumerate() {
            let _ = writeln!(text, "{} by thread {name}", self.amount(stacks, Some(total)));
            if rank < SHOWN {
                self.list(text, stacks, SHOWN_OF_A_PART, total);
            }
        }
    }

    pub fn text(&self) -> String {
        let all: Vec<_> = self.stacks.iter().collect();
        let (grown, shrunk) =
            all.split_at(all.partition_point(|stack| stack.figures[self.first + 1] > 0.0));
        let ((net, blocks), total) = (self.sums(&all), self.sums(grown).0);
        let mut text = match self.is_difference {
            true if all.is_empty() => return "The profiles do not differ.\n".into(),
            false if all.is_empty() => return "The profile has no samples. For a small heap, lower SLUBMALLOC_PROFILE_INTERVAL.\n".into(),
            true => {
                let word = if net < 0.0 { "less" } else { "more" };
                format!("About {} {word} {} than in the base; {} stacks have grown, and {} have shrunk\n", bytes(net.abs()), self.meaning, grown.len(), shrunk.len())
            }
            false => format!("About {} {} in {blocks} blocks, from {} stacks\n", bytes(net), self.meaning, all.len()),
        };
        if self.by_thread {
            self.list_threads(&mut text, total);
        } else {
            self.list(&mut text, grown, SHOWN, total);
            self.list(
                &mut text,
                &shrunk.iter().rev().copied().collect::<Vec<_>>(),
                SHOWN_OF_A_PART,
                total,
            );
        }
        text
    }

    /// Of a difference, it shows what has grown.
    pub fn flame_graph(&self) -> Result<Vec<u8>> {
        let name = |(frame, origin): &(Frame, String)| {
            let module = || format!("[{}]", origin.rsplit('/').next().unwrap_or_default());
            printable(&frame.function.as_deref().map_or_else(module, without_type_arguments))
        };
        let fold = |stack: &Stack| {
            let thread = self.by_thread.then(|| format!("thread {}", thread_name(stack)));
            // Semicolons divide the frames.
            let names: Vec<_> = thread
                .into_iter()
                .chain(stack.frames.iter().rev().map(name))
                .map(|name| name.replace(';', ","))
                .collect();
            let size = stack.figures[self.first + 1];
            (size > 0.0).then(|| {
                format!("{} {size}", if names.is_empty() { "?".into() } else { names.join(";") })
            })
        };
        let (lines, mut svg): (Vec<_>, _) =
            (self.stacks.iter().filter_map(fold).collect(), Vec::new());
        ensure!(!lines.is_empty(), "there is nothing to draw");
        let mut options = flamegraph::Options::default();
        let what = if self.is_difference { "Growth in bytes" } else { "Bytes" };
        options.title = format!("{what} {} by the stack that allocated them", self.meaning);
        options.font_width = 0.62;
        options.count_name = "bytes".into();
        options.colors = color::Palette::Basic(color::BasicPalette::Mem);
        options.text_truncate_direction = flamegraph::TextTruncateDirection::Right;
        (options.image_width, options.deterministic) = (Some(1200), true);
        flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
        Ok(svg)
    }
}
