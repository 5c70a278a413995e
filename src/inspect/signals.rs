//! Standing in front of the program's own handling of a signal, without its knowing.
//!
//! Programs ask how a signal is handled, and act on the answer: Python and Ruby leave `SIGINT`
//! alone unless it is at its default. So the loaded objects' calls to `sigaction` and `signal` come
//! here, and get the answers that they would have got without us. That happens only where a setting
//! asks for a handler.

use crate::os::clib::functions;
use crate::os::imports;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use core::ffi::{c_int, c_void};
use core::ptr::{null, null_mut};
use libc::{SIG_DFL, SIG_IGN, sigaction, siginfo_t};

pub type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

functions! {
    SIGACTION = c"sigaction": fn(c_int, *const sigaction, *mut sigaction) -> c_int;
    SIGNAL = c"signal": fn(c_int, usize) -> usize;
}

zeroed_struct! {
    struct Held {
        // Our handler, or zero; and whether it also runs when the program has one.
        ours: Plain<usize>,
        comes_first: Plain<bool>,
        // The program's handler and flags, while ours is installed.
        handler: Plain<usize>,
        flags: Plain<u32>,
    }
}

static HELD: [Held; 32] = Zeroed::ZERO;

fn held(signal: c_int) -> Option<&'static Held> {
    HELD.get(signal as usize).filter(|held| held.ours.get() != 0)
}

/// # Safety
/// As for C's `sigaction`, which it is.
pub unsafe fn real_sigaction(signal: c_int, new: *const sigaction, old: *mut sigaction) -> c_int {
    // SAFETY: the caller's promise.
    SIGACTION.in_process().map_or(-1, |sigaction| unsafe { sigaction(signal, new, old) })
}

/// An action with an empty mask.
pub fn action(handler: usize, flags: c_int) -> sigaction {
    // SAFETY: zeroes are a valid action.
    sigaction { sa_sigaction: handler, sa_flags: flags, ..unsafe { core::mem::zeroed() } }
}

/// What the program gets in place of `sigaction`.
unsafe extern "C" fn programs_sigaction(
    signal: c_int,
    new: *const sigaction,
    old: *mut sigaction,
) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        let Some(held) = held(signal) else { return real_sigaction(signal, new, old) };
        let before = (held.handler.get(), held.flags.get() as c_int);
        let wanted = new.as_ref().copied().filter(|new| new.sa_sigaction != held.ours.get());
        let ours =
            wanted.filter(|new| new.sa_sigaction == SIG_DFL || held.comes_first.get()).map(|new| {
                held.handler.set(new.sa_sigaction);
                held.flags.set(new.sa_flags as u32);
                let own = if new.sa_sigaction == SIG_DFL { libc::SA_RESTART } else { 0 };
                sigaction {
                    sa_sigaction: held.ours.get(),
                    sa_flags: new.sa_flags & !libc::SA_RESETHAND | libc::SA_SIGINFO | own,
                    ..new
                }
            });
        let result = real_sigaction(signal, ours.as_ref().map_or(new, |ours| ours), old);
        if let Some(old) =
            old.as_mut().filter(|old| result == 0 && old.sa_sigaction == held.ours.get())
        {
            (old.sa_sigaction, old.sa_flags) = before;
        }
        result
    }
}

/// `signal`, in the form that restarts calls and in the one that resets the handler.
unsafe extern "C" fn programs_signal<const FLAGS: c_int>(signal: c_int, handler: usize) -> usize {
    let mut old = action(0, 0);
    // SAFETY: the C contract.
    unsafe {
        match SIGNAL.in_process() {
            Some(real) if held(signal).is_none() && FLAGS == libc::SA_RESTART => {
                real(signal, handler)
            }
            _ if programs_sigaction(signal, &action(handler, FLAGS), &mut old) == 0 => {
                old.sa_sigaction
            }
            _ => libc::SIG_ERR,
        }
    }
}

/// Has the loaded objects' calls come here. For a constructor: later, another thread may be loading
/// one. Without this, a handler that the program installs replaces ours.
pub fn stand_in() {
    const ONCE: c_int = libc::SA_RESETHAND | libc::SA_NODEFER;
    if SIGACTION.in_process().and(SIGNAL.in_process()).is_some() {
        // SAFETY: the functions have the types of those that they replace.
        unsafe {
            imports::redirect(&[
                (c"sigaction", programs_sigaction as *const () as usize),
                (c"signal", programs_signal::<{ libc::SA_RESTART }> as *const () as usize),
                (c"__sysv_signal", programs_signal::<ONCE> as *const () as usize),
            ])
        };
    }
}

/// Has `handler` run for `signal` whenever the program leaves that at its default. If it
/// `comes_first`, it runs whatever the program does, and calls [`pass_on`]. A second call does nothing:
/// a handler of the program's may be calling ours by then.
pub fn hold(signal: c_int, handler: Handler, comes_first: bool) {
    let mut current = action(0, 0);
    if held(signal).is_none() {
        HELD[signal as usize].comes_first.set(comes_first);
        HELD[signal as usize].ours.set(handler as usize);
        // SAFETY: the actions are locals.
        unsafe {
            real_sigaction(signal, null(), &mut current);
            programs_sigaction(signal, &current, null_mut());
        }
    }
}

/// For our handler: does with `signal` what would have been done without us.
///
/// # Safety
/// The arguments are those of the handler.
pub unsafe fn pass_on(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let (handler, flags) =
        held(signal).map_or((SIG_DFL, 0), |held| (held.handler.get(), held.flags.get() as c_int));
    // SAFETY: the program gave this handler for this signal; a plain one ignores the other
    // registers.
    unsafe {
        let is_fault = matches!(signal, libc::SIGSEGV | libc::SIGBUS) && (*info).si_code > 0;
        if handler != SIG_DFL && handler != SIG_IGN {
            held(signal)
                .filter(|_| flags & libc::SA_RESETHAND != 0)
                .inspect(|held| held.handler.set(SIG_DFL));
            return core::mem::transmute::<usize, Handler>(handler)(signal, info, context);
        }
        if handler == SIG_DFL || is_fault {
            real_sigaction(signal, &action(SIG_DFL, 0), null_mut());
            // A fault comes again when the handler returns, and leaves a true core. The signal that
            // is raised here is blocked until then too.
            if !is_fault {
                libc::raise(signal);
            }
        }
    }
}
