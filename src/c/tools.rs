//! What the `slubmalloc` command needs of the crate.

pub use crate::control::mailbox::{CONTROL_MAGIC, Control, Slot, Slots, TEXT_MAX, check};
pub use crate::entry::stay_dormant;
pub use crate::inspect::directory::{FINGERPRINT, MAGIC};
pub use crate::inspect::profile_file::write_text as write_profile;
pub use crate::os::text::Escaped;
pub use crate::os::view::View;
pub use crate::settings::{KeptPath, Live, PurgeDelay, duration};

use crate::inspect::{report, stats::Snapshot};
use crate::settings::{Format, Settings};
use core::fmt::{Error, Result, Write};

/// Writes the statistics of the process in `view`, whose directory is at `directory`. Without a format,
/// it is the list of threads.
pub fn write_statistics(
    out: &mut dyn Write,
    view: &dyn View,
    directory: usize,
    format: Option<Format>,
) -> Result {
    let now =
        view.get(directory).and_then(|directory| Snapshot::of(view, directory)).ok_or(Error)?;
    match format {
        Some(format) => report::write_snapshot(out, &now, format),
        None => report::threads(out, &now),
    }
}

/// Whether a running process would take the `NAME=value` in `entry`. If not, writes the reason.
pub fn can_change(entry: &[u8], reason: &mut dyn Write) -> bool {
    crate::control::check_change(&mut { Settings::DEFAULT }, entry, reason).is_ok()
}

/// Whether the library would take the `NAME=value` in `entry`. If not, writes the reason.
pub fn accepts(entry: &[u8], reason: &mut dyn Write) -> bool {
    let mut settings = Settings::DEFAULT;
    settings.apply(entry).inspect_err(|complaint| _ = complaint.write_reason(reason)).is_ok()
}

/// Whether `value` is the name of a file to a setting that takes one, and not a word such as
/// `none`.
pub fn names_a_file(value: &[u8]) -> bool {
    crate::settings::path(value).flatten().is_some()
}
