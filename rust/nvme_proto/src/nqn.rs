// SPDX-License-Identifier: GPL-2.0

//! The names of hosts and subsystems.

use crate::text::Text;
use core::fmt;

/// The name under which every discovery controller can be reached.
pub const DISCOVERY: &[u8] = b"nqn.2014-08.org.nvmexpress.discovery";

/// What starts a name that is made of a UUID.
const UUID_PREFIX: &[u8] = b"nqn.2014-08.org.nvmexpress:uuid:";
/// The most bytes that an NQN may have.
const MAX_LEN: usize = 223;

/// An NVMe Qualified Name, or any other name that fits its field.
///
/// Names such as `testnqn` are in daily use, so only [`Self::is_well_formed`] checks the syntax.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nqn(Text<255>);

impl Nqn {
    /// Returns `None` if `name` is empty, does not fit the field or holds a NUL.
    pub fn new(name: &[u8]) -> Option<Self> {
        Text::new(name).filter(|_| !name.is_empty()).map(Self)
    }

    /// Returns the well-known name of the discovery service.
    pub fn discovery() -> Self {
        Self(Text::truncated(DISCOVERY))
    }

    /// Returns `None` if `field` is empty or not terminated.
    pub fn from_field(field: &[u8; 256]) -> Option<Self> {
        Self::new(field.split(|&byte| byte == 0).next()?)
    }

    /// Tells whether it has the syntax of an NQN: `nqn.YYYY-MM.` and a domain in reverse, which a
    /// colon and a string may follow.
    pub fn is_well_formed(&self) -> bool {
        let name = self.as_bytes();
        if let Some(uuid) = name.strip_prefix(UUID_PREFIX) {
            let lengths = uuid.split(|&byte| byte == b'-').map(|group| {
                group
                    .iter()
                    .all(u8::is_ascii_hexdigit)
                    .then_some(group.len())
            });
            return lengths.eq([8, 4, 4, 4, 12].map(Some));
        }
        let Some([y0, y1, y2, y3, b'-', m0, m1, b'.', rest @ ..]) = name.strip_prefix(b"nqn.")
        else {
            return false;
        };
        let is_label = |label: &[u8]| {
            !label.is_empty()
                && label
                    .iter()
                    .all(|&b| b.is_ascii_alphanumeric() || b == b'-')
        };
        let domain = rest.split(|&byte| byte == b':').next().unwrap_or_default();
        name.len() <= MAX_LEN
            && core::str::from_utf8(name).is_ok()
            && [y0, y1, y2, y3].into_iter().all(u8::is_ascii_digit)
            && matches!((m0, m1), (b'0', b'1'..=b'9') | (b'1', b'0'..=b'2'))
            && domain.split(|&byte| byte == b'.').all(is_label)
    }

    /// As [`Self::from_field`], for a host, which may have no name: SPDK's perf sends none.
    pub fn from_host_field(field: &[u8; 256]) -> Option<Self> {
        Text::new(field.split(|&byte| byte == 0).next()?).map(Self)
    }

    /// Returns the name as it stands on the wire.
    pub fn to_field(&self) -> [u8; 256] {
        self.0.padded(0)
    }

    /// Returns the name without a terminator.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Display for Nqn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
