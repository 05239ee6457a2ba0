// SPDX-License-Identifier: GPL-2.0

//! Where the ports in configfs and those of adapters find each other, whichever comes first.

use crate::{
    model::{endpoint::Endpoint, notifier::Notifier, Target},
    refusal::{refuse, Refusal, Verdict},
    transport::Listener,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::errno::EALREADY;
use nvme_proto::{discovery::AddressFamily, fc::Address};

/// An address occurs once at most in each list. No other lock is taken under the directory's.
#[derive(Default)]
pub(crate) struct Directory {
    endpoints: KVec<(Address, Arc<Endpoint>)>,
    /// An adapter's notifier is used to have it announce a change of the discovery log.
    adapters: KVec<(Address, Arc<Notifier>)>,
}

fn find<T>(list: &[(Address, T)], address: Address) -> Option<&T> {
    list.iter()
        .find(|entry| entry.0 == address)
        .map(|entry| &entry.1)
}

pub(super) fn listen(endpoint: &Arc<Endpoint>) -> Verdict<KBox<dyn Listener>> {
    let configured = &endpoint.settings.address;
    if configured.adrfam != Some(AddressFamily::Fc) {
        return refuse(EINVAL, "addr_adrfam is not fc");
    }
    let address = Address::parse(configured.traddr.as_bytes()).ok_or_else(|| {
        Refusal::new(EINVAL, "addr_traddr must be nn-0xNODE:pn-0xPORT, and is")
            .of(configured.traddr)
    })?;
    let entry = KBox::new_uninit(GFP_KERNEL)?;
    let mut directory = endpoint.target.fc_ports.lock();
    if find(&directory.endpoints, address).is_some() {
        return Err(Refusal::new(EALREADY, "another port serves").of(address));
    }
    directory
        .endpoints
        .push((address, endpoint.clone()), GFP_KERNEL)?;
    if find(&directory.adapters, address).is_none() {
        let id = endpoint.port.id;
        pr_info!(
            "{}\n",
            format_args!("port {id} waits for an adapter with {address}")
        );
    }
    let target = endpoint.target.clone();
    Ok(entry.write(EndpointEntry { target, address }))
}

struct EndpointEntry {
    target: Arc<Target>,
    address: Address,
}

impl Listener for EndpointEntry {
    fn discovery_changed(&self) {
        if let Some(notifier) = find(&self.target.fc_ports.lock().adapters, self.address) {
            notifier.notify();
        }
    }
}

impl Drop for EndpointEntry {
    fn drop(&mut self) {
        let mut directory = self.target.fc_ports.lock();
        directory.endpoints.retain(|entry| entry.0 != self.address);
    }
}

/// Keeps the port of an adapter in the directory.
pub(super) struct AdapterEntry {
    target: Arc<Target>,
    pub(super) address: Address,
    pub(super) notifier: Arc<Notifier>,
}

impl AdapterEntry {
    pub(super) fn new(target: &Arc<Target>, address: Address, notifier: Notifier) -> Result<Self> {
        let notifier = Arc::new(notifier, GFP_KERNEL)?;
        let mut directory = target.fc_ports.lock();
        if find(&directory.adapters, address).is_some() {
            pr_err!("{}\n", format_args!("a second adapter claims {address}"));
            return Err(EEXIST);
        }
        directory
            .adapters
            .push((address, notifier.clone()), GFP_KERNEL)?;
        let target = target.clone();
        Ok(Self {
            target,
            address,
            notifier,
        })
    }

    /// Returns the configfs port that serves this address now.
    pub(super) fn endpoint(&self) -> Option<Arc<Endpoint>> {
        find(&self.target.fc_ports.lock().endpoints, self.address).cloned()
    }
}

impl Drop for AdapterEntry {
    fn drop(&mut self) {
        let mut directory = self.target.fc_ports.lock();
        directory.adapters.retain(|entry| entry.0 != self.address);
    }
}
