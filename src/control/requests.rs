//! Carrying out one request. Any may come twice.
//!
//! | request | does | answers with |
//! |---|---|---|
//! | `set SLUBMALLOC_NAME=VALUE...` | changes settings, all or none | |
//! | `trim` | returns free memory | the bytes |
//! | `sample ID MILLISECONDS named\|unnamed` | samples for that long, or with 0 for good | |
//! | `unsample ID` | ends that sooner | |
//! | `report json\|prometheus\|threads` | | the statistics |

use super::sampling::{self, STANDING};
use crate::inspect::stats::Snapshot;
use crate::inspect::{endings, limits, report, stack};
use crate::os::file;
use crate::os::output::{PATH_MAX, Pattern};
use crate::os::plain::Plain;
use crate::os::text::{Escaped, Writer, integer};
use crate::settings::modes::{self, GUARDED};
use crate::settings::{Format, KeptPath, LIVE, LIVE_NAMES, PREFIX, Settings};
use crate::thread::Thread;
use crate::{page, reclaim};
use core::fmt::{Error, Result, Write};

/// The limit was not there from the start, so its count is approximate and is put right now and then.
pub(super) static IS_LIMIT_LATE: Plain<bool> = Plain::zero();

fn refuse(out: &mut dyn Write, why: core::fmt::Arguments) -> Result {
    out.write_fmt(why).and(Err(Error))
}

fn name_in(entry: &[u8]) -> &[u8] {
    entry
        .strip_prefix(PREFIX)
        .and_then(|rest| rest.split(|&c| c == b'=').next())
        .unwrap_or_default()
}

/// Applies `entry` to `settings` if a running process can take it, and otherwise writes why not.
pub fn check_change<'a>(
    settings: &mut Settings<'a>,
    entry: &'a [u8],
    out: &mut dyn Write,
) -> Result {
    let name = name_in(entry);
    if !entry.contains(&b'=') || !LIVE_NAMES.iter().any(|live| live.as_bytes() == name) {
        let why = match () {
            () if !entry.contains(&b'=') => "has no value",
            () if Settings::has(name) => "cannot change while the process runs",
            () => "is no setting",
        };
        write!(out, "SLUBMALLOC_{} {why}; those that can change are", Escaped(name))?;
        return LIVE_NAMES.iter().try_for_each(|name| write!(out, " {name}")).and(Err(Error));
    }
    settings.apply(entry).or_else(|complaint| {
        write!(out, "{}: ", Escaped(entry))?;
        complaint.write_reason(out).and(Err(Error))
    })
}

#[inline(never)]
fn keep(path: Pattern) -> Option<&'static KeptPath> {
    let mut buffer = [0; PATH_MAX];
    let directory =
        if path.name.starts_with(b"/") { &[] } else { file::working_directory(&mut buffer) };
    KeptPath::of(Pattern { directory, ..path })
}

#[inline(never)]
fn set<'a>(
    me: &Thread,
    entries: impl Iterator<Item = &'a [u8]> + Clone,
    out: &mut Writer,
) -> Result {
    let mut new = Settings::DEFAULT;
    entries.clone().try_for_each(|entry| check_change(&mut new, entry, out))?;
    let profile = match new.profile.map(keep) {
        Some(None) => return refuse(out, format_args!("the process has no memory for the path")),
        kept => kept.flatten(),
    };
    for name in entries.map(name_in) {
        match name {
            b"PURGE_DELAY" => reclaim::set_purge_delay(me, new.purge_delay),
            b"LIMIT" => {
                if !LIVE.has_limit() {
                    IS_LIMIT_LATE.set(true);
                    page::direct::recount_for_limit();
                }
                LIVE.limit.set(new.limit.bytes());
            }
            b"SOFT_LIMIT" => {
                LIVE.soft_limit.set(new.soft_limit.bytes());
                limits::check_soft_limit(me);
            }
            b"GUARD" => {
                if new.guard > 0 {
                    stack::set_up(false);
                    endings::catch_faults();
                }
                LIVE.guard.set(new.guard);
                modes::switch(GUARDED, new.guard > 0);
                Thread::nudge_all();
            }
            b"PROFILE" => {
                LIVE.profile.set(profile);
                if profile.is_some() {
                    sampling::prepare(true);
                }
                sampling::wish(STANDING, profile.is_some());
            }
            _ => LIVE.profile_interval.set(new.profile_interval),
        }
    }
    Ok(())
}

#[inline(never)]
fn write_report(what: &[u8], out: &mut Writer) -> Result {
    match what {
        b"json" => report::write(out, Format::Json),
        b"prometheus" => report::write(out, Format::Prometheus),
        b"threads" => report::threads(out, &Snapshot::take()),
        _ => refuse(
            out,
            format_args!("its version of slubmalloc has no report of {}", Escaped(what)),
        ),
    }
}

/// `out` gets the answer, or the reason for an error. The thread is inside.
pub fn carry_out(me: &Thread, now: u64, request: &[u8], out: &mut Writer) -> Result {
    let mut words = request.strip_suffix(b"\0").unwrap_or(request).split(|&c| c == 0);
    let verb = words.next().unwrap_or_default();
    let number = |index: usize| words.clone().nth(index).and_then(integer);
    match (verb, number(0), number(1)) {
        (b"report", ..) => return write_report(words.next().unwrap_or_default(), out),
        _ if modes::any(modes::LIBC) => {
            return refuse(out, format_args!("the glibc backend has nothing to change"));
        }
        (b"set", ..) => return set(me, words, out),
        (b"trim", ..) => write!(out, "{}", reclaim::trim(me, 0)),
        (b"sample", Some(id), Some(ms)) => {
            sampling::prepare(words.nth(2) == Some(b"named"));
            let is_on = if ms == 0 {
                sampling::wish(STANDING, true)
            } else {
                sampling::lease(id, now.saturating_add(ms))
            };
            if !is_on {
                return refuse(out, format_args!("too many commands are profiling it"));
            }
        }
        (b"unsample", Some(id), _) => sampling::end_lease(id),
        _ => {
            return refuse(
                out,
                format_args!("its version of slubmalloc cannot do {}", Escaped(verb)),
            );
        }
    }
    Ok(())
}
