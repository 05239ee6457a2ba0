// SPDX-License-Identifier: GPL-2.0

//! The transport address of a port (§10.1.2).

use crate::{discovery::Entry, text::Text};
use core::fmt;

/// The worldwide names of a node and of its port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// The Node_Name.
    pub node: u64,
    /// The N_Port_Name.
    pub port: u64,
}

impl Address {
    /// Parses `nn-0x…:pn-0x…` with 16 digits each. Linux also takes it with neither `0x`.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let with = |prefix: &[u8]| {
            let (node, rest) = name(text.strip_prefix(b"nn-")?.strip_prefix(prefix)?)?;
            let (port, rest) = name(rest.strip_prefix(b":pn-")?.strip_prefix(prefix)?)?;
            rest.is_empty().then_some(Self { node, port })
        };
        with(b"0x").or_else(|| with(b""))
    }
}

/// Gives the address in a discovery log entry the one form that the standard allows.
pub fn complete_discovery_entry(entry: &mut Entry, traddr: &[u8]) {
    entry.trsvcid = Text::<4>::truncated(b"none").padded(b' ');
    if let Some(address) = Address::parse(traddr) {
        entry.traddr = Text::<64>::formatted(address).padded(b' ');
    }
}

/// Splits 16 hexadecimal digits off `text`.
fn name(text: &[u8]) -> Option<(u64, &[u8])> {
    let (digits, rest) = text.split_first_chunk::<16>()?;
    let value = digits.iter().try_fold(0, |value: u64, &digit| {
        Some((value << 4) | u64::from(char::from(digit).to_digit(16)?))
    })?;
    Some((value, rest))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "nn-0x{:016x}:pn-0x{:016x}", self.node, self.port)
    }
}
