//! The first call: reading the environment and setting up the layers below. It may come before
//! any constructor, so it uses nothing of libc that needs one.

use super::settings::{Backend, Numa, PREFIX, Settings};
use super::{gate, route, thread, values};
use crate::os::output::{self, PATH_MAX};
use crate::os::sys::{self, File};
use crate::os::text::warn;
use crate::page::{self, config, meta};
use core::cell::UnsafeCell;
use core::ffi::{CStr, c_char};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// What the entry points must do besides allocating.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Mode {
    Unstarted,
    Starting,
    Plain,
    Glibc,
    Profiled,
    /// Debugging or leak tracking, and perhaps a profile too.
    Checked,
}

static MODE: AtomicU8 = AtomicU8::new(Mode::Unstarted as u8);

struct Current(UnsafeCell<Settings<'static>>);
// SAFETY: one thread writes it, while the mode is `Starting`, and nobody reads it then.
unsafe impl Sync for Current {}
static SETTINGS: Current = Current(UnsafeCell::new(Settings::DEFAULT));

#[inline(always)]
pub fn mode() -> Mode {
    // SAFETY: only modes are stored. Acquire pairs with the Release in `start`.
    unsafe { core::mem::transmute(MODE.load(Acquire)) }
}

/// The settings, for a caller that has seen a mode past `Starting`.
#[inline(always)]
pub fn settings() -> &'static Settings<'static> {
    // SAFETY: they never change again.
    unsafe { &*SETTINGS.0.get() }
}

/// Starts the allocator, or waits for the thread that does. The caller keeps its own signal
/// handlers from getting here.
pub(super) fn start() {
    // Relaxed: the winner reads nothing of anyone's.
    if MODE.compare_exchange(Mode::Unstarted as u8, Mode::Starting as u8, Relaxed, Relaxed).is_ok()
    {
        // SAFETY: see `Current`.
        unsafe { *SETTINGS.0.get() = read_settings() };
        // Release pairs with the Acquire in `mode`.
        MODE.store(set_up(settings()) as u8, Release);
    }
    while mode() == Mode::Starting {
        sys::sleep_us(50);
    }
}

fn set_up(settings: &'static Settings) -> Mode {
    if settings.reports() {
        output::pin(settings.output.as_ref());
    }
    page::set_purge_delay(settings.purge_delay);
    config::set_huge_pages(settings.huge_pages);
    config::set_lean(settings.backend == Backend::Slob);
    config::set_limit(settings.limit);
    match settings.numa {
        Numa::Off => {}
        Numa::On => config::set_nodes(online_nodes().unwrap_or(1), false),
        Numa::Simulated(nodes) => config::set_nodes(nodes, true),
    }
    route::set_up(settings);
    gate::set_up();
    thread::set_up();
    match settings.backend {
        Backend::Glibc => Mode::Glibc,
        _ if settings.checked() => Mode::Checked,
        _ if settings.profile.is_some() => Mode::Profiled,
        _ => Mode::Plain,
    }
}

/// One more than the last number in a list such as `0-3`.
fn online_nodes() -> Option<usize> {
    let (file, mut buffer) =
        (File::open(c"/sys/devices/system/node/online", libc::O_RDONLY).ok()?, [0; 256]);
    let last = file.read(&mut buffer).trim_ascii().rsplit(|c| !c.is_ascii_digit()).next()?;
    Some(values::integer(last)? as usize + 1)
}

/// A lasting copy: programs overwrite their environment to change their title in `ps`.
fn keep(bytes: &[u8]) -> &'static [u8] {
    // SAFETY: the metadata is fresh, large enough and never freed.
    meta::bytes(bytes.len().max(1)).map_or(&[], |copy| unsafe {
        (copy as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        core::slice::from_raw_parts(copy as *const u8, bytes.len())
    })
}

fn read_settings() -> Settings<'static> {
    let mut settings = Settings::DEFAULT;
    // SAFETY: reads the auxiliary vector. Not zero in a set-user-ID program.
    if unsafe { libc::getauxval(libc::AT_SECURE) } != 0 {
        return settings;
    }
    for_each_variable(&mut |entry| {
        if entry.starts_with(PREFIX)
            && let Err(complaint) = settings.apply(keep(entry))
        {
            warn(format_args!("{complaint}"));
        }
    });
    let relative = [&mut settings.output, &mut settings.profile].into_iter().flatten();
    relative
        .filter(|path| !path.name.starts_with(b"/"))
        .for_each(|path| path.directory = working_directory());
    let inspects = settings.checked() || settings.profile.is_some() || settings.limit.is_some();
    if settings.backend == Backend::Glibc && inspects {
        warn(format_args!("the glibc backend has no debugging, leak report, profile or limit"));
        let off = Settings::DEFAULT;
        (settings.debug, settings.leaks, settings.profile, settings.limit) =
            (off.debug, false, None, None);
    }
    settings
}

#[inline(never)]
fn working_directory() -> &'static [u8] {
    keep(sys::working_directory(&mut [0; PATH_MAX]))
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
    let Ok(file) = File::open(c"/proc/self/environ", libc::O_RDONLY) else { return };
    // An entry that is cut short here is too long to be accepted anyway.
    let (mut entry, mut len, mut buffer) = ([0; PATH_MAX + 64], 0, [0; 512]);
    while let bytes @ [_, ..] = file.read(&mut buffer) {
        for &byte in bytes {
            if byte == 0 {
                visit(&entry[..core::mem::take(&mut len)]);
            } else if len < entry.len() {
                entry[len] = byte;
                len += 1;
            }
        }
    }
}
