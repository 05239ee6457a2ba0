// SPDX-License-Identifier: GPL-2.0

//! Where a port or another discovery service can be reached.

use super::{parse_ip, without_zone, AddressFamily, Entry, SecureChannel, TransportType};
use crate::{fc, setting, text::Text};
use core::{fmt, net::IpAddr};

/// The fields of a discovery log entry that an administrator sets.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Address {
    pub trtype: Option<TransportType>,
    pub adrfam: Option<AddressFamily>,
    pub secure_channel: SecureChannel,
    /// Whether a TCP port has TLS 1.3. `secure_channel` then says whether it is required.
    pub tls: bool,
    pub portid: u16,
    pub traddr: Text<256>,
    pub trsvcid: Text<32>,
}

impl Address {
    /// Returns an address with nothing set but the port identifier.
    pub fn new(portid: u16) -> Self {
        Self {
            trtype: None,
            adrfam: None,
            secure_channel: SecureChannel::NotSpecified,
            tls: false,
            portid,
            traddr: Text::EMPTY,
            trsvcid: Text::EMPTY,
        }
    }

    pub(super) fn is_ip(&self) -> bool {
        matches!(self.trtype, Some(TransportType::Tcp | TransportType::Rdma))
    }

    pub(super) fn ip(&self) -> Option<IpAddr> {
        parse_ip(self.traddr.as_bytes()).filter(|_| self.is_ip())
    }

    /// Sets these fields of `entry`.
    pub(super) fn fill(&self, entry: &mut Entry) {
        entry.trtype = self.trtype.map_or(u8::MAX, |trtype| trtype as u8);
        entry.adrfam = self.adrfam.map_or(u8::MAX, |adrfam| adrfam as u8);
        entry.treq = self.secure_channel as u8;
        entry.portid = self.portid.into();
        entry.trsvcid = self.published_trsvcid().padded(b' ');
        entry.traddr = match self.is_ip() {
            true => Text::<256>::truncated(without_zone(self.traddr.as_bytes())).padded(b' '),
            false => self.traddr.padded(b' '),
        };
        entry.tsas = self.tsas();
        if self.trtype == Some(TransportType::Fc) {
            fc::complete_discovery_entry(entry, self.traddr.as_bytes());
        }
    }

    /// Returns an IP port's number in decimal, however it was written (NVMe/TCP 1.1 §3.1.2).
    fn published_trsvcid(&self) -> Text<32> {
        let written = self.trsvcid.as_bytes();
        // A referral can have one such as 08009, which is not octal.
        let padded = || core::str::from_utf8(written).ok()?.parse().ok();
        let number = match self.trtype {
            Some(TransportType::Tcp | TransportType::Rdma) => {
                setting::port_number(written).or_else(padded)
            }
            _ => None,
        };
        number.map_or(self.trsvcid, Text::formatted)
    }

    /// Returns the start of the transport specific address subtype.
    fn tsas(&self) -> [u8; 16] {
        /// Reliable connected, no particular provider, RDMA IP CM (NVMe-oF §7.3.6.1).
        const RDMA: [u8; 16] = [1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        /// SECTYPE (NVMe/TCP 1.1 §3.6.1.1).
        const TLS_1_3: [u8; 16] = [2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        match self.trtype {
            Some(TransportType::Rdma) => RDMA,
            Some(TransportType::Tcp) if self.tls => TLS_1_3,
            _ => [0; 16],
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "address \"{}\", service \"{}\"",
            self.traddr, self.trsvcid
        )
    }
}
