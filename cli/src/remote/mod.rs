//! A running process that is on slubmalloc.
//!
//! Its statistics are read straight from its memory if its library is of this build, which works
//! whatever it is doing. Any other build from the one with a mailbox on is asked for them.

mod copies;
mod mailbox;
mod memory;
mod threads;

pub use mailbox::{Mailbox, PATIENCE, Request};
pub use threads::{Task, tasks};

use allocator::Format;
use allocator::c::tools::{self, CONTROL_MAGIC, FINGERPRINT, MAGIC};
use anyhow::{Context, Result, bail, ensure};
use copies::Copies;
use memory::Memory;
use serde_json::Value;

/// This command has the allocator in it only to read others, so it must not act on the settings.
#[used]
#[unsafe(link_section = ".init_array.00200")]
static BEFORE_THE_ALLOCATOR: extern "C" fn() = {
    extern "C" fn stay_dormant() {
        tools::stay_dormant();
    }
    stay_dormant
};

pub struct Target {
    memory: Memory,
    /// The address of a signpost, and of the statistics' directory if that is of this build.
    signpost: usize,
    directory: Option<usize>,
    control: Option<usize>,
}

impl Target {
    pub fn open(pid: u32) -> Result<Target> {
        let memory = Memory::open(pid)?;
        let signposts = memory.signposts()?;
        let with = |magic: u64| signposts.iter().filter(move |post| post.1 == magic);
        let control_of = |directory: usize| {
            with(CONTROL_MAGIC)
                .map(|post| post.0)
                .find(|&at| Mailbox::directory_at(&memory, at) == Some(directory))
        };
        // A program that links the crate, and has the library preloaded too, has two. The larger counts.
        let mapped = |directory: usize| {
            let line = read_directly(&memory, directory, Some(Format::Json))?;
            serde_json::from_str::<Value>(&line).ok()?["bytes"]["mapped"].as_u64()
        };
        let has_several = with(MAGIC).count() > 1;
        let size = |post: &&(usize, u64, u64)| {
            (has_several && post.2 == FINGERPRINT).then(|| mapped(post.0))
        };
        let Some(&(signpost, _, fingerprint)) = with(MAGIC).max_by_key(size) else {
            ensure!(!memory.maps().contains("/libslubmalloc.so"), too_old(pid));
            bail!("process {pid} does not run on slubmalloc");
        };
        let (directory, control) =
            ((fingerprint == FINGERPRINT).then_some(signpost), control_of(signpost));
        ensure!(directory.or(control).is_some(), too_old(pid));
        Ok(Target { memory, signpost, directory, control })
    }

    pub fn pid(&self) -> u32 {
        self.memory.pid
    }

    /// Its file system's root, as a path for us.
    pub fn root(&self) -> String {
        self.memory.folder.clone() + "root"
    }

    /// Whether it has exited, or has become another program.
    pub fn has_ended(&self) -> bool {
        self.memory.word(self.signpost).ok() != Some(MAGIC)
    }

    pub fn mailbox(&self) -> Result<Mailbox<'_>> {
        Mailbox::at(&self.memory, self.control.with_context(|| too_old(self.pid()))?)
    }

    /// Its statistics or, without a format, its threads as JSON.
    pub fn report(&self, format: Option<Format>) -> Result<String> {
        let report = match self.directory {
            Some(directory) => read_directly(&self.memory, directory, format).with_context(|| {
                format!(
                    "the allocator's records in process {} make no sense; its heap may be corrupt",
                    self.pid()
                )
            }),
            None => self.ask_for(format),
        };
        ensure!(!self.has_ended(), "process {} has ended", self.pid());
        report
    }

    fn ask_for(&self, format: Option<Format>) -> Result<String> {
        let what = format
            .map_or("threads", |format| if format == Format::Json { "json" } else { "prometheus" });
        let mailbox = self.mailbox()?;
        let mut request = mailbox.send(&["report".as_bytes(), what.as_bytes()])?;
        if let Some(report) = request.wait(PATIENCE)? {
            return Ok(report);
        }
        request.withdraw()?;
        bail!(
            "process {} runs on another version of slubmalloc, which reports only while it makes calls, and it \
             makes none; the command that came with its library can read it at any time",
            self.pid()
        )
    }

    /// The same, parsed.
    pub fn read(&self, format: Option<Format>) -> Result<Value> {
        serde_json::from_str(&self.report(format)?).context("its statistics make no sense")
    }
}

fn too_old(pid: u32) -> String {
    format!(
        "process {pid} runs on another version of slubmalloc, from before running processes could be profiled or \
         changed; the command that came with its library may have a top for it"
    )
}

fn read_directly(memory: &Memory, directory: usize, format: Option<Format>) -> Option<String> {
    let (view, mut text) = (Copies::of(memory), String::new());
    tools::write_statistics(&mut text, &view, directory, format).ok()?;
    (!view.is_astray()).then_some(text)
}
