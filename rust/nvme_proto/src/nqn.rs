// SPDX-License-Identifier: GPL-2.0

//! The names of hosts and subsystems.

use crate::text::Text;
use core::fmt;

/// The name under which every discovery controller can be reached.
pub const DISCOVERY: &[u8] = b"nqn.2014-08.org.nvmexpress.discovery";

/// An NVMe Qualified Name, or any other name that fits its field.
///
/// Names such as `testnqn` are in daily use, so the syntax is not checked.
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
