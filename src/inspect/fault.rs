//! The report of a fault that debugging or a guard page has found.

use super::stack::{DEPTH, Site};
use super::symbols::write_stack;
use super::tag::{Family, Source, State, Tag};
use crate::heap::ObjectCache;
use crate::os::output;

use crate::settings::settings;
use core::fmt;

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match ObjectCache::all().find(|cache| Source::cache(cache) == *self) {
            Some(cache) => write!(out, "cache \"{}\"", cache.name),
            None if self.is_cache() => out.write_str("a destroyed cache"),
            None if *self == Family::Malloc.into() => out.write_str("malloc"),
            None => out.write_str(if *self == Family::NewArray.into() { "new[]" } else { "new" }),
        }
    }
}

/// The block that a fault is in or beside.
#[derive(Clone, Copy)]
pub struct Block {
    pub address: usize,
    pub size: usize,
    pub source: Source,
    /// The addresses of the sites that allocated and freed it; zero or garbage if they are not
    /// known.
    pub sites: [usize; 2],
}

impl Block {
    pub fn tagged(address: usize, tag: Tag, state: State) -> Block {
        let sites =
            if state == State::Released { [0; 2] } else { [tag.allocated_by, tag.freed_by] };
        Block { address, size: tag.size(), source: tag.source, sites }
    }
}

/// Reports a fault at `address` that the caller has found, and aborts.
#[cold]
pub fn abort(what: fmt::Arguments, address: usize, within: Option<Block>) -> ! {
    abort_from(Some(Site::here(DEPTH)), what, address, within)
}

/// The same for a fault that was `found_by` another stack, or by the check at the end of the
/// process.
#[cold]
pub fn abort_from(
    found_by: Option<&Site>,
    what: fmt::Arguments,
    address: usize,
    within: Option<Block>,
) -> ! {
    output::fatal(|out| {
        write!(out, "slubmalloc: {what}: address {address:#x}");
        if let Some(Block { address: block, size, source, .. }) = within {
            let offset = address.wrapping_sub(block) as isize;
            write!(out, " is at offset {offset} of block {block:#x} ({size} bytes, from {source})");
        }
        writeln!(
            out,
            "\n  found {}",
            if found_by.is_some() { "by:" } else { "as the process ended" }
        );
        found_by.inspect(|site| write_stack(out, site));
        let Some(block) = within else { return };
        for (verb, site) in ["allocated", "freed"].into_iter().zip(block.sites) {
            if let Some(site) = Site::at(site) {
                writeln!(out, "  {verb} by:");
                write_stack(out, site);
            }
        }
        if !settings().debug.users && block.sites[0] == 0 {
            writeln!(out, "  add U to SLUBMALLOC_DEBUG to see who allocated and freed the block");
        }
    })
}
