//! What the side table says of a block without a header.
//!
//! Such a block is longer than a KiB, so at most one starts in each KiB. Its entry has its last
//! unit, and a check made of its source, its node, and the address bits that tell its start from a
//! pointer into it. The entry stays while the block is live or in a magazine, so the fast paths
//! only read the table, and threads do not contend for its cache lines.
//!
//! ```text
//!  31       16 15  12 11           2 1      0
//! | last unit | node | address bits | source |
//! ```
//!
//! The node has four bits. Nodes whose numbers are 16 apart may cache each other's blocks.

use super::measured::{Measured, PACKED_MAX, Source};
use crate::os::opaque;
use crate::page::side::{self, Entry, GRAIN};
use crate::page::{prepare_side_table, side_entry};

const CHECK_BITS: u32 = 16;

/// What the checks of the blocks on `node` have in common.
pub fn key(node: usize) -> usize {
    node * GRAIN * Source::COUNT
}

/// The address bits above a KiB come along, which does no harm: they are the same for the entry.
#[inline(always)]
fn check(address: usize, key: usize) -> usize {
    address.wrapping_mul(Source::COUNT) ^ key
}

#[inline(always)]
fn decode(entry: &Entry, address: usize, key: usize) -> Option<Measured> {
    let entry = entry.get() as usize;
    let bits = opaque((entry ^ check(address, key)) % (1 << CHECK_BITS));
    if bits >= Source::COUNT {
        return None;
    }
    Some(Measured { address, last: entry >> CHECK_BITS, source: Source::from_bits(bits) })
}

/// The block with `key` that starts at `address`, which may be any address. It may miss one, and
/// where there is none it may give one whose last unit is 0.
#[inline(always)]
pub fn find(address: usize, key: usize) -> Option<Measured> {
    decode(side::through_root(address)?, address, key)
}

/// The block on `node` that starts at `address`, if there is one.
#[inline(always)]
pub fn get(address: usize, node: usize) -> Option<Measured> {
    decode(side_entry(address)?, address, key(node)).filter(|block| block.last > 0)
}

/// Enters a block on `node` that has no header, unless it is too long or there is no memory for the
/// table.
///
/// # Safety
/// The caller holds the block.
#[inline(always)]
pub unsafe fn enter(block: Measured, node: usize) {
    let built = || {
        prepare_side_table(block.address..block.address + 1)?;
        side_entry(block.address)
    };
    if block.len() <= PACKED_MAX
        && let Some(entry) = side_entry(block.address).or_else(built)
    {
        let check = (check(block.address, key(node)) ^ block.source.index()) % (1 << CHECK_BITS);
        entry.set((block.last << CHECK_BITS | check) as u32);
    }
}

/// Undoes [`enter`].
///
/// # Safety
/// As for that.
#[inline(always)]
pub unsafe fn erase(block: Measured) {
    if block.len() <= PACKED_MAX
        && let Some(entry) = side_entry(block.address)
    {
        entry.set(0);
    }
}
