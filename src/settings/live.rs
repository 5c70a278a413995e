//! The settings that can change while the process runs. They start as the environment has them.

use super::variables::{PurgeDelay, Settings};
use crate::os::output::{PATH_MAX, Pattern};
use crate::os::plain::{Link, Plain, Zeroed, zeroed_struct};
use crate::os::sys;

/// Their names, without the prefix.
pub const LIVE_NAMES: [&str; 6] =
    ["PURGE_DELAY", "LIMIT", "SOFT_LIMIT", "GUARD", "PROFILE", "PROFILE_INTERVAL"];

zeroed_struct! {
    /// The command of any later version reads it: fields are only added, at the end. Zero is none.
    #[repr(C)]
    pub struct Live {
        // As the user or the program has chosen it.
        pub purge_delay: Plain<u64>,
        pub limit: Plain<usize>,
        pub soft_limit: Plain<usize>,
        pub guard: Plain<usize>,
        pub profile_interval: Plain<usize>,
        pub profile: Link<KeptPath>,
        // Not zero while the soft limit is passed.
        pub is_pressed: Plain<usize>,
    }
}

/// A pattern that lasts: the lengths of its directory and its name, and then both.
#[repr(C)]
pub struct KeptPath {
    lens: [usize; 2],
    bytes: [u8; 2 * PATH_MAX],
}

pub static LIVE: Live = Zeroed::ZERO;

// SAFETY: integers, which nothing writes once it is known.
unsafe impl crate::os::view::Viewable for KeptPath {}

impl KeptPath {
    pub fn pattern(&self) -> Option<Pattern<'_>> {
        let (directory, rest) = self.bytes.split_at_checked(self.lens[0])?;
        Some(Pattern { directory, name: rest.get(..self.lens[1])? })
    }

    /// `None` if there is no memory.
    pub fn of(path: Pattern) -> Option<&'static KeptPath> {
        /// A path is never unmapped, so one that is switched off and on again is kept only once.
        static LAST: Link<KeptPath> = Zeroed::ZERO;
        let same = LAST.get().filter(|kept| kept.pattern() == Some(path));
        same.or_else(|| KeptPath::map(path)).inspect(|&kept| LAST.set(Some(kept)))
    }

    fn map(Pattern { directory, name }: Pattern) -> Option<&'static KeptPath> {
        // SAFETY: the mapping is fresh and never unmapped, and zeroes are valid.
        let kept = unsafe { &mut *(sys::map(0, size_of::<KeptPath>())? as *mut KeptPath) };
        kept.lens = [directory.len(), name.len()];
        kept.bytes.iter_mut().zip(directory.iter().chain(name)).for_each(|(to, from)| *to = *from);
        Some(kept)
    }
}

impl Live {
    pub(super) fn start(&self, settings: &Settings) {
        self.purge_delay.set(settings.purge_delay.to_word());
        self.limit.set(settings.limit.bytes());
        self.soft_limit.set(settings.soft_limit.bytes());
        self.guard.set(settings.guard);
        self.profile_interval.set(settings.profile_interval);
        self.profile.set(settings.profile.and_then(KeptPath::of));
    }

    /// The delay that is in force.
    pub fn delay(&self) -> PurgeDelay {
        if self.is_pressed.get() != 0 {
            PurgeDelay::After(0)
        } else {
            PurgeDelay::from_word(self.purge_delay.get())
        }
    }

    #[inline(always)]
    pub fn has_limit(&self) -> bool {
        self.limit.get() != 0
    }

    pub fn profile_path(&self) -> Option<Pattern<'static>> {
        self.profile.get()?.pattern()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_path_is_kept_once() {
        let keep = |name| KeptPath::of(Pattern { directory: b"/tmp/", name }).unwrap();
        let first = keep(b"a");
        assert!(core::ptr::eq(first, keep(b"a")));
        assert_eq!(keep(b"b").pattern().unwrap().name, b"b");
        assert_eq!(first.pattern().unwrap().name, b"a");
    }
}
