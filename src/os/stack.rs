//! A lock-free stack of nodes that are never unmapped.

use crate::os::atomic::{AtomicU64, Ordering::*};

/// What a [`Stack`] holds: 8-aligned, below 2^48, and readable for ever.
pub trait Node: 'static {
    /// The word that the stack may use while the node is on it.
    fn below(&self) -> &AtomicU64;
}

const ADDRESS_BITS: u32 = 45;
/// A link, with only these bits, is an address over 8.
pub const ADDRESS: u64 = (1 << ADDRESS_BITS) - 1;

/// The top node's address over 8, under a count of changes that defeats ABA.
pub struct Stack<T> {
    top: AtomicU64,
    nodes: core::marker::PhantomData<fn(T)>,
}

// SAFETY: zero is the empty stack.
unsafe impl<T> crate::os::plain::Zeroed for Stack<T> {}

impl<T: Node> Default for Stack<T> {
    fn default() -> Self {
        Stack { top: AtomicU64::new(0), nodes: core::marker::PhantomData }
    }
}

impl<T: Node> Stack<T> {
    fn next_top(top: u64, address: u64) -> u64 {
        (top | ADDRESS).wrapping_add(1) | address & ADDRESS
    }

    fn node(top: u64) -> Option<&'static T> {
        // SAFETY: `top` holds zero or an address from `push`, and nodes are never unmapped.
        unsafe { (((top & ADDRESS) << 3) as *const T).as_ref() }
    }

    pub fn push(&self, node: &'static T) {
        // Relaxed: the exchange checks the value.
        let mut top = self.top.load(Relaxed);
        loop {
            // Relaxed: published by the exchange.
            node.below().store(top, Relaxed);
            let new = Self::next_top(top, node as *const T as u64 >> 3);
            // Release pairs with the Acquire in `pop`.
            match self.top.compare_exchange(top, new, Release, Relaxed) {
                Ok(_) => return,
                Err(seen) => top = seen,
            }
        }
    }

    pub fn pop(&self) -> Option<&'static T> {
        // Acquire, here and below, pairs with the Release in `push`.
        let mut top = self.top.load(Acquire);
        loop {
            let node = Self::node(top)?;
            // Relaxed: if another thread took the node, the exchange fails.
            let new = Self::next_top(top, node.below().load(Relaxed));
            match self.top.compare_exchange(top, new, Acquire, Acquire) {
                Ok(_) => return Some(node),
                Err(seen) => top = seen,
            }
        }
    }

    /// The address of the top node, or zero, for a reader that cannot follow references.
    pub fn top_address(&self) -> usize {
        Self::address_in(&self.top)
    }

    /// The address of the node under `node`, likewise.
    pub fn address_below(node: &T) -> usize {
        Self::address_in(node.below())
    }

    fn address_in(word: &AtomicU64) -> usize {
        // Acquire pairs with the Release in `push`.
        ((word.load(Acquire) & ADDRESS) << 3) as usize
    }

    /// The nodes from the top down. Exact only for a stack that nobody pops.
    pub fn iter(&self) -> impl Iterator<Item = &'static T> + use<T> {
        // Acquire pairs with the Release in `push`, whose release sequence covers the links.
        Self::from_node(Self::node(self.top.load(Acquire)))
    }

    /// A node that [`Stack::iter`] gave, and those below it.
    pub fn from_node(node: Option<&'static T>) -> impl Iterator<Item = &'static T> + use<T> {
        // Relaxed: see `iter`.
        core::iter::successors(node, |node| Self::node(node.below().load(Relaxed)))
    }
}
