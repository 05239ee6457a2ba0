// SPDX-License-Identifier: GPL-2.0

//! Stands in for `keyring.rs` in a build without TLS, where there are no keys.

#![expect(missing_docs, reason = "`keyring.rs` has them")]

use crate::errno::EOPNOTSUPP;
use core::convert::Infallible;
use kernel::prelude::*;

#[derive(Clone)]
pub struct Psk(Infallible);

impl Psk {
    pub const SUPPORTED: bool = false;

    pub fn publish(_: &CStr, _: &CStr, _: u8, _: &[u8], _: &CStr) -> Result<Self> {
        Err(EOPNOTSUPP)
    }

    pub fn serial(&self) -> i32 {
        match self.0 {}
    }

    pub fn identity(&self) -> &[u8] {
        match self.0 {}
    }

    pub fn validate(&self) -> Result {
        match self.0 {}
    }

    pub fn invalidate(&self) {
        match self.0 {}
    }
}
