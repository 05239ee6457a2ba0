// SPDX-License-Identifier: GPL-2.0

//! Scatter gather list descriptors. Each transport says which kinds it takes.

use crate::wire::{wire_struct, U32, U64};

/// A Data Block whose address is an offset into the capsule.
pub const IN_CAPSULE: u8 = 0x01;
/// A Transport Data Block, which the transport moves by its own means.
pub const TRANSPORT: u8 = 0x5a;

wire_struct! {
    /// The layout that most kinds of descriptor share.
    pub struct Descriptor: 16 {
        pub address: U64,
        pub length: U32,
        pub reserved: [u8; 3],
        /// The type in the upper four bits, and the sub type in the lower.
        pub identifier: u8,
    }
}
