//! The fork handlers, and the records of the threads that a `fork` does not copy.

use super::gate;
use super::life::try_enter;
use super::local::current;
use super::record::Thread;
use crate::budget::Scan;
use crate::magazine;
use crate::os::clib;

/// Registers the fork handlers. It may allocate, so a constructor calls it.
pub fn handle_forks() {
    extern "C" fn before() {
        // Releasing a cached block writes to its page, which afterwards would copy that.
        if let Some(inside) = current().and_then(|_| try_enter()) {
            inside.magazines.shrink(usize::MAX, usize::MAX);
            inside.flush_arrays_and_chunks();
            let mut scan = Scan { everything: true, ..Scan::default() };
            while magazine::shrink_depot(&mut scan) {}
        }
        gate::before_fork(current());
    }
    extern "C" fn in_parent() {
        gate::after_fork_in_parent(current());
    }
    extern "C" fn in_child() {
        let me = current();
        gate::after_fork_in_child(me);
        if let Some(me) = me {
            me.life.generation.set(gate::generation());
        }
        // The vanished threads' caches are whole. Emptying them now would copy their pages, for a
        // child that may be about to `exec`; new threads or the reclaimer take them as they are.
        let vanished = |t: &&Thread| (1..gate::generation()).contains(&t.life.generation.get());
        for thread in Thread::all().filter(vanished) {
            thread.life.watch.forget();
            thread.life.is_forking.set(false);

            thread.make_idle();
        }
    }
    clib::at_fork([Some(before), Some(in_parent), Some(in_child)]);
}
