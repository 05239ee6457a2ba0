// SPDX-License-Identifier: GPL-2.0

//! Where the data of a command lies (NVMe-oF §2.3.1, §7.3.2).
//!
//! A capsule's "tail" is what follows the command in it: data or descriptors, never both.

use crate::{
    capsule::{field, Direction, Sqe},
    sgl::{Descriptor, IN_CAPSULE},
    status::{Error, Status},
    wire::FromBytes,
};

/// MSDBD: the most Keyed Data Blocks that one command may have.
pub const MAX_BLOCKS: usize = 16;
/// The length of a full list of descriptors.
pub const MAX_LIST_LEN: usize = MAX_BLOCKS * DESCRIPTOR_LEN;

const DESCRIPTOR_LEN: usize = size_of::<Descriptor>();
const LAST_SEGMENT_IN_CAPSULE: u8 = 0x31;
const KEYED: u8 = 0x40;
const KEYED_INVALIDATE: u8 = 0x4f;

/// A Keyed Data Block: a buffer that the host has registered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Block {
    /// Where it starts. It does not wrap around.
    pub address: u64,
    /// Its length, which has 24 bits.
    pub len: u32,
    /// The key that gives access to it.
    pub key: u32,
    /// The host would like the response to invalidate the key.
    pub invalidate: bool,
}

impl Block {
    /// Decodes a descriptor that must be a Keyed Data Block.
    #[inline]
    pub fn decode(descriptor: &Descriptor) -> Result<Self, Error> {
        let invalidate = match descriptor.identifier {
            KEYED => false,
            KEYED_INVALIDATE => true,
            _ => return Err(refuse(Status::SGL_DESCRIPTOR_TYPE_INVALID)),
        };
        let [l0, l1, l2, k0] = descriptor.length.to_bytes();
        let [k1, k2, k3] = descriptor.reserved;
        let (address, len) = (
            descriptor.address.get(),
            u32::from_le_bytes([l0, l1, l2, 0]),
        );
        if address.checked_add(len.saturating_sub(1).into()).is_none() {
            return Err(refuse(Status::DATA_SGL_LENGTH_INVALID));
        }
        Ok(Self {
            address,
            len,
            key: u32::from_le_bytes([k0, k1, k2, k3]),
            invalidate,
        })
    }
}

/// What the descriptor in a command says. Every range lies within the tail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sgl {
    /// The data is in the tail.
    InCapsule {
        /// Where in the tail it starts.
        offset: usize,
        /// Its length.
        len: u32,
    },
    /// The data is in one buffer of the host.
    Keyed(Block),
    /// The tail starts with descriptors for [`List::decode`].
    List {
        /// Their length in bytes, at most [`MAX_LIST_LEN`].
        len: usize,
    },
}

impl Sgl {
    /// Decodes the descriptor of a command that came with a tail of `tail_len` bytes.
    #[inline]
    pub fn decode(sqe: &Sqe, tail_len: usize) -> Result<Self, Error> {
        let (offset, len) = (sqe.sgl.address.get(), sqe.sgl.length.get());
        match sqe.sgl.identifier {
            IN_CAPSULE if len != 0 && sqe.direction() == Direction::ToHost => {
                Err(refuse(Status::SGL_DESCRIPTOR_TYPE_INVALID))
            }
            IN_CAPSULE => {
                let offset = usize::try_from(offset).unwrap_or(usize::MAX);
                match tail_len.checked_sub(offset) {
                    None => Err(refuse(Status::SGL_OFFSET_INVALID)),
                    Some(rest) if rest < len as usize => {
                        Err(refuse(Status::DATA_SGL_LENGTH_INVALID))
                    }
                    Some(_) => Ok(Self::InCapsule { offset, len }),
                }
            }
            // Fabrics commands have one descriptor. So have admin commands, which have no tail.
            LAST_SEGMENT_IN_CAPSULE if sqe.fctype().is_none() => {
                let len = len as usize;
                if offset != 0 {
                    Err(refuse(Status::SGL_OFFSET_INVALID))
                } else if len == 0 || len % DESCRIPTOR_LEN != 0 || len > tail_len {
                    Err(refuse(Status::INVALID_SGL_SEGMENT_DESCRIPTOR))
                } else if len > MAX_LIST_LEN {
                    Err(refuse(Status::INVALID_NUMBER_OF_SGL_DESCRIPTORS))
                } else {
                    Ok(Self::List { len })
                }
            }
            _ => Block::decode(&sqe.sgl).map(Self::Keyed),
        }
    }
}

/// The Keyed Data Blocks of one command, in the order of its data.
#[derive(Clone, Copy, Debug)]
pub struct List {
    blocks: [Block; MAX_BLOCKS],
    count: usize,
}

impl List {
    /// Decodes the descriptors that an [`Sgl::List`] points to.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let descriptors = <[Descriptor]>::ref_from_bytes(bytes)
            .map_err(|_| refuse(Status::INVALID_SGL_SEGMENT_DESCRIPTOR))?;
        if descriptors.len() > MAX_BLOCKS {
            return Err(refuse(Status::INVALID_NUMBER_OF_SGL_DESCRIPTORS));
        }
        let mut blocks = [Block::default(); MAX_BLOCKS];
        for (block, descriptor) in blocks.iter_mut().zip(descriptors) {
            // A last segment cannot lead to another.
            if matches!(descriptor.identifier >> 4, 2 | 3) {
                return Err(refuse(Status::INVALID_SGL_SEGMENT_DESCRIPTOR));
            }
            *block = Block::decode(descriptor)?;
        }
        let count = descriptors.len();
        Ok(Self { blocks, count })
    }

    /// Returns the blocks.
    pub fn blocks(&self) -> &[Block] {
        self.blocks.get(..self.count).unwrap_or_default()
    }
}

/// Returns the length of all the data in `blocks`.
#[inline]
pub fn total_len(blocks: &[Block]) -> u32 {
    blocks
        .iter()
        .fold(0, |sum, block| sum.saturating_add(block.len))
}

/// Returns the key that the response invalidates. It can only be the last (NVMe-oF §7.3.7).
#[inline]
pub fn key_to_invalidate(blocks: &[Block]) -> Option<u32> {
    let last = blocks.last().filter(|block| block.invalidate);
    last.map(|block| block.key)
}

fn refuse(status: Status) -> Error {
    status.at(field::SGL)
}
