//! The `SLUBMALLOC_*` variables and what they may be. Pure: `start` reads the environment.

use super::values::{after, duration, integer, signal, size, switch, word};
use crate::os::output::{PATH_MAX, Pattern};
use crate::os::text::Escaped;
use crate::page::{HugePages, MAX_CLASS_SIZE, MAX_NODES, PurgeDelay};
use core::fmt;

pub const PREFIX: &[u8] = b"SLUBMALLOC_";

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Backend {
    Hybrid,
    Slub,
    Slob,
    Slab,
    Genalloc,
    Page,
    Glibc,
}

const BACKENDS: &[(&str, Backend)] = &[
    ("hybrid", Backend::Hybrid),
    ("slub", Backend::Slub),
    ("slob", Backend::Slob),
    ("slab", Backend::Slab),
    ("genalloc", Backend::Genalloc),
    ("page", Backend::Page),
    ("glibc", Backend::Glibc),
];

impl Backend {
    pub fn name(self) -> &'static str {
        BACKENDS[self as usize].0
    }
}

/// The form of a statistics report.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Format {
    /// Tables for people.
    Text,
    /// One line of JSON.
    Json,
}

/// slub_debug's letters.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Checks {
    pub frees: bool,
    pub red_zones: bool,
    pub poison: bool,
    pub users: bool,
    pub trace: bool,
}

impl Checks {
    const fn all_but_trace(on: bool) -> Checks {
        Checks { frees: on, red_zones: on, poison: on, users: on, trace: false }
    }

    fn parse(text: &[u8]) -> Option<Checks> {
        let has = |letter: u8| text.iter().any(|c| c.to_ascii_uppercase() == letter);
        let letters = || {
            text.iter().all(|c| b"FZPUT, ".contains(&c.to_ascii_uppercase())).then(|| Checks {
                frees: has(b'F'),
                red_zones: has(b'Z'),
                poison: has(b'P'),
                users: has(b'U'),
                trace: has(b'T'),
            })
        };
        switch(text).map(Checks::all_but_trace).or_else(letters)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Numa {
    Off,
    On,
    Simulated(usize),
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Settings<'a> {
    pub backend: Backend,
    pub small_max: usize,
    pub medium_max: usize,
    pub best_fit: bool,
    pub purge_delay: PurgeDelay,
    pub background: bool,
    pub huge_pages: HugePages,
    pub limit: Option<usize>,
    pub numa: Numa,
    pub stats: Option<Format>,
    pub signal: Option<i32>,
    pub output: Option<Pattern<'a>>,
    pub debug: Checks,
    pub leaks: bool,
    pub profile: Option<Pattern<'a>>,
    pub profile_interval: usize,
}

/// A variable: its name without the prefix, what it accepts, and how it is applied.
type Variable = (&'static str, &'static str, for<'a> fn(&mut Settings<'a>, &'a [u8]) -> Option<()>);

fn size_in(text: &[u8], range: core::ops::RangeInclusive<usize>) -> Option<usize> {
    size(text).filter(|size| range.contains(size))
}

fn path(name: &[u8]) -> Option<Option<Pattern<'_>>> {
    (name.len() < PATH_MAX).then_some(Some(Pattern { directory: &[], name }))
}

const SWITCH: &str = "1 or 0";
const PATH: &str = "a path of under 4096 bytes";

static VARIABLES: [Variable; 16] = [
    ("BACKEND", "hybrid, slub, slob, slab, genalloc, page or glibc", |s, v| {
        word(v, BACKENDS).map(|backend| s.backend = backend)
    }),
    ("SMALL_MAX", "a size from 0 to 32 KiB", |s, v| {
        size_in(v, 0..=MAX_CLASS_SIZE).map(|size| s.small_max = size)
    }),
    ("MEDIUM_MAX", "a size from 0 to 128 KiB", |s, v| {
        size_in(v, 0..=crate::slob::MAX_SIZE).map(|size| s.medium_max = size)
    }),
    ("FIT", "first or best", |s, v| {
        word(v, &[("first", false), ("best", true)]).map(|best| s.best_fit = best)
    }),
    ("PURGE_DELAY", "auto, 0, a time such as 500ms or 10s, or never", |s, v| {
        let named = word(v, &[("auto", PurgeDelay::Auto), ("never", PurgeDelay::Never)]);
        named.or(duration(v).map(PurgeDelay::After)).map(|delay| s.purge_delay = delay)
    }),
    ("BACKGROUND", SWITCH, |s, v| switch(v).map(|on| s.background = on)),
    ("HUGEPAGES", "auto, always or never", |s, v| {
        use HugePages::*;
        word(v, &[("auto", Auto), ("always", Always), ("never", Never)])
            .map(|mode| s.huge_pages = mode)
    }),
    ("LIMIT", "a size from 1 MiB to 128 TiB", |s, v| {
        size_in(v, 1 << 20..=1 << 47).map(|size| s.limit = Some(size))
    }),
    ("NUMA", "1, 0, or simulate:N with N from 1 to 16", |s, v| {
        let nodes =
            after(v, "simulate:").and_then(integer).filter(|n| (1..=MAX_NODES as u64).contains(n));
        let real = switch(v).map(|on| if on { Numa::On } else { Numa::Off });
        real.or(nodes.map(|n| Numa::Simulated(n as usize))).map(|numa| s.numa = numa)
    }),
    ("STATS", "text or json", |s, v| {
        let format = word(v, &[("text", Format::Text), ("json", Format::Json)]).map(Some);
        format.or(switch(v).map(|on| on.then_some(Format::Text))).map(|format| s.stats = format)
    }),
    ("SIGNAL", "a signal that can be caught, such as USR1, USR2 or RTMIN+3", |s, v| {
        signal(v).map(|number| s.signal = Some(number))
    }),
    ("OUTPUT", PATH, |s, v| path(v).map(|path| s.output = path)),
    ("DEBUG", "1, 0, or any of the letters FZPUT", |s, v| {
        Checks::parse(v).map(|checks| s.debug = checks)
    }),
    ("LEAKS", SWITCH, |s, v| switch(v).map(|on| s.leaks = on)),
    ("PROFILE", PATH, |s, v| path(v).map(|path| s.profile = path)),
    ("PROFILE_INTERVAL", "a size from 1 KiB to 1 GiB", |s, v| {
        size_in(v, 1 << 10..=1 << 30).map(|size| s.profile_interval = size)
    }),
];

/// Why a variable was ignored. Displays as one line.
pub struct Complaint<'a> {
    entry: &'a [u8],
    accepted: Option<&'static str>,
}

impl fmt::Display for Complaint<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "ignoring {}: ", Escaped(self.entry))?;
        if let Some(accepted) = self.accepted {
            return write!(out, "expected {accepted}");
        }
        out.write_str("the settings are")?;
        VARIABLES.iter().try_for_each(|variable| write!(out, " SLUBMALLOC_{}", variable.0))
    }
}

impl<'a> Settings<'a> {
    pub const DEFAULT: Settings<'static> = Settings {
        backend: Backend::Hybrid,
        small_max: 1024,
        medium_max: 32 << 10,
        best_fit: false,
        purge_delay: PurgeDelay::Auto,
        background: false,
        huge_pages: HugePages::Auto,
        limit: None,
        numa: Numa::Off,
        stats: None,
        signal: None,
        output: None,
        debug: Checks::all_but_trace(false),
        leaks: false,
        profile: None,
        profile_interval: 512 << 10,
    };

    /// Applies one `NAME=value` entry of the environment. A bad one changes nothing.
    pub fn apply(&mut self, entry: &'a [u8]) -> Result<(), Complaint<'a>> {
        let mut parts = entry.strip_prefix(PREFIX).unwrap_or_default().splitn(2, |&c| c == b'=');
        let (name, value) =
            (parts.next().unwrap_or_default(), parts.next().unwrap_or_default().trim_ascii());
        if value.is_empty() {
            return Ok(());
        }
        let variable = VARIABLES.iter().find(|variable| variable.0.as_bytes() == name);
        let (_, accepted, apply) = variable.ok_or(Complaint { entry, accepted: None })?;
        apply(self, value).ok_or(Complaint { entry, accepted: Some(accepted) })
    }

    /// Whether blocks get the debugging header.
    #[inline(always)]
    pub fn checked(&self) -> bool {
        self.leaks || self.debug != Checks::all_but_trace(false)
    }

    /// Whether any report may be written.
    #[inline(always)]
    pub fn reports(&self) -> bool {
        let periodic = self.stats.is_some() || self.signal.is_some() || self.profile.is_some();
        periodic || self.checked() || self.limit.is_some() || self.output.is_some()
    }
}
