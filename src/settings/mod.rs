//! The environment, parsed once into plain values, and the modes that follow from it.

mod backends;
mod current;
mod limit;
mod live;
pub mod modes;
mod values;
mod variables;

pub use backends::{BACKENDS, Backend, MAX_MEDIUM, MAX_SMALL, Tier};
pub use current::{load, settings};
pub use limit::Charge;
pub use live::{KeptPath, LIVE, LIVE_NAMES, Live};
pub use values::duration;
pub use variables::{Format, HugePages, MAX_NODES, Numa, PREFIX, PurgeDelay, Settings, path};
