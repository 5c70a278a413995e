//! `slubmalloc run`.

use crate::{equivalents, library, program};
use anyhow::{Context, Result, ensure};
use clap::builder::{OsStringValueParser, PossibleValuesParser, TypedValueParser};
use slubmalloc_measure::{BACKENDS, Preload};
use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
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
  slubmalloc run --guard 5000 --output /var/log/heap.%p -- ./server
  slubmalloc run --profile heap.%n.prof --signal USR2 -- ./server

In a FILE, %p is the process id, %e the executable's name and %n the number of the report.")]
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
    #[arg(value_parser = setting("DEBUG"))]
    debug: Option<OsString>,
    /// Put about one block in N between guard pages; 5000 suits production
    #[arg(long, value_name = "N", value_parser = setting("GUARD"))]
    guard: Option<OsString>,
    /// List the blocks that are still live at exit
    #[arg(long)]
    leaks: bool,
    /// Write a heap profile at exit
    #[arg(long, value_name = "FILE", value_parser = setting("PROFILE").try_map(file))]
    profile: Option<OsString>,
    /// Write a profile of the heap at its largest
    #[arg(long, value_name = "FILE", value_parser = setting("PROFILE_PEAK").try_map(file))]
    profile_peak: Option<OsString>,
    /// Fail allocations beyond this much memory, such as 512M or 80%
    #[arg(long, value_name = "SIZE", value_parser = setting("LIMIT"))]
    limit: Option<OsString>,
    /// Also write the reports whenever this signal arrives, such as USR2
    #[arg(long, value_name = "SIGNAL", value_parser = setting("SIGNAL"))]
    signal: Option<OsString>,
    /// Append the reports to this file [default: stderr]
    #[arg(long, value_name = "FILE", value_parser = setting("OUTPUT").try_map(file))]
    output: Option<OsString>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = clap::ValueHint::CommandWithArguments)]
    words: Vec<OsString>,
}

/// Takes the values that the library takes for `SLUBMALLOC_name`.
fn setting(name: &'static str) -> impl TypedValueParser<Value = OsString> {
    OsStringValueParser::new().try_map(move |value| {
        let (entry, mut reason) =
            ([b"SLUBMALLOC_", name.as_bytes(), b"=", value.as_bytes()].concat(), String::new());
        ensure!(!value.as_bytes().trim_ascii().is_empty(), "it is empty");
        ensure!(allocator::c::tools::accepts(&entry, &mut reason), reason);
        Ok(value)
    })
}

/// Makes a file's name absolute, so that children in other folders agree. A word such as `stderr`
/// stays.
fn file(name: OsString) -> Result<OsString> {
    if !allocator::c::tools::names_a_file(name.as_bytes()) {
        return Ok(name);
    }
    let folder = Path::new(&name).parent().filter(|folder| !folder.as_os_str().is_empty());
    if let Some(folder) = folder.filter(|folder| !folder.as_os_str().as_bytes().contains(&b'%')) {
        ensure!(folder.is_dir(), "there is no folder {}", folder.display());
    }
    ensure!(!Path::new(&name).is_dir(), "it is a folder");
    let here = std::env::current_dir()
        .context("the working folder has no name")?
        .into_os_string()
        .into_vec();
    let here = here.split(|&byte| byte == b'%').collect::<Vec<_>>().join(&b"%%"[..]);
    Ok(Path::new(&OsString::from_vec(here)).join(name).into())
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
    equivalents::mention();
    let variables = [
        ("LD_PRELOAD", Some(Preload::value(&library::find()?))),
        ("SLUBMALLOC_BACKEND", options.backend.map(OsString::from)),
        ("SLUBMALLOC_STATS", options.stats.map(OsString::from)),
        ("SLUBMALLOC_DEBUG", options.debug),
        ("SLUBMALLOC_GUARD", options.guard),
        ("SLUBMALLOC_LEAKS", options.leaks.then(|| "1".into())),
        ("SLUBMALLOC_PROFILE", options.profile),
        ("SLUBMALLOC_PROFILE_PEAK", options.profile_peak),
        ("SLUBMALLOC_LIMIT", options.limit),
        ("SLUBMALLOC_SIGNAL", options.signal),
        ("SLUBMALLOC_OUTPUT", options.output),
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
