//! The reports that are due when the process exits, is killed, crashes, or gets the user's signal.

use super::signals::{self, action, pass_on};
use super::stack::{self, Site};
use super::{debug, fault, guard, leaks, profile, profile_file, report};
use crate::os::arch::Registers;
use crate::os::output::Series;
use crate::os::text::Writer;
use crate::os::{keeping_errno, output};
use crate::settings::{Format, PurgeDelay, settings};
use crate::{heap, reclaim};
use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use libc::{SIGABRT, SIGBUS, SIGHUP, SIGINT, SIGQUIT, SIGSEGV, SIGTERM, siginfo_t};

/// Readies the tools that the settings ask for. It allocates, so a constructor calls it.
#[cold]
pub fn set_up() {
    let settings = settings();
    if settings.checked() || settings.profiled() || settings.guard > 0 {
        stack::set_up(true);
    }
    if settings.profiled() {
        profile_file::set_up();
    }
    let ends_matter =
        settings.reports_at_exit() || matches!(settings.signal, Some(SIGTERM | SIGINT));
    if settings.guard > 0 || settings.debug.poison || ends_matter {
        signals::stand_in();
    }
    if settings.guard > 0 || settings.debug.poison {
        catch_faults();
    }
    // The user's signal only asks for a report, unless it is one that asks a process to end.
    let asking = settings.signal.filter(|signal| ![SIGTERM, SIGINT].contains(signal));
    if let Some(signal) = asking {
        // SAFETY: the handler is async-signal-safe.
        unsafe {
            signals::real_sigaction(
                signal,
                &action(on_request as *const () as usize, libc::SA_RESTART),
                core::ptr::null_mut(),
            )
        };
    }
    for signal in [SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGABRT] {
        if asking != Some(signal) && (settings.reports_at_exit() || settings.signal == Some(signal))
        {
            signals::hold(signal, on_death, false);
        }
    }
}

pub fn catch_faults() {
    [SIGSEGV, SIGBUS].into_iter().for_each(|signal| signals::hold(signal, on_fault, true));
}

pub fn write_statistics(format: Option<Format>) {
    static REPLACEMENTS: Series = Series::new();
    let Some(format) = format else { return };
    let mut write = |out: &mut Writer| _ = report::write(out, format);
    match settings().output.filter(|_| settings().replaces_output()) {
        Some(file) => _ = file.replace(&REPLACEMENTS, &mut write),
        None => output::report(write),
    }
}

/// The statistics are what the user's signal gives if nothing else is asked for.
fn format_on_signal() -> Option<Format> {
    settings().stats.or((!settings().profiled() && !settings().leaks).then_some(Format::Text))
}

extern "C" fn on_request(_: c_int) {
    keeping_errno(|| {
        write_statistics(format_on_signal());
        profile::write();
        if settings().leaks {
            leaks::report(false);
        }
    });
}

/// Writes the last reports, once in each process.
fn write_last_reports(format: Option<Format>, is_exiting: bool) {
    // Relaxed: it guards no data.
    static ENDED: AtomicUsize = AtomicUsize::new(0);
    if ENDED.swap(crate::os::file::pid(), Relaxed) == crate::os::file::pid() {
        return;
    }
    // After a fault in the heap, its report is the one that matters.
    let is_sound = !output::is_aborting();
    if is_sound && (settings().debug.red_zones || settings().debug.poison) {
        // Other threads must not unmap what is being read.
        heap::inside(|thread| reclaim::set_purge_delay(thread, PurgeDelay::Never));
        debug::check_all();
    }
    if is_exiting {
        if settings().checked() {
            debug::flush();
        }
        // That carries out the frees that were put off.
        crate::thread::current().and_then(|_| heap::inside(|_| ()));
    }
    write_statistics(format);
    profile::write_at_end();
    if is_sound && settings().leaks {
        leaks::report(is_exiting);
    }
}

/// The last handler of `exit`.
pub fn at_exit() {
    write_last_reports(settings().stats, true);
}

extern "C" fn on_death(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let format =
        if settings().signal == Some(signal) { format_on_signal() } else { settings().stats };
    keeping_errno(|| {
        write_last_reports(format, false);
        // SAFETY: these are the handler's arguments.
        unsafe { pass_on(signal, info, context) }
    });
}

/// What the faulting instruction was doing, and the general registers.
fn examine(context: &libc::ucontext_t) -> (&'static str, impl Iterator<Item = usize>) {
    let machine = &context.uc_mcontext;
    #[cfg(target_arch = "x86_64")]
    let (access, registers) = (
        if machine.gregs[libc::REG_ERR as usize] & 2 != 0 { "write" } else { "read" },
        &machine.gregs[..16],
    );
    #[cfg(target_arch = "aarch64")]
    let (access, registers) = ("access", &machine.regs);
    (access, registers.iter().map(|&value| value as usize))
}

extern "C" fn on_fault(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes both records.
    let (code, address, state) =
        unsafe { ((*info).si_code, (*info).si_addr() as usize, &*context.cast()) };
    let (at, (access, mut registers)) = (Registers::of(state), examine(state));
    if code > 0 {
        guard::report_if_ours(address, at, access);
    }
    // Poison is no valid address. For such a one x86-64 reports none, and AArch64 drops its top
    // byte.
    let is_its_cause =
        |value: usize| code == libc::SI_KERNEL || (value << 8).abs_diff(address << 8) < 1 << 28;
    let poison =
        |value: usize| Some((value, debug::poison_in(value).filter(|_| is_its_cause(value))?));
    if code > 0
        && settings().debug.poison
        && let Some((value, memory)) = registers.find_map(poison)
    {
        let what = format_args!("poisoned pointer followed (it was read from {memory})");
        fault::abort_from(Some(Site::interrupted_at(at)), what, value, None);
    }
    // SAFETY: these are the handler's arguments.
    unsafe { pass_on(signal, info, context) }
}
