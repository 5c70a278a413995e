//! `slubmalloc explain`.

mod profile;
mod report;
mod symbols;

use crate::output::print;
use anyhow::{Context, Result, ensure};
use profile::Profile;
use std::io::{IsTerminal, Read};
use std::path::PathBuf;

/// Make a report or a heap profile readable
///
/// Gives each frame its C++ or Rust name, the functions inlined there, and its file and line. The
/// program and its libraries must be where they were; separate debug files are found as gdb finds
/// them.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc run --debug -- ./program 2>&1 | slubmalloc explain
  slubmalloc explain leaks.txt
  slubmalloc explain heap.prof --svg heap.svg")]
pub struct Options {
    /// A report, a log that has reports in it, or a profile [default: the standard input]
    file: Option<PathBuf>,
    /// Draw a profile as a flame graph
    #[arg(long, value_name = "OUT")]
    svg: Option<PathBuf>,
    /// Count all that a profile's program ever allocated, and not what was live
    #[arg(long)]
    allocated: bool,
}

/// Editors and Windows shells save text with a byte order mark, or as UTF-16.
fn decode(bytes: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

pub fn explain(options: Options) -> Result<()> {
    let (file, mut bytes) = (options.file.filter(|file| file.as_os_str() != "-"), Vec::new());
    let name = file.as_ref().map_or("the standard input".into(), |file| file.display().to_string());
    ensure!(
        file.is_some() || !std::io::stdin().is_terminal(),
        "name a file to explain, or pipe a report in"
    );
    let read = match &file {
        Some(file) => std::fs::File::open(file).and_then(|mut file| file.read_to_end(&mut bytes)),
        None => std::io::stdin().read_to_end(&mut bytes),
    };
    read.with_context(|| format!("cannot read {name}"))?;
    let text = decode(&bytes).replace("\r\n", "\n").replace('\r', "\n");
    if !text.trim_start().starts_with(profile::HEADER) {
        ensure!(
            options.svg.is_none() && !options.allocated,
            "--svg and --allocated need a heap profile, and {name} is none"
        );
        let explained = report::explain(&text);
        // What a program has said is not lost for having no report in it.
        print(explained.as_deref().unwrap_or(if file.is_none() { &text } else { "" }).as_bytes())?;
        return explained
            .map(drop)
            .with_context(|| format!("there is no report or profile of slubmalloc's in {name}"));
    }
    let profile =
        Profile::parse(&text, options.allocated).with_context(|| format!("cannot read {name}"))?;
    print(profile.largest_stacks().as_bytes())?;
    if let Some(path) = options.svg {
        std::fs::write(&path, profile.flame_graph()?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
