//! The implementations of [`Serve`]: one for each tier with size classes, and one front end for the
//! others. A backend is a choice of tiers, in the table in `settings/backends.rs`.

pub mod front;
mod serve;
mod slab;
mod slub;

pub use front::Front;
pub use serve::Serve;
pub use slab::Slab;
pub use slub::Slub;

/// Evaluates `body` with `server` as the implementation of `tier`. Each copy is compiled for its
/// implementation.
macro_rules! with_tier {
    ($tier:expr, $server:ident => $body:expr) => {
        match $tier {
            $crate::settings::Tier::Slub => {
                let $server = $crate::heap::tier::Slub;
                $body
            }
            $crate::settings::Tier::Slab => {
                let $server = $crate::heap::tier::Slab;
                $body
            }
            tier => {
                let $server = $crate::heap::tier::Front(tier);
                $body
            }
        }
    };
}
pub(super) use with_tier;
