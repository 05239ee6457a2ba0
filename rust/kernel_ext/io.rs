// SPDX-License-Identifier: GPL-2.0

//! What reads and writes of block devices and of files have in common.

use crate::{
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
    /// Whether it is not adjacent to the previous transfer, so that trying to merge them is
    /// useless.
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

/// How scattered the memory that storage writes from may be.
#[derive(Clone, Copy)]
pub struct Scatter {
    /// The bits that are clear in the address and in the length of each piece.
    pub alignment_mask: u32,
    /// The most pieces in one write.
    pub max_pieces: u32,
}

impl Scatter {
    /// Tells whether it allows for that many `pieces`, whose addresses and lengths, ORed, are
    /// `address_bits`.
    #[inline]
    pub(crate) fn allows(self, pieces: usize, address_bits: usize) -> bool {
        address_bits & self.alignment_mask as usize == 0 && pieces <= self.max_pieces as usize
    }
}

/// The memory of a read or write.
///
/// # Invariants
///
/// `segments` describe `len` bytes of pages that stay valid for `'a`.
pub struct Payload<'a> {
    pub(crate) segments: &'a [bindings::bio_vec],
    pub(crate) len: usize,
    memory: Memory,
}

/// Whose memory a payload is. The numbers are the addresses and lengths of its pieces, ORed.
#[derive(Clone, Copy)]
enum Memory {
    /// Whole pages that may be written.
    Own,
    /// Pieces of any size, which may only be read.
    Borrowed(usize),
    /// That of a block device's request.
    Request { address_bits: usize, writable: bool },
}

impl<'a> Payload<'a> {
    /// # Safety
    ///
    /// `segments` describe `len` bytes of pages that stay valid, and that nobody writes, for `'a`.
    /// `address_bits` are their addresses and lengths, ORed.
    #[inline]
    pub(crate) unsafe fn borrowed(
        segments: &'a [bindings::bio_vec],
        len: usize,
        address_bits: usize,
    ) -> Self {
        Self {
            segments,
            len,
            memory: Memory::Borrowed(address_bits),
        }
    }

    /// # Safety
    ///
    /// `segments` describe `len` bytes of pages that stay valid for `'a`, and that may be written
    /// if they are `writable`. `address_bits` are their offsets and lengths, ORed.
    #[inline]
    pub(crate) unsafe fn of_request(
        segments: &'a [bindings::bio_vec],
        len: usize,
        address_bits: usize,
        writable: bool,
    ) -> Self {
        let memory = Memory::Request {
            address_bits,
            writable,
        };
        Self {
            segments,
            len,
            memory,
        }
    }

    /// Refuses a transfer that the memory, or storage opened for `access`, does not allow.
    #[inline]
    pub(crate) fn check(&self, direction: Direction, access: Access) -> Result {
        match (direction, self.memory) {
            (Direction::Read, Memory::Own | Memory::Request { writable: true, .. }) => Ok(()),
            (Direction::Read, _) => Err(EFAULT),
            (Direction::Write | Direction::WriteThrough, _) => access.check_write(),
        }
    }

    /// Refuses, with `EINVAL`, borrowed memory that does not suit storage that takes `scatter`, and
    /// that of a request if it has bits of `alignment_mask`.
    #[inline]
    pub(crate) fn check_layout(
        &self,
        scatter: Option<Scatter>,
        alignment_mask: impl FnOnce() -> u32,
    ) -> Result {
        let suits = match self.memory {
            Memory::Own => true,
            Memory::Borrowed(bits) => scatter.is_some_and(|s| s.allows(self.segments.len(), bits)),
            Memory::Request { address_bits, .. } => address_bits & alignment_mask() as usize == 0,
        };
        suits.then_some(()).ok_or(EINVAL)
    }
}

impl<'a> From<&'a mut PageBuffer> for Payload<'a> {
    #[inline]
    fn from(buffer: &'a mut PageBuffer) -> Self {
        Self {
            len: buffer.len(),
            segments: buffer.segments(),
            memory: Memory::Own,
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

/// The number of a device, a `dev_t`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct DeviceNumber(pub(crate) bindings::dev_t);

impl DeviceNumber {
    /// Returns the part that names the driver.
    pub fn major(self) -> u32 {
        self.0 >> bindings::MINORBITS
    }

    /// Returns the rest.
    pub fn minor(self) -> u32 {
        self.0 & bindings::MINORMASK
    }
}

/// What tells storage from all other while it is open, as `stat` reports it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StorageId {
    /// A device.
    Device(DeviceNumber),
    /// A regular file: its file system, and its inode.
    File(DeviceNumber, u64),
}
