//! The table of backends. A backend names the tier for small requests and the one for medium
//! requests; the page allocator serves the rest. `heap/tier/` has the implementation of each tier.

/// The largest request that SLUB or SLAB can take, and the largest that SLOB or genalloc can.
pub const MAX_SMALL: usize = 32 << 10;
pub const MAX_MEDIUM: usize = 128 << 10;

/// An algorithm that serves blocks.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(u8)]
pub enum Tier {
    Slub,
    Slob,
    Page,
    Slab,
    Genalloc,
}

impl Tier {
    /// By their numbers.
    pub const ALL: [Tier; 5] = [Tier::Slub, Tier::Slob, Tier::Page, Tier::Slab, Tier::Genalloc];
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Backend {
    pub name: &'static str,
    /// Each tier, and the largest request that it serves; 0 for none.
    pub small: (Tier, usize),
    pub medium: (Tier, usize),
    /// `SMALL_MAX` and `MEDIUM_MAX` replace those sizes.
    pub tunable: bool,
    /// Footprint comes before speed: small magazines, no depots and no huge pages.
    pub lean: bool,
    /// Every request goes to libc instead.
    pub libc: bool,
    /// Blocks are checked as they come and go.
    pub hardened: bool,
}

const PAGES_ONLY: Backend = Backend {
    name: "page",
    small: (Tier::Slub, 0),
    medium: (Tier::Slob, 0),
    tunable: false,
    lean: false,
    libc: false,
    hardened: false,
};

const HYBRID: Backend = Backend {
    name: "hybrid",
    small: (Tier::Slub, 1024),
    medium: (Tier::Slob, 32 << 10),
    tunable: true,
    ..PAGES_ONLY
};

/// The first is the default.
pub const BACKENDS: [Backend; 8] = [
    HYBRID,
    Backend { name: "slub", small: (Tier::Slub, MAX_SMALL), ..PAGES_ONLY },
    Backend { name: "slob", medium: (Tier::Slob, 32 << 10), lean: true, ..PAGES_ONLY },
    Backend { name: "slab", small: (Tier::Slab, MAX_SMALL), ..PAGES_ONLY },
    Backend { name: "genalloc", medium: (Tier::Genalloc, 32 << 10), ..PAGES_ONLY },
    PAGES_ONLY,
    Backend { name: "hardened", small: (Tier::Slub, MAX_SMALL), hardened: true, ..PAGES_ONLY },
    Backend { name: "glibc", libc: true, ..HYBRID },
];
