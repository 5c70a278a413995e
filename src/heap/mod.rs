//! The one route from a request to a tier, and from an address back; and the object caches.

mod cache;
pub mod foreign;
mod inside;
mod request;
mod route;
mod start;
mod tier;

pub use cache::{Backing, CACHES, Hook, ObjectCache};
#[cfg(any(test, feature = "unstable-internals"))]
pub use inside::validate;
pub use inside::{freeing, inside, trim, trim_heap};
pub use request::Request;
pub use route::{
    MAPPED_FROM, alloc, alloc_cached, alloc_uncached, free, free_cached, free_uncached, in_call,
    is_small, look_after_free, resize, rounded_size, run_of, usable_size,
};
pub use start::{node, started};
pub use tier::front;
