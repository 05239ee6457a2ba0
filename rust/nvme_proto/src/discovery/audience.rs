// SPDX-License-Identifier: GPL-2.0

//! Which addresses are of use to a host, given the way by which it has come.

use super::{Address, AddressFamily, TransportType};
use crate::text::Text;
use core::net::IpAddr;

/// A host that reads the log.
#[derive(Clone, Copy, Debug)]
pub(super) struct Audience {
    /// Our IP address that it has used.
    used: Option<IpAddr>,
    is_over_loop: bool,
}

/// Returns `traddr` without the name of our interface, which means nothing on another machine.
pub fn without_zone(traddr: &[u8]) -> &[u8] {
    traddr.split(|&byte| byte == b'%').next().unwrap_or(traddr)
}

/// Returns the IP address in a TRADDR.
pub fn parse_ip(traddr: &[u8]) -> Option<IpAddr> {
    let text = core::str::from_utf8(without_zone(traddr)).ok()?;
    text.parse().ok().map(|ip: IpAddr| ip.to_canonical())
}

impl Audience {
    /// Describes a host that has come through a port of `trtype`, at its address `traddr`.
    pub(super) fn new(trtype: Option<TransportType>, traddr: &[u8]) -> Self {
        let is_over_loop = trtype == Some(TransportType::Loop);
        Self {
            used: parse_ip(traddr).filter(|_| !is_over_loop),
            is_over_loop,
        }
    }

    fn is_local(&self) -> bool {
        self.is_over_loop || self.used.is_some_and(|ip| ip.is_loopback())
    }

    /// Tells whether the host may be told of `address` as it is.
    pub(super) fn can_use(&self, address: &Address) -> bool {
        let is_only_local = match address.trtype {
            Some(TransportType::Pci) => return false,
            Some(TransportType::Loop) => true,
            _ => (address.ip()).is_some_and(|ip| ip.is_loopback() || ip.is_unspecified()),
        };
        self.is_local() || !is_only_local
    }

    /// Returns where the host can reach another port of ours, if it can.
    pub(super) fn way_to(&self, port: &Address) -> Option<Address> {
        match (port.ip(), self.used) {
            // A port on `::` takes IPv4 too.
            (Some(any), Some(used))
                if any.is_unspecified() && (any.is_ipv6() || used.is_ipv4()) =>
            {
                Some(Address {
                    adrfam: Some(AddressFamily::of(used)),
                    traddr: Text::formatted(used),
                    ..*port
                })
            }
            (Some(any), _) if any.is_unspecified() => None,
            // The kernel takes spellings such as 127.0.0.01, which could be anything here.
            (None, _) if port.is_ip() => None,
            _ => self.can_use(port).then_some(*port),
        }
    }
}
