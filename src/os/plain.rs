//! Fields that one thread at a time writes and that others may read at any moment.

use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// A value with an atomic twin.
pub trait Scalar: Copy {
    /// The twin.
    type Atomic;
    /// A relaxed load.
    fn load(cell: &Self::Atomic) -> Self;
    /// A relaxed store.
    fn store(self, cell: &Self::Atomic);
}

macro_rules! scalars {
    ($($value:ty => $atomic:ty),*) => {$(
        impl Scalar for $value {
            type Atomic = $atomic;
            #[inline(always)]
            fn load(cell: &$atomic) -> Self {
                cell.load(Relaxed)
            }
            #[inline(always)]
            fn store(self, cell: &$atomic) {
                cell.store(self, Relaxed)
            }
        }
    )*};
}
scalars!(bool => AtomicBool, u8 => AtomicU8, u16 => AtomicU16, u32 => AtomicU32,
    u64 => AtomicU64, usize => AtomicUsize);

impl<T> Scalar for Option<&'static T> {
    type Atomic = AtomicPtr<T>;
    #[inline(always)]
    fn load(cell: &AtomicPtr<T>) -> Self {
        // SAFETY: the cell is zero or was written by `store`, from a static reference.
        unsafe { cell.load(Relaxed).as_ref() }
    }
    #[inline(always)]
    fn store(self, cell: &AtomicPtr<T>) {
        cell.store(self.map_or(0, |r| r as *const T as usize) as *mut T, Relaxed)
    }
}

/// A cell with plain loads and stores that never tear.
///
/// Its accesses are relaxed and pair with nothing: a lock, or the hand-over of the structure that
/// holds it, orders the writers, and readers outside that order use the value as a hint or a
/// statistic.
#[repr(transparent)]
pub struct Plain<T: Scalar>(T::Atomic);

/// A [`Plain`] reference to metadata, which is never unmapped.
pub type Link<T> = Plain<Option<&'static T>>;

impl<T: Scalar> Plain<T> {
    /// Zero, false or `None`.
    pub const fn zero() -> Self {
        // SAFETY: every twin above is valid when all its bits are zero.
        unsafe { core::mem::zeroed() }
    }

    #[inline(always)]
    pub fn get(&self) -> T {
        T::load(&self.0)
    }

    /// A load that the compiler can fold into the instruction that uses it.
    ///
    /// # Safety
    /// No other thread writes the cell.
    #[inline(always)]
    pub unsafe fn get_own(&self) -> T {
        // SAFETY: a twin has the layout of its value, and there is no race.
        unsafe { *(self as *const Self).cast::<T>() }
    }

    /// The cell, for a load in assembly.
    #[inline(always)]
    pub fn as_atomic(&self) -> &T::Atomic {
        &self.0
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        value.store(&self.0)
    }
}

impl<T> Link<T> {
    /// Where it leads, without following it; zero for nowhere.
    pub fn address(&self) -> usize {
        self.0.load(Relaxed) as usize
    }
}

impl Plain<usize> {
    /// Adds, wrapping. Not a read-modify-write: there is one writer.
    #[inline(always)]
    pub fn add(&self, n: usize) {
        self.set(self.get().wrapping_add(n))
    }

    /// Subtracts, wrapping, in one instruction where there is one, and returns the result.
    ///
    /// # Safety
    /// No other thread reads or writes the cell meanwhile.
    #[inline(always)]
    pub unsafe fn sub_own(&self, n: usize) -> usize {
        // SAFETY: the caller's promise.
        let value = unsafe { &mut *self.0.as_ptr() };
        *value = value.wrapping_sub(n);
        *value
    }

    /// Returns the value and leaves zero.
    #[inline(always)]
    pub fn take(&self) -> usize {
        let value = self.get();
        self.set(0);
        value
    }

    /// Subtracts, wrapping.
    #[inline(always)]
    pub fn sub(&self, n: usize) {
        self.set(self.get().wrapping_sub(n))
    }
}

/// Types for which all-zero bytes are a valid value, so that they can live in fresh pages.
///
/// # Safety
/// The statement above must hold.
pub unsafe trait Zeroed: Sized {
    /// The all-zero value.
    // SAFETY: the trait's contract.
    const ZERO: Self = unsafe { core::mem::zeroed() };
}

// SAFETY: an array of valid zeroes.
unsafe impl<T: Zeroed, const N: usize> Zeroed for [T; N] {}
// SAFETY: see `Plain::zero`.
unsafe impl<T: Scalar> Zeroed for Plain<T> {}
// SAFETY: an integer.
unsafe impl Zeroed for AtomicU64 {}
// SAFETY: an integer.
unsafe impl Zeroed for AtomicUsize {}
// SAFETY: an integer.
unsafe impl Zeroed for AtomicU32 {}
// SAFETY: an integer.
unsafe impl Zeroed for AtomicU16 {}

/// A value that shares no cache line with another.
#[repr(C, align(64))]
pub struct Padded<T>(T);

impl<T> core::ops::Deref for Padded<T> {
    type Target = T;
    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

// SAFETY: a valid zero, and padding.
unsafe impl<T: Zeroed> Zeroed for Padded<T> {}

/// Declares a struct whose fields are all [`Zeroed`], and so is `Zeroed` itself. The fields stay in
/// their order, so that `slubmalloc top` finds them whichever compiler built the library.
macro_rules! zeroed_struct {
    ($(#[$attr:meta])* $vis:vis struct $name:ident {
        $($(#[$field_attr:meta])* $field_vis:vis $field:ident: $type:ty,)*
    }) => {
        $(#[$attr])* #[repr(C)] $vis struct $name { $($(#[$field_attr])* $field_vis $field: $type,)* }
        // SAFETY: the bounds check every field.
        unsafe impl $crate::os::plain::Zeroed for $name
            where $($type: $crate::os::plain::Zeroed,)* {}
    };
}
pub(crate) use zeroed_struct;
