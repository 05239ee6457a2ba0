// SPDX-License-Identifier: GPL-2.0

//! The discovery log (NVMe-oF §5.3).

mod address;
mod audience;
#[cfg(not(in_kernel))]
pub mod hosts;
mod log;

pub use address::Address;
pub use audience::{parse_ip, without_zone};
pub use log::{Bookmark, Log, Scope, Subsystem};

use crate::wire::{wire_struct, U16, U64};
use core::net::IpAddr;

/// The length of the header, and of each entry.
pub const RECORD_LEN: usize = 1024;

/// In TREQ: the controller can go without submission queue flow control.
pub const TREQ_FLOW_CONTROL_OPTIONAL: u8 = 1 << 2;

/// EPCSD: the discovery service lets hosts stay connected, and tells them of changes.
pub const EFLAGS_PERSISTENT_CONNECTIONS: u16 = 1 << 1;
/// NCC: the central discovery controller has lost its connection to the entry's target.
pub const EFLAGS_NO_CONNECTIVITY: u16 = 1 << 2;

/// Returns the text of a field that is padded with spaces, NULs or both.
pub fn trimmed(field: &[u8]) -> &[u8] {
    let text = field.split(|&byte| byte == 0).next();
    text.unwrap_or_default().trim_ascii_end()
}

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

impl AddressFamily {
    /// Returns that of an IP address.
    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self::Ipv4,
            IpAddr::V6(_) => Self::Ipv6,
        }
    }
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
        pub eflags: U16,
        unused12: [u8; 20],
        pub trsvcid: [u8; 32],
        unused64: [u8; 192],
        pub subnqn: [u8; 256],
        pub traddr: [u8; 256],
        pub tsas: [u8; 16],
    }
}
