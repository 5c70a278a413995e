//! The one place that decides what free memory is kept, and for how long.
//!
//! Free memory flows one way, and the reclaimer opens each step:
//!
//! ```text
//! threads' caches ─► depots, SLAB's free slabs ─► slabs and spans ─► free pages ─► the system
//!                                                      └─ pages inside them ──────────►┘
//! ```
//!
//! `policy` is pure: times and counts go in, and terms come out. Three callers keep to them:
//!
//! | the work of | is called for by | and is done by | for as long as |
//! |---|---|---|---|
//! | `direct` | the pages that a thread has taken or freed | that thread | is in proportion to those |
//! | `work`, `aging` | time, and others' growth | any thread, or the background thread | one `Slice` a call |
//! | `trim` | the program, or a limit | the caller | it takes |

mod aging;
pub mod background;
mod call;
mod direct;
pub mod errands;
mod limit;
mod pages;
mod policy;
mod shrinkers;
mod slice;
mod terms;
mod threads;
mod time;
mod trim;
mod work;

pub use call::{after_call, catch_up};
pub use terms::{
    RECLAIMER, Reclaimer, on_growth, purge_delay, set_pressed, set_purge_delay, set_threshold,
    set_up,
};
pub use trim::{empty_others, retry, trim, trim_heap};
