//! NUMA nodes. In a simulated topology, CPU `n` is on node `n % nodes` and no page is bound.

use crate::os::sys;
use crate::settings::{Numa, settings};
use core::ops::Range;

/// The node that runs this thread.
#[cold]
pub fn current_node() -> usize {
    let (cpu, node) = sys::cpu_and_node();
    match settings().numa {
        Numa::Simulated(nodes) => cpu % nodes,
        // A node that has come online since start-up has no lists.
        _ if node < settings().nodes => node,
        _ => 0,
    }
}

pub(super) fn bind(range: Range<usize>, node: usize) {
    if settings().nodes > 1 && settings().numa == Numa::On {
        sys::prefer_node(range.start, range.len(), node);
    }
}
