//! The `SLUBMALLOC_*` variables and what they may be. Pure: `current` reads the environment.

use super::backends::{BACKENDS, Backend, MAX_MEDIUM, MAX_SMALL, Tier};
use super::limit::Amount;
use super::values::{after, duration, share, signal, size, switch, unquoted, word};
use crate::os::output::{PATH_MAX, Pattern};
use crate::os::text::Escaped;
use crate::os::text::integer;
use core::fmt;

pub const PREFIX: &[u8] = b"SLUBMALLOC_";

/// The most NUMA nodes: the bits of one word of `mbind`'s mask.
pub const MAX_NODES: usize = 64;

/// When to ask for transparent huge pages.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum HugePages {
    /// For memory that is about to be filled, once the heap is large.
    Auto,
    Always,
    Never,
}

/// When free pages go back to the system.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum PurgeDelay {
    /// When they are over the budget, or have lain unused for a while.
    Auto,
    /// After lying unused for this many milliseconds.
    After(u64),
    /// Only on `malloc_trim` or at a limit.
    Never,
}

impl PurgeDelay {
    /// As one word, which is 0 for `Auto`.
    pub fn to_word(self) -> u64 {
        match self {
            PurgeDelay::Auto => 0,
            PurgeDelay::After(ms) => ms.saturating_add(1),
            PurgeDelay::Never => u64::MAX,
        }
    }

    pub fn from_word(word: u64) -> PurgeDelay {
        match word {
            0 => PurgeDelay::Auto,
            u64::MAX => PurgeDelay::Never,
            word => PurgeDelay::After(word - 1),
        }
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
    /// Prometheus's text format.
    Prometheus,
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
    /// `None` leaves it to the other settings.
    pub background: Option<bool>,
    pub huge_pages: HugePages,
    pub limit: Amount,
    pub soft_limit: Amount,
    pub numa: Numa,
    /// Start-up derives it from `numa`.
    pub nodes: usize,
    /// The CPUs to plan for, in place of those that the process may run on.
    pub cpus: Option<usize>,
    pub stats: Option<Format>,
    pub stats_every_ms: Option<u64>,
    pub signal: Option<i32>,
    pub output: Option<Pattern<'a>>,
    pub debug: Checks,
    pub leaks: bool,
    pub profile: Option<Pattern<'a>>,
    pub profile_peak: Option<Pattern<'a>>,
    pub profile_interval: usize,
    /// One allocation in this many is guarded; 0 for none.
    pub guard: usize,
}

/// A variable: its name without the prefix, what it accepts, and how it is applied.
type Variable = (&'static str, &'static str, for<'a> fn(&mut Settings<'a>, &'a [u8]) -> Option<()>);

fn size_in(text: &[u8], range: core::ops::RangeInclusive<usize>) -> Option<usize> {
    size(text).filter(|size| range.contains(size))
}

/// Whether `text` asks for a setting that takes a value to be off.
fn is_off(text: &[u8]) -> bool {
    switch(text) == Some(false) || text.eq_ignore_ascii_case(b"none")
}

/// A path or, where `text` is off, none. Other words that look like a switch or a stream are
/// refused.
pub fn path(name: &[u8]) -> Option<Option<Pattern<'_>>> {
    if is_off(name) {
        return Some(None);
    }
    let is_word = switch(name).is_some()
        || word(name, &[("stdout", ()), ("stderr", ()), ("-", ())]).is_some();
    (name.len() < PATH_MAX && !is_word).then_some(Some(Pattern { directory: &[], name }))
}

fn amount(text: &[u8]) -> Option<Amount> {
    let none = (is_off(text) || text.eq_ignore_ascii_case(b"unlimited")).then_some(Amount::None);
    size_in(text, 1 << 20..=1 << 47).map(Amount::Bytes).or(share(text).map(Amount::Share)).or(none)
}

const AMOUNT: &str = "a size from 1 MiB to 128 TiB, a share such as 80%, or none";
const SWITCH: &str = "1 or 0";
const PROFILE: &str = "a path of under 4096 bytes, such as heap.%p, or 0";

static VARIABLES: [Variable; 21] = [
    ("BACKEND", "hybrid, slub, slob, slab, genalloc, page, hardened or glibc", |s, v| {
        word(v, &BACKENDS.map(|backend| (backend.name, backend))).map(|backend| s.backend = backend)
    }),
    ("SMALL_MAX", "a size from 0 to 32 KiB", |s, v| {
        size_in(v, 0..=MAX_SMALL).map(|size| s.small_max = size)
    }),
    ("MEDIUM_MAX", "a size from 0 to 128 KiB", |s, v| {
        size_in(v, 0..=MAX_MEDIUM).map(|size| s.medium_max = size)
    }),
    ("FIT", "first or best", |s, v| {
        word(v, &[("first", false), ("best", true)]).map(|best| s.best_fit = best)
    }),
    ("PURGE_DELAY", "auto, 0, a time such as 500ms or 10s, or never", |s, v| {
        let named = word(v, &[("auto", PurgeDelay::Auto), ("never", PurgeDelay::Never)]);
        named.or(duration(v).map(PurgeDelay::After)).map(|delay| s.purge_delay = delay)
    }),
    ("BACKGROUND", SWITCH, |s, v| switch(v).map(|on| s.background = Some(on))),
    ("HUGEPAGES", "auto, always or never", |s, v| {
        use HugePages::*;
        let switched = if is_off(v) { Some(Never) } else { switch(v).map(|_| Always) };
        let named = word(v, &[("auto", Auto), ("always", Always), ("never", Never)]);
        named.or(switched).map(|mode| s.huge_pages = mode)
    }),
    ("LIMIT", AMOUNT, |s, v| amount(v).map(|amount| s.limit = amount)),
    ("SOFT_LIMIT", AMOUNT, |s, v| amount(v).map(|amount| s.soft_limit = amount)),
    ("NUMA", "1, 0, or simulate:N with N from 1 to 64", |s, v| {
        let nodes =
            after(v, "simulate:").and_then(integer).filter(|n| (1..=MAX_NODES as u64).contains(n));
        let real = switch(v).map(|on| if on { Numa::On } else { Numa::Off });
        real.or(nodes.map(|n| Numa::Simulated(n as usize))).map(|numa| s.numa = numa)
    }),
    ("CPUS", "a whole number from 1 to 4096, or auto", |s, v| {
        let cpus = integer(v).filter(|n| (1..=4096).contains(n)).map(|n| n as usize);
        (cpus.is_some() || v.eq_ignore_ascii_case(b"auto")).then(|| s.cpus = cpus)
    }),
    ("STATS", "text, json or prometheus", |s, v| {
        let format = word(
            v,
            &[("text", Format::Text), ("json", Format::Json), ("prometheus", Format::Prometheus)],
        )
        .map(Some);
        format.or(switch(v).map(|on| on.then_some(Format::Text))).map(|format| s.stats = format)
    }),
    ("STATS_EVERY", "a time from 100ms, such as 15s, or 0", |s, v| {
        let period = duration(v).filter(|&ms| ms >= 100);
        (is_off(v) || period.is_some()).then(|| s.stats_every_ms = period)
    }),
    ("SIGNAL", "a signal that can be caught, such as USR1, USR2 or RTMIN+3", |s, v| {
        (is_off(v) || signal(v).is_some()).then(|| s.signal = signal(v))
    }),
    ("OUTPUT", "a path of under 4096 bytes, stderr or stdout", |s, v| {
        let stdout = Pattern { directory: &[], name: Pattern::STDOUT };
        let stream = word(v, &[("stderr", None), ("stdout", Some(stdout)), ("-", Some(stdout))]);
        stream.or_else(|| path(v)).map(|path| s.output = path)
    }),
    ("DEBUG", "1, 0, or any of the letters FZPUT", |s, v| {
        Checks::parse(v).map(|checks| s.debug = checks)
    }),
    ("LEAKS", SWITCH, |s, v| switch(v).map(|on| s.leaks = on)),
    ("GUARD", "a whole number up to 1000000000, such as 5000, or 0", |s, v| {
        let every = if is_off(v) { Some(0) } else { integer(v).filter(|&n| n <= 1_000_000_000) };
        every.map(|every| s.guard = every as usize)
    }),
    ("PROFILE", PROFILE, |s, v| path(v).map(|path| s.profile = path)),
    ("PROFILE_PEAK", PROFILE, |s, v| path(v).map(|path| s.profile_peak = path)),
    ("PROFILE_INTERVAL", "a size from 1 KiB to 1 GiB", |s, v| {
        size_in(v, 1 << 10..=1 << 30).map(|size| s.profile_interval = size)
    }),
];

/// Why a variable was ignored. Displays as one line.
pub struct Complaint<'a> {
    entry: &'a [u8],
    accepted: Option<&'static str>,
}

impl Complaint<'_> {
    /// What a known variable accepts, and the likely cause if the value shows one.
    pub fn write_reason(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        write!(out, "expected {}", self.accepted.unwrap_or("a known setting"))?;
        let is_comma = |around: &[u8]| {
            around[0].is_ascii_digit() && around[1] == b',' && around[2].is_ascii_digit()
        };
        if self.entry.windows(3).any(is_comma) {
            out.write_str("; a comma in a number is ambiguous, so write 1.5 or 1500")?;
        } else if self.entry.iter().any(|c| b"\"'".contains(c)) {
            out.write_str("; the value has a quote in it")?;
        }
        Ok(())
    }
}

impl fmt::Display for Complaint<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "ignoring {}: ", Escaped(self.entry))?;
        if self.accepted.is_some() {
            return self.write_reason(out);
        }
        out.write_str("the settings are")?;
        VARIABLES.iter().try_for_each(|variable| write!(out, " SLUBMALLOC_{}", variable.0))
    }
}

impl<'a> Settings<'a> {
    pub const DEFAULT: Settings<'static> = Settings {
        backend: BACKENDS[0],
        small_max: BACKENDS[0].small.1,
        medium_max: BACKENDS[0].medium.1,
        best_fit: false,
        purge_delay: PurgeDelay::Auto,
        background: None,
        huge_pages: HugePages::Auto,
        limit: Amount::None,
        soft_limit: Amount::None,
        numa: Numa::Off,
        nodes: 1,
        cpus: None,
        stats: None,
        stats_every_ms: None,
        signal: None,
        output: None,
        debug: Checks::all_but_trace(false),
        leaks: false,
        profile: None,
        profile_peak: None,
        profile_interval: 512 << 10,
        guard: 0,
    };

    /// Whether there is a variable of this name, which is without the prefix.
    pub fn has(name: &[u8]) -> bool {
        VARIABLES.iter().any(|variable| variable.0.as_bytes() == name)
    }

    /// Applies one `NAME=value` entry of the environment. A bad one changes nothing.
    pub fn apply(&mut self, entry: &'a [u8]) -> Result<(), Complaint<'a>> {
        let mut parts = entry.strip_prefix(PREFIX).unwrap_or_default().splitn(2, |&c| c == b'=');
        let (name, value) =
            (parts.next().unwrap_or_default(), unquoted(parts.next().unwrap_or_default()));
        if value.is_empty() {
            return Ok(());
        }
        let variable = VARIABLES.iter().find(|variable| variable.0.as_bytes() == name);
        let (_, accepted, apply) = variable.ok_or(Complaint { entry, accepted: None })?;
        apply(self, value).ok_or(Complaint { entry, accepted: Some(accepted) })
    }

    /// The tier for small requests and the one for medium ones, each with the size just past its
    /// largest; 0 if it has none.
    pub fn tiers(&self) -> [(Tier, usize); 2] {
        let Backend { small, medium, tunable, .. } = self.backend;
        let sizes = if tunable { [self.small_max, self.medium_max] } else { [small.1, medium.1] };
        let [small_end, medium_end] = sizes.map(|max| if max == 0 { 0 } else { max + 1 });
        [(small.0, small_end), (medium.0, medium_end)]
    }

    /// Whether blocks get the debugging header.
    #[inline(always)]
    pub fn checked(&self) -> bool {
        self.leaks || self.debug != Checks::all_but_trace(false)
    }

    #[inline(always)]
    pub fn profiled(&self) -> bool {
        self.profile.is_some() || self.profile_peak.is_some()
    }

    /// Whether a report is due when the process ends.
    #[inline(always)]
    pub fn reports_at_exit(&self) -> bool {
        self.stats.is_some() || self.profiled() || self.checked()
    }

    /// Whether any report may be written.
    #[inline(always)]
    pub fn reports(&self) -> bool {
        let on_events = self.signal.is_some() || self.has_limits() || self.guard > 0;
        self.reports_at_exit() || on_events || self.output.is_some()
    }

    pub fn has_limits(&self) -> bool {
        self.limit != Amount::None || self.soft_limit != Amount::None
    }

    /// Whether the output file has the latest statistics and nothing else.
    pub fn replaces_output(&self) -> bool {
        self.stats_every_ms.is_some() || self.stats == Some(Format::Prometheus)
    }

    /// What goes by the clock must go on while the program makes no calls.
    pub fn wants_thread(&self) -> bool {
        self.background.unwrap_or(self.stats_every_ms.is_some() || self.soft_limit != Amount::None)
    }
}
