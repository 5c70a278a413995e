//! Free objects on their way to a slab's lists.

use super::remote::{Chain, Freed, Links};
use super::slab::Slab;
use crate::os::{Misuse, misuse};

/// Free objects of one slab that are on no list of its. Whoever has this value holds them.
pub struct Loose {
    slab: Slab,
    chain: Chain,
}

impl Loose {
    /// # Safety
    /// The caller gives up the objects of `chain`, which are in `slab`.
    #[inline(always)]
    pub unsafe fn new(slab: Slab, chain: Chain) -> Loose {
        Loose { slab, chain }
    }

    /// One object. Aborts if none starts at `block`.
    ///
    /// # Safety
    /// The caller gives up `block`, which is in `slab`.
    #[inline(always)]
    pub unsafe fn one(slab: Slab, block: usize) -> Loose {
        Loose { slab, chain: Chain::of(slab.object(block)) }
    }

    #[inline(always)]
    pub fn slab(&self) -> Slab {
        self.slab
    }

    pub fn chain(&self) -> Chain {
        self.chain
    }

    /// The offset of the first.
    #[inline(always)]
    pub fn head(&self) -> u16 {
        self.chain.head
    }

    #[inline(always)]
    pub fn bytes(&self) -> usize {
        usize::from(self.chain.count) * self.slab.class().size()
    }

    /// Puts them on the own list of their slab, which the caller owns.
    #[inline]
    pub fn take_back(self) {
        let Loose { slab, chain } = self;
        let Some(out) = slab.out.get().checked_sub(chain.count) else {
            misuse(Misuse::DoubleFree, slab.address(chain.head));
        };
        // SAFETY: this value holds the objects.
        unsafe { slab.link(chain.tail, slab.head.get()) };
        slab.head.set(chain.head);
        slab.out.set(out);
    }

    /// Frees them through their slab's remote word. They come back only with `NeedsLock`.
    #[inline]
    pub fn free_remotely(self, has_node_lock: bool) -> Result<Freed, Loose> {
        // SAFETY: this value holds the objects, and is gone if they are pushed.
        match unsafe { self.slab.remote.free(self.chain, &self.slab, has_node_lock) } {
            Freed::NeedsLock => return Err(self),
            Freed::Adopted => self.take_back(),
            freed => return Ok(freed),
        }
        Ok(Freed::Adopted)
    }
}

impl Slab {
    /// Takes the remote frees, and leaves the slab frozen; see `Remote::freeze_and_collect`.
    #[inline]
    pub fn take_remote(self) -> Option<Loose> {
        self.remote.freeze_and_collect().map(|chain| Loose { slab: self, chain })
    }

    /// Moves the remote frees to the own list; false if there were none.
    #[inline]
    pub fn collect(self) -> bool {
        self.take_remote().map(Loose::take_back).is_some()
    }
}
