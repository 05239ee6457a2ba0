// SPDX-License-Identifier: GPL-2.0

//! Where the ports in configfs and those of adapters find each other, whichever comes first.

use crate::{
    model::{endpoint::Endpoint, notifier::Notifier, transport::Listener},
    refusal::{refuse, Refusal, Verdict},
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use kernel_ext::errno::EALREADY;
use nvme_proto::{discovery::AddressFamily, fc::Address};

#[pin_data]
pub(super) struct Directory {
    /// No other lock is taken under this one.
    #[pin]
    lists: Mutex<Lists>,
}

impl Directory {
    pub(super) fn new() -> Result<Arc<Self>> {
        let directory = pin_init!(Self { lists <- new_mutex!(Lists::default()) });
        Arc::pin_init(directory, GFP_KERNEL)
    }
}

/// An address occurs once at most in each.
#[derive(Default)]
struct Lists {
    endpoints: KVec<(Address, Arc<Endpoint>)>,
    /// An adapter is notified when it is to announce a change of the discovery log.
    adapters: KVec<(Address, Arc<Notifier>)>,
}

fn find<T>(list: &[(Address, T)], address: Address) -> Option<&T> {
    list.iter()
        .find(|entry| entry.0 == address)
        .map(|entry| &entry.1)
}

pub(super) fn listen(
    directory: &Arc<Directory>,
    endpoint: &Arc<Endpoint>,
) -> Verdict<KBox<dyn Listener>> {
    let configured = &endpoint.settings.address;
    if configured.adrfam != Some(AddressFamily::Fc) {
        return refuse(EINVAL, "addr_adrfam is not fc");
    }
    let address = Address::parse(configured.traddr.as_bytes()).ok_or_else(|| {
        Refusal::new(EINVAL, "addr_traddr must be nn-0xNODE:pn-0xPORT, and is")
            .of(configured.traddr)
    })?;
    let entry = KBox::new_uninit(GFP_KERNEL)?;
    let mut lists = directory.lists.lock();
    if find(&lists.endpoints, address).is_some() {
        return Err(Refusal::new(EALREADY, "another port serves").of(address));
    }
    lists
        .endpoints
        .push((address, endpoint.clone()), GFP_KERNEL)?;
    if find(&lists.adapters, address).is_none() {
        let id = endpoint.port.id;
        pr_info!("port {id} waits for an adapter with {address}\n");
    }
    let directory = directory.clone();
    Ok(entry.write(EndpointEntry { directory, address }))
}

struct EndpointEntry {
    directory: Arc<Directory>,
    address: Address,
}

impl Listener for EndpointEntry {
    fn discovery_changed(&self) {
        if let Some(notifier) = find(&self.directory.lists.lock().adapters, self.address) {
            notifier.notify();
        }
    }
}

impl Drop for EndpointEntry {
    fn drop(&mut self) {
        let mut lists = self.directory.lists.lock();
        lists.endpoints.retain(|entry| entry.0 != self.address);
    }
}

/// Keeps the port of an adapter in the directory.
pub(super) struct AdapterEntry {
    directory: Arc<Directory>,
    pub(super) address: Address,
    pub(super) notifier: Arc<Notifier>,
}

impl AdapterEntry {
    pub(super) fn new(
        directory: &Arc<Directory>,
        address: Address,
        notifier: Notifier,
    ) -> Result<Self> {
        let notifier = Arc::new(notifier, GFP_KERNEL)?;
        let mut lists = directory.lists.lock();
        if find(&lists.adapters, address).is_some() {
            pr_err!("a second adapter claims {address}\n");
            return Err(EEXIST);
        }
        lists
            .adapters
            .push((address, notifier.clone()), GFP_KERNEL)?;
        let directory = directory.clone();
        Ok(Self {
            directory,
            address,
            notifier,
        })
    }

    /// Returns the configfs port that serves this address now.
    pub(super) fn endpoint(&self) -> Option<Arc<Endpoint>> {
        find(&self.directory.lists.lock().endpoints, self.address).cloned()
    }
}

impl Drop for AdapterEntry {
    fn drop(&mut self) {
        let mut lists = self.directory.lists.lock();
        lists.adapters.retain(|entry| entry.0 != self.address);
    }
}
