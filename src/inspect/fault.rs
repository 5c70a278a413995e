//! The report of a fault that debugging has found.

use super::stack::Site;
use super::symbols::write_stack;
use super::tag::{State, Tag};
use crate::heap::{self, NAME_MAX, ObjectCache};
use crate::os::output;
use crate::os::text::Escaped;
use core::fmt;

/// `malloc`, or an object cache by its number.
pub struct Owner(pub u32);

impl fmt::Display for Owner {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match ObjectCache::all().find(|cache| cache.number() == self.0 as usize) {
            Some(cache) => write!(out, "cache \"{}\"", Escaped(cache.name(&mut [0; NAME_MAX]))),
            None => out.write_str(if self.0 == 0 { "malloc" } else { "a destroyed cache" }),
        }
    }
}

/// Reports a fault at `address`, in or beside the given block if it is known, and aborts.
#[cold]
pub fn abort(what: fmt::Arguments, address: usize, within: Option<(usize, Tag, State)>) -> ! {
    output::fatal(|out| {
        write!(out, "slubmalloc: {what}: address {address:#x}");
        if let Some((block, tag, _)) = within {
            let offset = address.wrapping_sub(block) as isize;
            write!(
                out,
                " is at offset {offset} of block {block:#x} ({} bytes, from {})",
                tag.size(),
                Owner(tag.cache)
            );
        }
        writeln!(out, "\n  found by:");
        write_stack(out, Site::here());
        let Some((_, tag, _)) = within.filter(|block| block.2 != State::Released) else { return };
        for (verb, site) in [("allocated", tag.allocated_by), ("freed", tag.freed_by)] {
            if let Some(site) = Site::at(site) {
                writeln!(out, "  {verb} by:");
                write_stack(out, site);
            }
        }
        if !heap::settings().debug.users {
            writeln!(out, "  add U to SLUBMALLOC_DEBUG to see who allocated and freed the block");
        }
    })
}
