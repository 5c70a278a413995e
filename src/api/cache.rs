//! Typed object caches.

use super::error::Error;
use crate::entry;
use crate::heap::{self, Backing, Hook, ObjectCache};
use core::ffi::c_void;
use core::marker::PhantomData;
use core::ptr::NonNull;

/// How a [`Cache`] is made.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CacheOptions {
    /// The algorithm underneath.
    pub backing: Backing,
    /// Whether each object starts a cache line, so that no two share one.
    pub cache_aligned: bool,
}

/// A cache of `T`s that stay constructed between uses.
///
/// An object is made by `T::default()` when the cache grows, and dropped when the cache is reaped
/// or dropped. In between it keeps whatever its last user left in it, such as a buffer's capacity.
/// A panic in `default` or `drop` aborts.
///
/// ```
/// let cache = slubmalloc::Cache::<Vec<u8>>::new("buffers")?;
/// let mut buffer = cache.alloc()?;
/// buffer.reserve(4096);
/// drop(buffer);
/// assert!(cache.alloc()?.capacity() >= 4096);
/// # Ok::<(), slubmalloc::Error>(())
/// ```
pub struct Cache<T> {
    raw: &'static ObjectCache,
    /// Invariant, as for any cell: users store `T`s that other users read.
    objects: PhantomData<*mut T>,
}

// SAFETY: objects move between the threads that use the cache, and only one has each at a time.
unsafe impl<T: Send> Send for Cache<T> {}
// SAFETY: as above.
unsafe impl<T: Send> Sync for Cache<T> {}

unsafe extern "C" fn construct<T: Default>(object: *mut c_void) {
    // SAFETY: the cache passes raw memory of `T`'s size and alignment.
    unsafe { object.cast::<T>().write(T::default()) }
}

unsafe extern "C" fn destroy<T>(object: *mut c_void) {
    // SAFETY: the cache passes a constructed object, once.
    unsafe { object.cast::<T>().drop_in_place() }
}

impl<T: Default + 'static> Cache<T> {
    /// A SLAB cache. `name` is for statistics.
    ///
    /// # Errors
    /// [`Error::Invalid`] for a name of over 255 bytes or with a NUL, or a `T` of over 1 GiB or
    /// aligned to over 1 MiB; [`Error::OutOfMemory`].
    pub fn new(name: &str) -> Result<Self, Error> {
        Self::with_options(name, CacheOptions::default())
    }

    /// A cache with other than the default options.
    ///
    /// ```
    /// use slubmalloc::{Backing, Cache, CacheOptions};
    /// let mut options = CacheOptions::default();
    /// options.backing = Backing::Slub;
    /// options.cache_aligned = true;
    /// let counters = Cache::<u64>::with_options("counters", options)?;
    /// assert_eq!(&raw const *counters.alloc()? as usize % 64, 0);
    /// # Ok::<(), slubmalloc::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`Cache::new`].
    pub fn with_options(name: &str, options: CacheOptions) -> Result<Self, Error> {
        let align = align_of::<T>().max(if options.cache_aligned { 64 } else { 1 });
        let hooks: [Hook; 2] =
            [Some(construct::<T>), core::mem::needs_drop::<T>().then_some(destroy::<T>)];
        // SAFETY: the hooks suit such objects, and run only inside calls on this cache.
        match unsafe {
            ObjectCache::create(
                name.as_bytes(),
                size_of::<T>().max(1),
                align,
                options.backing,
                hooks,
            )
        } {
            Ok(raw) => Ok(Cache { raw, objects: PhantomData }),
            Err(error) => Err(Error::of_errno(error)),
        }
    }
}

impl<T> Cache<T> {
    #[inline]
    fn take(&self, node: Option<u8>) -> Result<Object<'_, T>, Error> {
        let value =
            NonNull::new(entry::cache::alloc(self.raw, node).cast()).ok_or(Error::OutOfMemory)?;
        Ok(Object { value, cache: self })
    }

    /// An object, new or used.
    ///
    /// # Errors
    /// [`Error::OutOfMemory`].
    #[inline]
    pub fn alloc(&self) -> Result<Object<'_, T>, Error> {
        self.take(None)
    }

    /// An object on NUMA node `node`.
    ///
    /// # Errors
    /// [`Error::Invalid`] if there is no such node; [`Error::OutOfMemory`].
    pub fn alloc_on_node(&self, node: usize) -> Result<Object<'_, T>, Error> {
        self.take(Some(heap::node(node).ok_or(Error::Invalid)?))
    }

    /// Drops the free objects, but for a few that other running threads keep at hand, and returns
    /// how many bytes that released.
    pub fn reap(&self) -> usize {
        self.raw.reap()
    }
}

impl<T> Drop for Cache<T> {
    fn drop(&mut self) {
        // SAFETY: `&mut self` shuts out other users. If an object was forgotten, the cache leaks.
        unsafe { self.raw.destroy() };
    }
}

impl<T> core::fmt::Debug for Cache<T> {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        write!(out, "Cache(\"{}\")", self.raw.name)
    }
}

/// An object of a [`Cache`], which goes back as it is when this handle is dropped.
pub struct Object<'a, T> {
    value: NonNull<T>,
    cache: &'a Cache<T>,
}

// SAFETY: the handle owns its `T`, as a box does.
unsafe impl<T: Send> Send for Object<'_, T> {}
// SAFETY: a shared handle gives out only `&T`.
unsafe impl<T: Sync> Sync for Object<'_, T> {}

impl<T> core::ops::Deref for Object<'_, T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the object is constructed, and this handle's alone.
        unsafe { self.value.as_ref() }
    }
}

impl<T> core::ops::DerefMut for Object<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`.
        unsafe { self.value.as_mut() }
    }
}

impl<T> Drop for Object<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the object came from this cache, and the handle ends here.
        unsafe { entry::cache::free(self.cache.raw, self.value.as_ptr().cast()) }
    }
}

impl<T: core::fmt::Debug> core::fmt::Debug for Object<'_, T> {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        (**self).fmt(out)
    }
}
