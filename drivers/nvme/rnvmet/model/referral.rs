// SPDX-License-Identifier: GPL-2.0

//! An entry in a port's discovery log that points to another discovery service.

use super::{
    object_counts::{Counted, Kind},
    port::Port,
    Target,
};
use crate::refusal::{refuse, Verdict};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use nvme_proto::discovery::{Address, AddressFamily};

#[pin_data]
pub(crate) struct Referral {
    #[pin]
    settings: Mutex<Settings>,
    _counted: Counted,
}

struct Settings {
    address: Address,
    /// The copy that the port lists, while the referral is enabled.
    listed: Option<Arc<Address>>,
}

impl Referral {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let address = Address {
            adrfam: Some(AddressFamily::Pci),
            ..Address::new(0)
        };
        let listed = None;
        let referral = pin_init!(Self {
            settings <- new_mutex!(Settings { address, listed }),
            _counted: Counted::new(Kind::Referral),
        });
        Arc::pin_init(referral, GFP_KERNEL)
    }

    pub(crate) fn address(&self) -> Address {
        self.settings.lock().address
    }

    pub(crate) fn change_address(&self, change: impl FnOnce(&mut Address) -> Verdict) -> Verdict {
        let mut settings = self.settings.lock();
        if settings.listed.is_some() {
            return refuse(EACCES, "the referral is enabled");
        }
        change(&mut settings.address)
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.settings.lock().listed.is_some()
    }

    pub(crate) fn enable(&self, target: &Target, port: &Port) -> Verdict {
        let mut settings = self.settings.lock();
        if settings.listed.is_none() {
            let listed = Arc::new(settings.address, GFP_KERNEL)?;
            let mut topology = target.topology.lock();
            port.members().referrals.push(listed.clone(), GFP_KERNEL)?;
            target.port_changed(&mut topology, port, |_| true);
            settings.listed = Some(listed);
        }
        Ok(())
    }

    pub(crate) fn disable(&self, target: &Target, port: &Port) {
        let mut settings = self.settings.lock();
        if let Some(listed) = settings.listed.take() {
            let mut topology = target.topology.lock();
            port.members()
                .referrals
                .retain(|r| !Arc::ptr_eq(r, &listed));
            target.port_changed(&mut topology, port, |_| true);
        }
    }
}
