// SPDX-License-Identifier: GPL-2.0

//! Hosts whose identifier is zero.
//!
//! Each controller of such a host counts as a host of its own (NVMe Base 2.1 §5.1.25.1.28). So a
//! table knows it by a stand-in, which is neither shown to hosts nor saved.

use super::HostId;

/// The first half of every stand-in. No UUID starts like this, since its version would be 0.
const MARK: [u8; 8] = *b"rnvmet\0\0";

/// Returns the identifier under which a controller of the host `claimed` registers.
///
/// `serial` gives a number that no other controller has had. A host that claims a stand-in gets
/// one of its own.
pub fn resolve(claimed: &HostId, serial: impl FnOnce() -> u64) -> HostId {
    if *claimed != HostId::default() && !is_stand_in(claimed) {
        return *claimed;
    }
    zerocopy::transmute!([MARK, serial().to_be_bytes()])
}

/// Tells whether `host` stands for one controller of a host without an identifier.
pub fn is_stand_in(host: &HostId) -> bool {
    host.starts_with(&MARK)
}

/// Returns the identifier that is reported for `host`.
pub fn shown(host: &HostId) -> HostId {
    if is_stand_in(host) {
        HostId::default()
    } else {
        *host
    }
}
