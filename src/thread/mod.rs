//! A thread's record and its life, the mark that says it is inside the allocator, `fork`, and the
//! reserve that serves a call which cannot enter.

mod bounds;
mod fast;
mod fork;
pub mod gate;
mod life;
mod local;
mod pace;
mod parts;
mod reach;
mod record;
pub mod reserve;
pub mod roll;
mod totals;

pub use fast::FastPaths;
pub use fork::handle_forks;
pub use life::{
    Inside, attached, enter, enter_soon, is_exit_noticed, set_up, try_enter, with_record,
    without_handlers,
};
pub use local::{current, for_counting, for_free, for_malloc};
pub use reach::Reason;
pub use record::{RELEASE_WITHHELD, THREADS, Thread};
pub use totals::totals;
