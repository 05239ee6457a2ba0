// SPDX-License-Identifier: GPL-2.0

//! What a subsystem says about itself. The defaults are nvmet's, so that hosts notice no swap.

use kernel::fmt::Write;
use kernel_ext::util;
use nvme_proto::text::Text;

#[derive(Clone, Copy)]
pub(crate) struct Identity {
    /// As in the VS property.
    pub(crate) version: u32,
    /// Padded with spaces.
    pub(crate) serial: [u8; 20],
    pub(crate) model: Text<40>,
    pub(crate) firmware: Text<8>,
    pub(crate) ieee_oui: u32,
    pub(crate) vendor_id: u16,
    pub(crate) subsystem_vendor_id: u16,
    /// Set once a host has seen it. From then on only the vendor identifiers may change.
    pub(crate) published: bool,
}

impl Identity {
    pub(super) fn new() -> Self {
        let mut random = [0u8; 10];
        util::fill_random(&mut random);
        let mut serial = Text::<20>::EMPTY;
        for byte in random {
            // Writing to a `Text` does not fail.
            let _ = write!(serial, "{byte:02x}");
        }
        Self {
            version: 0x0002_0100,
            serial: serial.padded(b' '),
            model: Text::truncated(b"Linux"),
            firmware: Text::truncated(util::KERNEL_RELEASE),
            ieee_oui: 0,
            vendor_id: 0,
            subsystem_vendor_id: 0,
            published: false,
        }
    }
}
