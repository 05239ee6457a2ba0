// SPDX-License-Identifier: GPL-2.0

//! What reads and writes of block devices and of files have in common.

use crate::{
    net::{Loan, Scatter},
    owned::{Item, Owned},
    page::PageBuffer,
};
use kernel::prelude::*;

/// Which way data moves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From storage into the buffer.
    Read,
    /// From the buffer to storage.
    Write,
    /// As `Write`, complete only when the data is on stable media.
    WriteThrough,
}

/// What storage is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Reading alone.
    ReadOnly,
    /// Reading and writing.
    ReadWrite,
}

impl Access {
    #[inline]
    pub(crate) fn check_write(self) -> Result {
        match self {
            Self::ReadOnly => Err(EROFS),
            Self::ReadWrite => Ok(()),
        }
    }
}

/// Whether submission may sleep until storage can take the I/O.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// It may not; the I/O completes with `EAGAIN` instead.
    No,
    /// It may.
    Yes,
}

/// One read or write of a whole buffer.
#[derive(Clone, Copy)]
pub struct Transfer {
    /// Which way the data moves.
    pub direction: Direction,
    /// The position on the storage, in bytes.
    pub offset: u64,
    /// Whether it does not follow the one before, and so is not worth an attempt to merge.
    pub isolated: bool,
}

impl Transfer {
    /// Describes a transfer that may be part of a stream.
    #[inline]
    pub fn new(direction: Direction, offset: u64) -> Self {
        Self {
            direction,
            offset,
            isolated: false,
        }
    }
}

/// The memory of a read or write.
pub struct Payload<'a> {
    pub(crate) segments: &'a [bindings::bio_vec],
    pub(crate) len: usize,
    /// Where the segments are from, unless they are whole pages that may be written.
    loan: Option<&'a Loan>,
}

impl Payload<'_> {
    /// Refuses a transfer that the memory, or storage opened for `access`, does not allow.
    #[inline]
    pub(crate) fn check(&self, direction: Direction, access: Access) -> Result {
        match direction {
            Direction::Read if self.loan.is_some() => Err(EFAULT),
            Direction::Read => Ok(()),
            Direction::Write | Direction::WriteThrough => access.check_write(),
        }
    }

    /// Refuses a loan, with `EINVAL`, unless it suits storage that takes `scatter`.
    #[inline]
    pub(crate) fn check_scatter(&self, scatter: Option<Scatter>) -> Result {
        match self.loan {
            Some(loan) if !scatter.is_some_and(|scatter| loan.suits(scatter)) => Err(EINVAL),
            _ => Ok(()),
        }
    }
}

impl<'a> From<&'a mut PageBuffer> for Payload<'a> {
    #[inline]
    fn from(buffer: &'a mut PageBuffer) -> Self {
        Self {
            len: buffer.len(),
            segments: buffer.segments(),
            loan: None,
        }
    }
}

impl<'a> From<&'a Loan> for Payload<'a> {
    #[inline]
    fn from(loan: &'a Loan) -> Self {
        let (segments, len) = loan.pieces();
        Self {
            segments,
            len,
            loan: Some(loan),
        }
    }
}

/// An object that holds a buffer and keeps storage of type `S` open.
///
/// The I/O owns the object from submission to completion, so neither can go away under it.
pub trait Io<S>: Item {
    /// Returns the storage and the memory. `None` fails the I/O with `ENODEV`.
    fn parts(&mut self) -> Option<(&S, Payload<'_>)>;

    /// Called once, in any context, possibly before submission returns.
    fn complete(this: Owned<Self>, result: Result);
}
