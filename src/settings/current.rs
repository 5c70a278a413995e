//! The settings of this process. They are read in the first call, which may come before any
//! constructor, so this uses nothing of libc that needs one.

use super::live::LIVE;
use super::variables::{Format, MAX_NODES, Numa, PREFIX, Settings};
use crate::os::file::{self, for_each_record, read_start};
use crate::os::output::PATH_MAX;
use crate::os::sys;
use crate::os::text::{integer, warn};
use core::ffi::{CStr, c_char};
use once_cell::race::OnceRef;

static CURRENT: OnceRef<'static, Settings<'static>> = OnceRef::new();

/// The settings, which are the defaults until they have been read and if there are no others.
#[inline(always)]
pub fn settings() -> &'static Settings<'static> {
    CURRENT.get().unwrap_or(&Settings::DEFAULT)
}

/// Reads the environment. One thread calls this, once.
pub fn load() {
    read_environment();
    LIVE.start(settings());
}

fn read_environment() {
    // SAFETY: reads the auxiliary vector. Not zero in a set-user-ID program.
    if unsafe { libc::getauxval(libc::AT_SECURE) } != 0 {
        return;
    }
    let (mut settings, mut any) = (Settings::DEFAULT, false);
    for_each_variable(&mut |entry| {
        if entry.starts_with(PREFIX) {
            any = true;
            if let Err(complaint) = settings.apply(keep(entry)) {
                warn(format_args!("{complaint}"));
            }
        }
    });
    if any {
        complete(&mut settings);
        let Some(home) = sys::map(0, size_of::<Settings>()) else { return };
        // SAFETY: the page is fresh and never unmapped.
        _ = CURRENT.set(unsafe {
            (home as *mut Settings).write(settings);
            &*(home as *const Settings)
        });
    }
}

/// Fills in what depends on the machine or on other settings.
#[cold]
#[inline(never)]
fn complete(settings: &mut Settings<'static>) {
    let paths = [&mut settings.output, &mut settings.profile, &mut settings.profile_peak];
    for path in paths.into_iter().flatten().filter(|path| !path.name.starts_with(b"/")) {
        path.directory = keep(file::working_directory(&mut [0; PATH_MAX]));
    }
    if settings.stats_every_ms.is_some() && settings.stats.is_none() {
        let is_for_collector = settings.output.is_some_and(|path| path.name.ends_with(b".prom"));
        settings.stats = Some(if is_for_collector { Format::Prometheus } else { Format::Text });
    }
    settings.nodes = match settings.numa {
        Numa::Off => 1,
        Numa::On => online_nodes().unwrap_or(1),
        Numa::Simulated(nodes) => nodes,
    };
    if settings.nodes > MAX_NODES {
        warn(format_args!("ignoring SLUBMALLOC_NUMA: there are more than {MAX_NODES} nodes"));
        settings.nodes = 1;
    }
    let inspects = settings.checked() || settings.profiled() || settings.guard > 0;
    if settings.backend.libc && (inspects || settings.has_limits()) {
        warn(format_args!(
            "the glibc backend has no debugging, guard, leak report, profile or limit"
        ));
        let Settings { debug, leaks, profile, profile_peak, guard, limit, soft_limit, .. } =
            Settings::DEFAULT;
        *settings =
            Settings { debug, leaks, profile, profile_peak, guard, limit, soft_limit, ..*settings };
    }
}

/// One more than the last number in a list such as `0-3`.
fn online_nodes() -> Option<usize> {
    let mut buffer = [0; 1024];
    let list = read_start(c"/sys/devices/system/node/online", &mut buffer)?;
    Some(integer(list.rsplit(|c| !c.is_ascii_digit()).next()?)? as usize + 1)
}

/// A lasting copy: programs overwrite their environment to change their title in `ps`.
fn keep(bytes: &[u8]) -> &'static [u8] {
    // SAFETY: the mapping is fresh, large enough and never unmapped.
    sys::map(0, bytes.len()).map_or(&[], |copy| unsafe {
        (copy as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        core::slice::from_raw_parts(copy as *const u8, bytes.len())
    })
}

fn for_each_variable(visit: &mut dyn FnMut(&[u8])) {
    unsafe extern "C" {
        static environ: *const *const c_char;
    }
    // SAFETY: `environ` is null, or a null-terminated array of C strings.
    unsafe {
        let mut entry = environ;
        if entry.is_null() {
            return for_each_initial_variable(visit);
        }
        while !(*entry).is_null() {
            if **entry as u8 == PREFIX[0] {
                visit(CStr::from_ptr(*entry).to_bytes());
            }
            entry = entry.add(1);
        }
    }
}

/// For a call that comes before libc has set `environ`.
#[cold]
#[inline(never)]
fn for_each_initial_variable(visit: &mut dyn FnMut(&[u8])) {
    // An entry that is cut short here is too long to be accepted anyway.
    for_each_record(c"/proc/self/environ", 0, &mut [0; PATH_MAX + 64], visit);
}
