//! The one place that decides what free memory is kept, and for how long.
//!
//! Free memory flows one way, and the reclaimer opens each step:
//!
//! ```text
//! threads' caches ─► depots, SLAB's free slabs ─► slabs and spans ─► free pages ─► the system
//!                                                      └─ pages inside them ──────────►┘
//! ```
//!
//! `policy` is pure: times and counts go in, and amounts come out. `reclaimer` feeds it from the
//! calls that the program makes, and carries out its orders through `threads` and the holders'
//! shrinkers. `trim` does the same all at once.

pub mod background;
mod policy;
mod reclaimer;
mod shrinkers;
mod threads;
mod trim;

pub use reclaimer::{
    RECLAIMER, Reclaimer, after_call, catch_up, on_growth, purge_delay, set_purge_delay,
    set_threshold, set_up,
};
pub use threads::empty_others;
pub use trim::{release_address_space, trim};
