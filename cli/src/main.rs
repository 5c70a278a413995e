//! The `slubmalloc` command.

mod compare;
mod equivalents;
mod explain;
mod library;
mod output;
mod profile;
mod program;
mod remote;
mod run;
mod set;
mod summary;
mod top;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

/// Run a program on slubmalloc, the Linux kernel's allocators as a malloc
#[derive(Parser)]
#[command(
    name = "slubmalloc",
    version,
    after_help = "Examples:
  slubmalloc run -- python3 script.py
  slubmalloc run --backend slob --stats -- sqlite3 data.db .dump
  slubmalloc compare -- jq . large.json
  slubmalloc top $(pidof server)
  slubmalloc profile $(pidof server) --seconds 30
  LD_PRELOAD=$(slubmalloc path) ./server"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Options),
    Compare(compare::Options),
    Top(top::Options),
    Profile(profile::Options),
    Explain(explain::Options),
    Set(set::Options),
    Trim(set::TrimOptions),
    /// Print the library's path, for LD_PRELOAD in a systemd unit or a Dockerfile
    Path,
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(slubmalloc completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    #[command(after_help = "Example:\n  slubmalloc man | man -l -")]
    Man {
        /// Write a page for each subcommand to this folder instead
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
}

fn dispatch(command: Command) -> Result<()> {
    let mut text = Vec::new();
    match command {
        Command::Run(options) => match run::run(options)? {},
        Command::Compare(options) => return compare::compare(options),
        Command::Top(options) => return top::top(options),
        Command::Profile(options) => return profile::profile(options),
        Command::Set(options) => return set::set(options),
        Command::Trim(options) => return set::trim(options),
        Command::Explain(options) => return explain::explain(options),
        Command::Path => text.extend([library::find()?.as_os_str().as_bytes(), b"\n"].concat()),
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Arguments::command(), "slubmalloc", &mut text)
        }
        Command::Man { out: Some(folder) } => {
            clap_mangen::generate_to(Arguments::command(), &folder)
                .with_context(|| format!("cannot write to {}", folder.display()))?
        }
        Command::Man { out: None } => {
            clap_mangen::Man::new(Arguments::command()).render(&mut text)?
        }
    }
    output::print(&text)
}

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    let is_run = matches!(command, Command::Run(_));
    let Err(error) = dispatch(command) else { return ExitCode::SUCCESS };
    eprintln!("slubmalloc: {error:#}");
    // As `env` does, so that these differ from most programs' own statuses.
    ExitCode::from(match error.downcast_ref::<program::Unrunnable>() {
        Some(unrunnable) => unrunnable.status(),
        None if is_run => 125,
        None if error.is::<set::StillStands>() => 3,
        None => 1,
    })
}
