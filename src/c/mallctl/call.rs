//! The arguments of one call.

use core::ffi::{c_int, c_void};
use libc::{EINVAL, EPERM};

/// Where a call wants the old value, and its new one.
pub struct Call {
    /// The first number in the name, or zero.
    pub index: usize,
    pub old: *mut c_void,
    pub old_len: *mut usize,
    pub new: *const c_void,
    pub new_len: usize,
}

pub type Answer = Result<(), c_int>;
pub type Handler = fn(&Call) -> Answer;

impl Call {
    /// Gives `value` as the old one. A buffer of another size gets what fits, and an error.
    pub fn give<T>(&self, value: T) -> Answer {
        // SAFETY: the C contract: `old` has room for `*old_len` bytes.
        unsafe {
            let Some(len) = self.old_len.as_mut().filter(|_| !self.old.is_null()) else {
                return Ok(());
            };
            let wanted = core::mem::replace(len, (*len).min(size_of::<T>()));
            self.old.copy_from_nonoverlapping((&raw const value).cast(), *len);
            if wanted == size_of::<T>() { Ok(()) } else { Err(EINVAL) }
        }
    }

    /// The new value, an integer, if there is one.
    pub fn given<T>(&self) -> Result<Option<T>, c_int> {
        match (self.new.is_null(), self.new_len == size_of::<T>()) {
            (true, _) => Ok(None),
            // SAFETY: the C contract: `new` has `new_len` bytes.
            (false, true) => Ok(Some(unsafe { self.new.cast::<T>().read_unaligned() })),
            (false, false) => Err(EINVAL),
        }
    }

    pub fn read_only<T>(&self, value: T) -> Answer {
        if self.new.is_null() && self.new_len == 0 { self.give(value) } else { Err(EPERM) }
    }

    pub fn act<T>(&self, action: impl FnOnce() -> T) -> Answer {
        if !self.old.is_null() || !self.new.is_null() {
            return Err(EPERM);
        }
        action();
        Ok(())
    }
}
