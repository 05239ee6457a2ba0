// SPDX-License-Identifier: GPL-2.0

//! The discovery log (NVMe-oF §5.3).

mod address;
mod log;

pub use address::Address;
pub use log::{Bookmark, Log, Subsystem};

use crate::wire::{wire_struct, U16, U64};

/// The length of the header, and of each entry.
pub const RECORD_LEN: usize = 1024;

/// In TREQ: the controller can go without submission queue flow control.
pub const TREQ_FLOW_CONTROL_OPTIONAL: u8 = 1 << 2;

/// TRTYPE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum TransportType {
    Pci = 0,
    Rdma = 1,
    Fc = 2,
    Tcp = 3,
    Loop = 254,
}

/// ADRFAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum AddressFamily {
    Pci = 0,
    Ipv4 = 1,
    Ipv6 = 2,
    InfiniBand = 3,
    Fc = 4,
    Loop = 254,
}

/// Whether connections need a secure channel; the low bits of TREQ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum SecureChannel {
    NotSpecified = 0,
    Required = 1,
    NotRequired = 2,
}

/// SUBTYPE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubsystemType {
    /// Another discovery service.
    Referral = 1,
    /// A subsystem with namespaces.
    Nvm = 2,
    /// The discovery service that returned the log.
    Current = 3,
}

wire_struct! {
    /// The start of the header.
    pub struct Header: 18 {
        pub genctr: U64,
        pub numrec: U64,
        pub recfmt: U16,
    }
}

wire_struct! {
    /// An entry, as far as any transport uses TSAS.
    pub struct Entry: 784 {
        pub trtype: u8,
        pub adrfam: u8,
        pub subtype: u8,
        pub treq: u8,
        pub portid: U16,
        pub cntlid: U16,
        pub asqsz: U16,
        unused10: [u8; 22],
        pub trsvcid: [u8; 32],
        unused64: [u8; 192],
        pub subnqn: [u8; 256],
        pub traddr: [u8; 256],
        pub tsas: [u8; 16],
    }
}
