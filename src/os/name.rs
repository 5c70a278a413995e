//! The name that a program gives a cache or a heap, for the statistics.

use super::plain::{Plain, zeroed_struct};
use super::text::Escaped;
use core::fmt;

/// The longest name, in bytes.
const LONGEST: usize = 255;

zeroed_struct! {
    /// It displays as [`Escaped`] text.
    pub struct Name {
        bytes: [Plain<u8>; LONGEST + 1],
    }
}

impl Name {
    /// The errno value for a name that cannot be one.
    pub fn check(name: &[u8]) -> Result<(), i32> {
        match name {
            _ if name.len() > LONGEST => Err(libc::ENAMETOOLONG),
            _ if name.contains(&0) => Err(libc::EINVAL),
            _ => Ok(()),
        }
    }

    pub fn set(&self, name: &[u8]) {
        let terminated = name.iter().take(LONGEST).chain(&[0]);
        self.bytes.iter().zip(terminated).for_each(|(to, &byte)| to.set(byte));
    }

    pub fn with_bytes<T>(&self, inspect: impl FnOnce(&[u8]) -> T) -> T {
        let mut copy = [0; LONGEST];
        let bytes = self.bytes.iter().map(Plain::get).take_while(|&byte| byte != 0);
        let len = copy.iter_mut().zip(bytes).map(|(to, byte)| *to = byte).count();
        inspect(&copy[..len])
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.with_bytes(|name| Escaped(name).fmt(out))
    }
}
