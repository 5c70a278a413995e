//! Requests to a process, and what else every version of the library lets us read.

use super::copies::Copies;
use super::memory::Memory;
use crate::output::printable;
use allocator::c::tools::{
    self, CONTROL_MAGIC, Control, Escaped, KeptPath, Live, PurgeDelay, Slot, Slots, TEXT_MAX, View,
};
use anyhow::{Context, Result, bail, ensure};
use std::fmt::Write;
use std::mem::offset_of;
use std::time::{Duration, Instant};

/// A process that has not taken a request in this time counts as making no calls.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// One that has taken it may need this long, as for a trim of a large heap.
const MOST_WORK: Duration = Duration::from_secs(60);
const MOST_REPLY: u64 = 256 << 20;

pub struct Mailbox<'a> {
    memory: &'a Memory,
    control: usize,
}

/// A request that has been sent.
pub struct Request<'a> {
    mailbox: &'a Mailbox<'a>,
    text: Vec<u8>,
    /// Its slot's address, and its id there.
    slot: usize,
    id: u64,
}

/// A word of the process's `Control`.
macro_rules! field {
    ($mailbox:expr, $name:ident) => {
        $mailbox.word($mailbox.control + offset_of!(Control, $name))? as usize
    };
}

impl<'a> Mailbox<'a> {
    pub(super) fn directory_at(memory: &Memory, control: usize) -> Option<usize> {
        Some(memory.word(control + offset_of!(Control, directory)).ok()? as usize)
    }

    pub(super) fn at(memory: &'a Memory, control: usize) -> Result<Mailbox<'a>> {
        let mailbox = Mailbox { memory, control };
        mailbox.check().map(|()| mailbox)
    }

    fn word(&self, address: usize) -> Result<u64> {
        self.memory
            .word(address)
            .ok()
            .with_context(|| format!("process {} has ended", self.memory.pid))
    }

    /// Fails if the process has become another program.
    fn check(&self) -> Result<()> {
        ensure!(self.word(self.control)? == CONTROL_MAGIC, "process {} has ended", self.memory.pid);
        Ok(())
    }

    fn write(&self, address: usize, bytes: &[u8]) -> Result<()> {
        self.check().and_then(|()| self.memory.write(address, bytes))
    }

    /// Makes each thread's next `free` leave the fast path.
    fn nudge(&self) -> Result<()> {
        const MOST_THREADS: usize = 1 << 16;
        let (mask, link_at, nudge_at, nudge) = (
            field!(self, link_mask),
            field!(self, link_at),
            field!(self, nudge_at),
            field!(self, nudge),
        );
        let mut link = field!(self, threads);
        for _ in 0..MOST_THREADS {
            let record @ 1.. = (self.word(link)? as usize & mask) << 3 else { break };
            self.write(record + nudge_at, &[nudge as u8])?;
            link = record + link_at;
        }
        Ok(())
    }

    /// Puts `text` in a free slot, and gives that and the request's id.
    fn post(&self, text: &[u8]) -> Result<(usize, u64)> {
        let (copies, first) = (Copies::of(self.memory), field!(self, slots));
        let slots: &Slots =
            (&copies as &dyn View).get(first).context("its mailbox cannot be read")?;
        let free: Vec<_> = (0..slots.len())
            .filter(|&index| slots[index].request(&mut [0; TEXT_MAX]).is_none())
            .collect();
        let index = fastrand::choice(free).with_context(|| {
            format!(
                "process {} makes no calls, and {} requests wait for it already; this one does not",
                self.memory.pid,
                slots.len()
            )
        })?;
        // The low half tells apart commands that do this at once.
        let latest = slots.iter().map(|slot| slot.id.get() >> 32).max().unwrap_or(0);
        let (id, slot) =
            ((latest + 1) << 32 | u64::from(fastrand::u32(..)), first + index * size_of::<Slot>());
        let header = [id, tools::check(id, text), text.len() as u64].map(u64::to_ne_bytes);
        self.write(slot, &[header.as_flattened(), text].concat())?;
        self.write(field!(self, bell), &[1])?;
        self.nudge().map(|()| (slot, id))
    }

    pub fn send(&'a self, words: &[&[u8]]) -> Result<Request<'a>> {
        let pid = self.memory.pid;
        ensure!(
            field!(self, is_passive) == 0,
            "process {pid} has the glibc backend, which takes no requests"
        );
        let text: Vec<_> = words.iter().flat_map(|word| word.iter().copied().chain([0])).collect();
        ensure!(
            text.len() <= TEXT_MAX,
            "a request may have {TEXT_MAX} bytes, and this one has {}",
            text.len()
        );
        let (slot, id) = self.post(&text)?;
        Ok(Request { mailbox: self, text, slot, id })
    }

    pub fn is_sampling(&self) -> Result<bool> {
        Ok(self.word(field!(self, sampling))? != 0)
    }

    /// The settings that can change, as the environment would have them.
    pub fn settings(&self) -> Result<String> {
        let copies = Copies::of(self.memory);
        let view: &dyn View = &copies;
        let live: &Live = view.get(field!(self, live)).context("its settings cannot be read")?;
        let size = |bytes: usize| match ["G", "M", "k"]
            .iter()
            .zip([30, 20, 10])
            .find(|unit| bytes.trailing_zeros() >= unit.1)
        {
            _ if bytes == 0 => "none".into(),
            Some((unit, shift)) => format!("{}{unit}", bytes >> shift),
            None => bytes.to_string(),
        };
        let delay = match PurgeDelay::from_word(live.purge_delay.get()) {
            PurgeDelay::Auto => "auto".into(),
            PurgeDelay::Never => "never".into(),
            PurgeDelay::After(0) => "0".into(),
            PurgeDelay::After(ms) if ms.is_multiple_of(1000) => format!("{}s", ms / 1000),
            PurgeDelay::After(ms) => format!("{ms}ms"),
        };
        let path = view.get::<KeptPath>(live.profile.address()).and_then(KeptPath::pattern).map_or(
            "none".into(),
            |path| {
                let slash = if path.directory.is_empty() { "" } else { "/" };
                printable(&format!(
                    "{}{slash}{}",
                    String::from_utf8_lossy(path.directory),
                    String::from_utf8_lossy(path.name)
                ))
            },
        );
        let values = [
            ("PURGE_DELAY", delay),
            ("LIMIT", size(live.limit.get())),
            ("SOFT_LIMIT", size(live.soft_limit.get())),
            ("GUARD", live.guard.get().to_string()),
            ("PROFILE", path),
            ("PROFILE_INTERVAL", size(live.profile_interval.get())),
        ];
        let mut text: String =
            values.map(|(name, value)| format!("SLUBMALLOC_{name}={value}\n")).concat();
        text += if self.is_sampling()? { "# sampling is on\n" } else { "# sampling is off\n" };
        text += if live.is_pressed.get() != 0 {
            "# it is above the soft limit, and caches nothing\n"
        } else {
            ""
        };
        Ok(text)
    }

    /// The profile of the sampled blocks. `name` knows threads by their ids, and paths lose `prefix`.
    pub fn profile(&self, name: impl Fn(u32) -> Option<String>, prefix: &str) -> Result<String> {
        let (copies, mut text) = (Copies::unhurried(self.memory), String::new());
        let maps =
            |out: &mut String| *out += &self.memory.maps().replace(&format!(" {prefix}/"), " /");
        let name = |out: &mut dyn Write, id: u32| {
            write!(out, "{}", Escaped(name(id).unwrap_or(format!("thread {id}")).as_bytes()))
        };
        tools::write_profile(&mut text, (&copies, field!(self, samples)), maps, &name)?;
        self.check()?;
        ensure!(!copies.is_astray(), "its samples make no sense; its heap may be corrupt");
        Ok(text)
    }
}

impl Request<'_> {
    fn field(&self, offset: usize) -> Result<u64> {
        self.mailbox.word(self.slot + offset)
    }

    /// Whether another command has taken the slot.
    fn is_lost(&self) -> Result<bool> {
        let is_mine = self.field(offset_of!(Slot, id))? == self.id;
        Ok(!is_mine || self.field(offset_of!(Slot, check))? != tools::check(self.id, &self.text))
    }

    /// The answer, if it has come. A refusal is an error.
    pub fn answer(&mut self) -> Result<Option<String>> {
        let mut answer = None;
        if self.field(offset_of!(Slot, done))? == self.id {
            let mut bytes =
                vec![0; self.field(offset_of!(Slot, reply_len))?.min(MOST_REPLY) as usize];
            let read =
                self.mailbox.memory.read(self.field(offset_of!(Slot, reply))? as usize, &mut bytes);
            answer = read.ok().map(|()| String::from_utf8_lossy(&bytes).into_owned());
        }
        let is_refused = self.field(offset_of!(Slot, is_refused))? != 0;
        if self.is_lost()? {
            (self.slot, self.id) = self.mailbox.post(&self.text)?;
            return Ok(None);
        }
        match answer {
            Some(why) if is_refused => {
                bail!("process {} refuses: {}", self.mailbox.memory.pid, printable(&why))
            }
            answer => Ok(answer),
        }
    }

    /// `None` if the process has not taken it within `patience`. It then still stands.
    pub fn wait(&mut self, patience: Duration) -> Result<Option<String>> {
        let (start, mailbox) = (Instant::now(), self.mailbox);
        for round in 1.. {
            let mut bell = [0];
            _ = mailbox.memory.read(field!(mailbox, bell), &mut bell);
            match self.answer()? {
                None if start.elapsed() < if bell == [0] { MOST_WORK } else { patience } => {}
                answer => return Ok(answer),
            }
            // The thread that heard it may have found another at work.
            if round % 20 == 0 {
                mailbox.nudge()?;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(None)
    }

    /// The process may be carrying it out just now, all the same.
    pub fn withdraw(self) -> Result<()> {
        if self.is_lost()? {
            Ok(())
        } else {
            self.mailbox.write(self.slot + offset_of!(Slot, check), &[0; 8])
        }
    }
}
