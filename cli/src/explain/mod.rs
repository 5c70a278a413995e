//! `slubmalloc explain`.

mod pprof;
mod profile;
mod ranking;
mod report;
mod symbols;

use crate::output::{print, write_file};
use anyhow::{Context, Result, ensure};
use profile::Stack;
use ranking::Ranking;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use symbols::Modules;

/// Make a report or a heap profile readable
///
/// Gives each frame its C++ or Rust name, the functions inlined there, and its file and line. The
/// program and its libraries must be where they were; separate debug files are found as gdb finds
/// them.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  slubmalloc run --debug -- ./program 2>&1 | slubmalloc explain
  slubmalloc explain leaks.txt
  slubmalloc explain heap.prof --svg heap.svg
  slubmalloc explain --base monday.prof tuesday.prof --by thread
  slubmalloc explain --root /mnt/image heap.prof --pprof heap.pb.gz")]
pub struct Options {
    /// A report, a log that has reports in it, or a profile [default: the standard input]
    file: Option<PathBuf>,
    /// Show what has changed since this earlier profile
    #[arg(long, value_name = "EARLIER")]
    base: Option<PathBuf>,
    /// Find the program and its libraries under this folder, such as a container's root
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    #[command(flatten)]
    views: Views,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum By {
    Stack,
    Thread,
}

/// The ways to show a profile.
#[derive(clap::Args)]
pub struct Views {
    /// Draw the profile as a flame graph
    #[arg(long, value_name = "OUT")]
    svg: Option<PathBuf>,
    /// Write the profile with its symbols in pprof's format, which opens on any machine
    #[arg(long, value_name = "OUT")]
    pprof: Option<PathBuf>,
    /// Count all that was ever allocated, and not what was live
    #[arg(long)]
    allocated: bool,
    /// What to add up the profile by [default: stack]
    #[arg(long, ignore_case = true)]
    by: Option<By>,
}

impl Views {
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.svg.iter().chain(&self.pprof)
    }

    fn show(&self, stacks: Vec<Stack>, is_difference: bool) -> Result<()> {
        let stacks = profile::merged(stacks, true);
        if let Some(path) = &self.pprof {
            write_file(path, pprof::encode(&stacks, self.allocated)?)?;
        }
        let ranking =
            Ranking::new(stacks, self.allocated, is_difference, self.by == Some(By::Thread));
        print(ranking.text().as_bytes())?;
        self.svg.as_ref().map_or(Ok(()), |path| write_file(path, ranking.flame_graph()?))
    }
}

/// Shows the profile of a running process, whose files are under `root`.
pub fn show_live(text: &str, views: &Views, root: PathBuf) -> Result<()> {
    views.show(profile::parse(text, &mut Modules::under(root))?, false)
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

/// The text of a file or of the standard input, and a name for it.
fn read(file: Option<&Path>) -> Result<(String, String)> {
    let (name, mut bytes) =
        (file.map_or("the standard input".into(), |file| file.display().to_string()), Vec::new());
    let read = match file {
        Some(file) => std::fs::File::open(file).and_then(|mut file| file.read_to_end(&mut bytes)),
        None => std::io::stdin().read_to_end(&mut bytes),
    };
    read.with_context(|| format!("cannot read {name}"))?;
    Ok((decode(&bytes).replace("\r\n", "\n").replace('\r', "\n"), name))
}

fn is_profile(text: &str) -> bool {
    text.trim_start().starts_with(profile::HEADER)
}

fn stacks((text, name): &(String, String), modules: &mut Modules) -> Result<Vec<Stack>> {
    ensure!(
        is_profile(text),
        "--base, --by, --svg, --pprof and --allocated need a heap profile, and {name} is none"
    );
    profile::parse(text, modules).with_context(|| format!("cannot read {name}"))
}

pub fn explain(Options { file, base, root, views }: Options) -> Result<()> {
    let file = file.filter(|file| file.as_os_str() != "-");
    ensure!(
        file.is_some() || !std::io::stdin().is_terminal(),
        "name a file to explain, or pipe a report in"
    );
    let root = root.unwrap_or("/".into());
    ensure!(root.is_dir(), "there is no folder {}", root.display());
    let (input, mut modules) = (read(file.as_deref())?, Modules::under(root));
    let (text, name) = &input;
    if is_profile(text)
        || base.is_some()
        || views.files().next().is_some()
        || views.allocated
        || views.by.is_some()
    {
        let mut all = stacks(&input, &mut modules)?;
        if let Some(base) = &base {
            let negated =
                |stack: Stack| Stack { figures: stack.figures.map(|figure| -figure), ..stack };
            all.extend(stacks(&read(Some(base))?, &mut modules)?.into_iter().map(negated));
        }
        return views.show(all, base.is_some());
    }
    let explained = report::explain(text, &mut modules);
    // What a program has said is not lost for having no report in it.
    print(explained.as_deref().unwrap_or(if file.is_none() { text } else { "" }).as_bytes())?;
    explained
        .map(drop)
        .with_context(|| format!("there is no report or profile of slubmalloc's in {name}"))
}
