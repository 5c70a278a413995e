//! What the holders of free memory share with the reclaimer. A holder counts what it has and gives
//! up what it is told to; none has a policy of its own.

mod allowance;
mod free_pages;
mod loans;
mod scan;

pub use allowance::{Allowance, Need};
pub use free_pages::FreePages;
pub use loans::{BUDGET, Budget, FIRM_LENDABLE, MAX_LENDABLE, MIN_LENDABLE};
pub use scan::{InHugePage, Scan, Shrinker};
