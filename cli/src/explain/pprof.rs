//! A profile in pprof's own format, with its symbols in it: a protocol buffer, compressed by gzip.

use super::profile::Stack;
use super::symbols::Frame;
use anyhow::Result;
use prost::Message;
use std::collections::HashMap;
use std::io::Write;

/// Declares messages with the fields that we use, under their numbers in `profile.proto`. A text is an
/// index into the profile's strings.
macro_rules! messages {
    ($($name:ident { $($field:ident: $type:ty = ($($how:tt)*),)* })*) => {$(
        #[derive(Clone, PartialEq, Message)]
        struct $name {
            $(#[prost($($how)*)] $field: $type,)*
        }
    )*};
}

messages! {
    Profile {
        kinds: Vec<Kind> = (message, repeated, tag = "1"),
        samples: Vec<Sample> = (message, repeated, tag = "2"),
        mappings: Vec<Mapping> = (message, repeated, tag = "3"),
        locations: Vec<Location> = (message, repeated, tag = "4"),
        functions: Vec<Function> = (message, repeated, tag = "5"),
        strings: Vec<String> = (string, repeated, tag = "6"),
        default_kind: i64 = (int64, tag = "14"),
    }
    Kind {
        name: i64 = (int64, tag = "1"),
        unit: i64 = (int64, tag = "2"),
    }
    Sample {
        locations: Vec<u64> = (uint64, repeated, tag = "1"),
        values: Vec<i64> = (int64, repeated, tag = "2"),
        labels: Vec<Label> = (message, repeated, tag = "3"),
    }
    Label {
        key: i64 = (int64, tag = "1"),
        text: i64 = (int64, tag = "2"),
    }
    Mapping {
        id: u64 = (uint64, tag = "1"),
        has_functions: bool = (bool, tag = "7"),
        has_files: bool = (bool, tag = "8"),
        has_lines: bool = (bool, tag = "9"),
    }
    Location {
        id: u64 = (uint64, tag = "1"),
        mapping: u64 = (uint64, tag = "2"),
        lines: Vec<Line> = (message, repeated, tag = "4"),
    }
    Line {
        function: u64 = (uint64, tag = "1"),
        line: i64 = (int64, tag = "2"),
    }
    Function {
        id: u64 = (uint64, tag = "1"),
        name: i64 = (int64, tag = "2"),
        file: i64 = (int64, tag = "4"),
    }
}

#[derive(Default)]
struct Builder {
    profile: Profile,
    strings: HashMap<String, i64>,
    functions: HashMap<(i64, i64), u64>,
    locations: HashMap<String, u64>,
}

impl Builder {
    fn text(&mut self, text: &str) -> i64 {
        *self.strings.entry(text.into()).or_insert_with(|| {
            self.profile.strings.push(text.into());
            self.profile.strings.len() as i64 - 1
        })
    }

    fn line(&mut self, (frame, origin): &(Frame, String)) -> Line {
        let (file, line) =
            frame.place.as_deref().and_then(|place| place.rsplit_once(':')).unwrap_or_default();
        let (name, file) = (self.text(frame.function.as_ref().unwrap_or(origin)), self.text(file));
        let function = *self.functions.entry((name, file)).or_insert_with(|| {
            let id = self.profile.functions.len() as u64 + 1;
            self.profile.functions.push(Function { id, name, file });
            id
        });
        Line { function, line: line.parse().unwrap_or(0) }
    }

    /// `frames` are those of one address: the functions that are inlined there, and then their host.
    fn location(&mut self, frames: &[(Frame, String)]) -> u64 {
        if let Some(&id) = self.locations.get(&frames[0].1) {
            return id;
        }
        let (id, lines) = (
            self.locations.len() as u64 + 1,
            frames.iter().map(|frame| self.line(frame)).collect(),
        );
        self.profile.locations.push(Location { id, mapping: 1, lines });
        self.locations.insert(frames[0].1.clone(), id);
        id
    }
}

pub fn encode(stacks: &[Stack], all: bool) -> Result<Vec<u8>> {
    let mut builder = Builder::default();
    builder.text("");
    // This says that no file need be read for symbols.
    builder.profile.mappings.push(Mapping {
        id: 1,
        has_functions: true,
        has_files: true,
        has_lines: true,
    });
    for (name, unit) in [
        ("alloc_objects", "count"),
        ("alloc_space", "bytes"),
        ("inuse_objects", "count"),
        ("inuse_space", "bytes"),
    ] {
        let kind = Kind { name: builder.text(name), unit: builder.text(unit) };
        builder.profile.kinds.push(kind);
    }
    builder.profile.default_kind = builder.text(if all { "alloc_space" } else { "inuse_space" });
    for Stack { figures, frames, thread } in stacks {
        let locations = frames
            .split_inclusive(|frame| !frame.0.is_inlined)
            .map(|frames| builder.location(frames))
            .collect();
        let label = (!thread.is_empty())
            .then(|| Label { key: builder.text("thread"), text: builder.text(thread) });
        let values = [2, 3, 0, 1].map(|index| figures[index] as i64).into();
        builder.profile.samples.push(Sample {
            locations,
            values,
            labels: label.into_iter().collect(),
        });
    }
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    zipped.write_all(&builder.profile.encode_to_vec())?;
    Ok(zipped.finish()?)
}
