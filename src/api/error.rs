//! The error of the Rust interface.

/// Why a call was refused. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// An argument is out of range, or names memory that is not allocated.
    Invalid,
    /// The memory overlaps a chunk that the pool already has.
    Overlap,
    /// There is no memory.
    OutOfMemory,
}

impl Error {
    pub(super) fn of_errno(error: i32) -> Error {
        if error == libc::ENOMEM { Error::OutOfMemory } else { Error::Invalid }
    }
}

impl core::fmt::Display for Error {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        out.write_str(match self {
            Error::Invalid => "invalid argument",
            Error::Overlap => "overlaps a chunk of the pool",
            Error::OutOfMemory => "out of memory",
        })
    }
}

impl core::error::Error for Error {}
