//! One small implementation of [`Serve`] for each tier. A backend is a choice of these, in the
//! table in `settings/backends.rs`.

mod genalloc;
mod page;
mod serve;
mod slab;
mod slob;
mod slub;

pub use genalloc::Genalloc;
pub use page::Page;
pub use serve::Serve;
pub use slab::Slab;
pub use slob::Slob;
pub use slub::Slub;

/// Evaluates `body` with `T` as the implementation of `tier`. Each copy is compiled for its tier.
macro_rules! with_tier {
    ($tier:expr, $T:ident => $body:expr) => {
        $crate::heap::tier::with_tier!($tier, $T => $body, Slub Slob Page Slab Genalloc)
    };
    ($tier:expr, $T:ident => $body:expr, $($name:ident)*) => {
        match $tier {$(
            $crate::settings::Tier::$name => {
                type $T = $crate::heap::tier::$name;
                $body
            }
        )*}
    };
}
pub(super) use with_tier;
