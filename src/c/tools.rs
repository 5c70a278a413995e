//! What the `slubmalloc` command needs of the crate.

pub use crate::entry::stay_dormant;
pub use crate::inspect::directory::{FINGERPRINT, MAGIC};
pub use crate::os::view::View;

use crate::inspect::{report, stats::Snapshot};
use crate::settings::{Format, Settings};
use core::fmt::{Error, Result, Write};

/// Writes the statistics of the process in `view`, whose directory is at `directory`.
pub fn write_statistics(
    out: &mut dyn Write,
    view: &dyn View,
    directory: usize,
    format: Format,
) -> Result {
    let now = view.get(directory).and_then(|directory| Snapshot::of(view, directory));
    report::write_snapshot(out, &now.ok_or(Error)?, format)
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
