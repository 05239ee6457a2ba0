// SPDX-License-Identifier: GPL-2.0

//! Where a port or another discovery service can be reached.

use kernel::fmt;
use nvme_proto::{
    discovery::{AddressFamily, SecureChannel, TransportType},
    text::Text,
};

/// The fields of a discovery log entry that an administrator sets.
#[derive(Clone, Copy)]
pub(crate) struct Address {
    pub(crate) trtype: Option<TransportType>,
    pub(crate) adrfam: Option<AddressFamily>,
    pub(crate) secure_channel: SecureChannel,
    /// Whether a TCP port has TLS 1.3. `secure_channel` then says whether it is required.
    pub(crate) tls: bool,
    pub(crate) portid: u16,
    pub(crate) traddr: Text<256>,
    pub(crate) trsvcid: Text<32>,
}

impl Address {
    pub(crate) fn new(portid: u16) -> Self {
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

    /// Returns the start of the transport specific address subtype.
    pub(crate) fn tsas(&self) -> [u8; 16] {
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
