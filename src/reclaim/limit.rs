//! A limit that learns from refaults. Pure.

/// Evicted bytes are forgotten this long after they were last in use. No limit could keep them for
/// longer.
pub const MEMORY_MS: u64 = 4000;

/// How far a limit has been raised, and its *ghosts*: the bytes that it has lately evicted.
#[derive(Clone, Copy)]
pub struct Limit {
    raised: usize,
    ghosts: usize,
    /// When those were last in use, on average.
    used_at: u64,
}

impl Limit {
    pub const LEAST: Limit = Limit { raised: 0, ghosts: 0, used_at: 0 };

    pub fn raised(&self) -> usize {
        self.raised
    }

    pub fn ghosts(&self) -> usize {
        self.ghosts
    }

    pub fn age_of_ghosts(&self, now: u64) -> u64 {
        now.saturating_sub(self.used_at)
    }

    /// Notes that it has evicted `bytes` that were last in use at `used_at`.
    pub fn evicted(&mut self, bytes: usize, used_at: u64) {
        let weighed = |time: u64, bytes: usize| u128::from(time) * bytes as u128;
        let sum = weighed(self.used_at, self.ghosts) + weighed(used_at, bytes);
        self.ghosts = self.ghosts.saturating_add(bytes);
        self.used_at = sum.checked_div(self.ghosts as u128).unwrap_or(0) as u64;
    }

    /// Notes that `bytes` were missed. As many as find ghosts are refaults, and raise it by
    /// `halves` halves of themselves. Says how many those are.
    pub fn missed(&mut self, bytes: usize, halves: usize) -> usize {
        let refaults = bytes.min(self.ghosts);
        self.ghosts -= refaults;
        self.raised = self.raised.saturating_add(refaults * halves / 2);
        refaults
    }

    pub fn lower_by(&mut self, bytes: usize) {
        self.raised = self.raised.saturating_sub(bytes);
    }

    pub fn lower_to(&mut self, most: usize) {
        self.raised = self.raised.min(most);
    }

    /// Forgets the ghosts if they are old, and says how many bytes they were.
    pub fn forget_if_old(&mut self, now: u64) -> usize {
        if self.age_of_ghosts(now) > MEMORY_MS { core::mem::take(&mut self.ghosts) } else { 0 }
    }
}
