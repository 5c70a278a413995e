//! What the command of any later version relies on. Fields are only added, at the end.

use crate::inspect::directory::{DIRECTORY, Place};
use crate::inspect::samples;
use crate::os::plain::{Plain, Zeroed, zeroed_struct};
use crate::os::stack;
use crate::reclaim::errands::ERRANDS;
use crate::settings::LIVE;
use crate::slub::NUDGE;
use crate::thread::{THREADS, Thread};
use core::mem::offset_of;

/// What a [`Control`] starts with.
pub const CONTROL_MAGIC: u64 = u64::from_le_bytes(*b"slub-ctl");

/// The command finds it among a process's variables, by its first two words.
#[repr(C, align(64))]
pub struct Control {
    magic: u64,
    own: Place,
    /// The size of this structure, which says which fields there are.
    pub len: usize,
    /// Only a command of the same build can read the statistics from there.
    pub directory: Place,
    pub slots: Place,
    /// A byte to set to 1 once a request is in its slot.
    pub bell: Place,
    pub live: Place,
    pub samples: Place,
    /// A word that is not zero while blocks are sampled.
    pub sampling: Place,
    /// The first link in the list of threads' records. A link, with only the bits of `link_mask`, is an
    /// address over 8. A record has the next at `link_at`.
    pub threads: Place,
    pub link_mask: u64,
    pub link_at: usize,
    /// To nudge a thread, write the byte `nudge` at this offset in its record.
    pub nudge_at: usize,
    pub nudge: usize,
    /// Not zero if libc serves the calls, so that no thread looks at the clock.
    pub is_passive: Plain<usize>,
}

// SAFETY: integers, and addresses that are never followed without a view.
unsafe impl Zeroed for Control {}

pub const TEXT_MAX: usize = 1000;

zeroed_struct! {
    /// The command writes the first four fields, and the library the rest. Two commands may write at
    /// once, so a request counts only if its check holds.
    #[repr(C)]
    pub struct Slot {
        // Requests that wait together are carried out in the order of their ids.
        pub id: Plain<u64>,
        pub check: Plain<u64>,
        // Words, each with a NUL after it.
        pub len: Plain<usize>,
        pub text: [Plain<u8>; TEXT_MAX],
        // The id of the request that the following are the answer to.
        pub done: Plain<u64>,
        pub is_refused: Plain<usize>,
        // The answer's text, or the reason for the refusal.
        pub reply: Plain<usize>,
        pub reply_len: Plain<usize>,
        pub(super) reply_room: Plain<usize>,
    }
}

const _: () = assert!(offset_of!(Slot, done) == 1024 && size_of::<Slot>() == 1064);

pub type Slots = [Slot; 8];

pub(super) static SLOTS: Slots = Zeroed::ZERO;

pub(super) static CONTROL: Control = Control {
    magic: CONTROL_MAGIC,
    own: Place::of(&raw const CONTROL),
    len: size_of::<Control>(),
    directory: Place::of(&DIRECTORY),
    slots: Place::of(&SLOTS),
    bell: Place::of(&ERRANDS.bell),
    live: Place::of(&LIVE),
    samples: Place::of(&samples::FIRST),
    sampling: Place::of(&super::sampling::WISHES),
    threads: Place::of(&THREADS),
    link_mask: stack::ADDRESS,
    link_at: Thread::LINK_AT,
    nudge_at: Thread::NUDGE_AT,
    nudge: NUDGE.1 as usize,
    is_passive: Plain::zero(),
};

/// FNV-1a.
pub fn check(id: u64, text: &[u8]) -> u64 {
    let mix = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    id.to_le_bytes().iter().chain(text).fold(0xcbf2_9ce4_8422_2325, mix)
}

impl Slot {
    /// The id and a copy of the request that waits here, if one does.
    pub fn request<'a>(&self, copy: &'a mut [u8; TEXT_MAX]) -> Option<(u64, &'a [u8])> {
        let id = Some(self.id.get()).filter(|&id| id != self.done.get())?;
        let text = copy.get_mut(..self.len.get())?;
        text.iter_mut().zip(&self.text).for_each(|(to, from)| *to = from.get());
        (check(id, text) == self.check.get()).then_some((id, text))
    }
}
