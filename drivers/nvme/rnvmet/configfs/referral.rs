// SPDX-License-Identifier: GPL-2.0

//! `ports/ID/referrals/` and `referrals/NAME/`.

use super::{
    address::Addressed,
    port::Parent,
    value::{set, Value},
};
use crate::{model::referral::Referral, refusal::Verdict};
use kernel::{fmt, prelude::*, sync::Arc};
use kernel_ext::configfs::{Attribute, Directory, Group};
use nvme_proto::discovery::Address;

pub(super) struct Referrals(pub(super) Parent);

#[vtable]
impl Directory for Referrals {
    fn make_child(&self, name: &CStr) -> Result<Group> {
        let directory = ReferralDirectory {
            parent: self.0.clone(),
            referral: Referral::new()?,
        };
        Group::new(name, directory)
    }
}

struct ReferralDirectory {
    parent: Parent,
    referral: Arc<Referral>,
}

impl ReferralDirectory {
    fn store_portid(&self, value: Value<'_>) -> Verdict {
        let portid = value.small()?;
        self.change_address(|address| set(&mut address.portid, portid))
    }

    fn store_enable(&self, value: Value<'_>) -> Verdict {
        if value.boolean()? {
            return self.referral.enable(&self.parent.target, &self.parent.port);
        }
        self.referral
            .disable(&self.parent.target, &self.parent.port);
        Ok(())
    }
}

impl Addressed for ReferralDirectory {
    fn address(&self) -> Address {
        self.referral.address()
    }

    fn change_address(&self, change: impl FnOnce(&mut Address) -> Verdict) -> Verdict {
        self.referral.change_address(change)
    }
}

#[vtable]
impl Directory for ReferralDirectory {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        Self::ADRFAM,
        Self::TREQ,
        Self::TRADDR,
        Self::TRSVCID,
        Self::TRTYPE,
        attribute!(
            c"addr_portid",
            |dir, page| page.line(dir.address().portid),
            Self::store_portid
        ),
        attribute!(
            c"enable",
            |dir, page| page.line(u8::from(dir.referral.is_enabled())),
            Self::store_enable,
        ),
    ];
}

impl Drop for ReferralDirectory {
    fn drop(&mut self) {
        self.referral
            .disable(&self.parent.target, &self.parent.port);
    }
}

impl fmt::Display for ReferralDirectory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_fmt(fmt!("a referral of {}", self.parent))
    }
}
