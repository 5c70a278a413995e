//! Where a span's blocks have their lengths: all in headers, or all in the side table.

use super::span::Span;
use crate::block::{HEADED_MAX, Measured, Source, UNIT, header, table};
use crate::os::{Misuse, misuse};
use crate::page::Run;

/// The block at `address` in `run`, a span. Aborts if there is none.
#[inline(always)]
pub fn measure(run: &'static Run, address: usize) -> Measured {
    if Span(run).header() > 0 {
        return Measured::new(address, header::read(run, address) * UNIT, Source::SPAN);
    }
    table::get(address, run.node()).unwrap_or_else(|| misuse(Misuse::NoBlock, address))
}

/// Makes the `len` bytes at `address` in `span` a block.
///
/// # Safety
/// The caller holds them, and the span is on a list for that length.
#[inline(always)]
pub(super) unsafe fn record(span: Span, address: usize, len: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        match len <= HEADED_MAX {
            true => header::write(address, len / UNIT),
            false => table::enter(Measured::new(address, len, Source::SPAN), span.0.node()),
        }
    }
}

/// Undoes [`record`].
///
/// # Safety
/// The caller holds the block.
#[inline(always)]
pub(super) unsafe fn erase(block: Measured) {
    // SAFETY: the caller's promise.
    unsafe {
        match block.len() <= HEADED_MAX {
            true => header::erase(block.address),
            false => table::erase(block),
        }
    }
}
