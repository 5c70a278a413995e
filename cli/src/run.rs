//! `slubmalloc run`.

use crate::{library, program};
use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use slubmalloc_measure::{BACKENDS, Preload};
use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Run a program on slubmalloc
///
/// The program replaces this command, so its arguments, signals and exit status are its own.
/// SLUBMALLOC_* variables in the environment apply too. The status is 125 if preloading cannot
/// work, 126 if the program cannot be executed and 127 if it is not found.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc run -- python3 script.py
  slubmalloc run --stats=json --limit 512M -- ./server --port 8080
  slubmalloc run --debug --leaks -- ./test-suite
  slubmalloc run --profile heap.prof -- ./server")]
pub struct Options {
    /// The allocator [default: hybrid]
    #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new(BACKENDS.into_iter().chain(["glibc"])))]
    backend: Option<String>,
    /// Print statistics at exit
    #[arg(long, value_name = "FORMAT", num_args = 0..=1, require_equals = true, default_missing_value = "text")]
    #[arg(ignore_case = true, value_parser = ["text", "json"])]
    stats: Option<String>,
    /// Check for heap corruption: F frees, Z red zones, P poison, U stacks, T trace [default: FZPU]
    #[arg(long, value_name = "LETTERS", num_args = 0..=1, require_equals = true, default_missing_value = "FZPU")]
    debug: Option<String>,
    /// List the blocks that are still live at exit
    #[arg(long)]
    leaks: bool,
    /// Write a heap profile for pprof; %p is the process id
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
    /// Fail allocations beyond this much memory, such as 512M
    #[arg(long, value_name = "SIZE")]
    limit: Option<String>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = clap::ValueHint::CommandWithArguments)]
    words: Vec<OsString>,
}

static IGNORED_SIGPIPE: AtomicBool = AtomicBool::new(false);

/// Rust's runtime ignores SIGPIPE before `main`, so what we inherited is noted earlier.
#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_SIGPIPE: extern "C" fn() = {
    extern "C" fn note() {
        IGNORED_SIGPIPE.store(set_sigpipe(true), Relaxed);
    }
    note
};

/// Returns whether it was ignored before.
fn set_sigpipe(ignored: bool) -> bool {
    use nix::sys::signal::{SigHandler, Signal, signal};
    let handler = if ignored { SigHandler::SigIgn } else { SigHandler::SigDfl };
    // SAFETY: neither is a function.
    matches!(unsafe { signal(Signal::SIGPIPE, handler) }, Ok(SigHandler::SigIgn))
}

pub fn run(options: Options) -> Result<Infallible> {
    program::check(&options.words[0])?;
    // Absolute, so that children in other folders agree.
    let profile = options
        .profile
        .map(std::path::absolute)
        .transpose()
        .context("--profile needs a file name")?;
    let variables = [
        ("LD_PRELOAD", Some(Preload::value(&library::find()?))),
        ("SLUBMALLOC_BACKEND", options.backend.map(OsString::from)),
        ("SLUBMALLOC_STATS", options.stats.map(OsString::from)),
        ("SLUBMALLOC_DEBUG", options.debug.map(OsString::from)),
        ("SLUBMALLOC_LEAKS", options.leaks.then(|| "1".into())),
        ("SLUBMALLOC_PROFILE", profile.map(OsString::from)),
        ("SLUBMALLOC_LIMIT", options.limit.map(OsString::from)),
    ];
    for (name, value) in variables.into_iter().filter_map(|(name, value)| Some((name, value?))) {
        // SAFETY: there is no other thread.
        unsafe { std::env::set_var(name, value) };
    }
    let words = options
        .words
        .iter()
        .map(|word| CString::new(word.clone().into_vec()))
        .collect::<Result<Vec<_>, _>>()?;
    // Not std's `exec`, which resets SIGPIPE.
    set_sigpipe(IGNORED_SIGPIPE.load(Relaxed));
    let Err(error) = nix::unistd::execvp(&words[0], &words);
    Err(program::Unrunnable(options.words[0].clone().into(), error.into()).into())
}
