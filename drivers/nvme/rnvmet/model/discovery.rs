// SPDX-License-Identifier: GPL-2.0

//! Who may use the discovery service, and who is told when its log changes.
//!
//! The discovery subsystem's list of hosts has every host that the administrator has named. It
//! serves to find their keys, and not to admit them.

use super::{
    controller::Controller, host::Host, port::Port, subsystem::Subsystem, Target, Topology,
};
use crate::refusal::{refuse, Verdict};
use kernel::{prelude::*, sync::Arc};
use nvme_proto::{event::Event, nqn::Nqn};

pub(crate) struct Settings {
    /// The service answers to this name as well as to the well-known one.
    pub(crate) nqn: Nqn,
    pub(crate) requires_authentication: bool,
    /// The central discovery controllers, whose log has every subsystem.
    pub(crate) central_hosts: KVVec<Nqn>,
}

impl Settings {
    pub(super) fn new() -> Self {
        Self {
            nqn: Nqn::discovery(),
            requires_authentication: false,
            central_hosts: KVVec::new(),
        }
    }

    pub(crate) fn is_central(&self, host: &Nqn) -> bool {
        self.central_hosts.contains(host)
    }
}

impl Topology {
    fn advance(&mut self) {
        self.generation = self.generation.wrapping_add(1);
    }
}

impl Target {
    pub(crate) fn add_host(&self, nqn: Nqn) -> Result<Arc<Host>> {
        let host = Host::new(nqn)?;
        self.discovery.lock().access.replace(host.clone())?;
        Ok(host)
    }

    pub(crate) fn remove_host(&self, host: &Arc<Host>) {
        let access = &mut self.discovery.lock().access;
        // configfs may release a directory after another has taken its name.
        if access.find(&host.nqn).is_some_and(|h| Arc::ptr_eq(h, host)) {
            access.remove(&host.nqn);
        }
    }

    pub(crate) fn set_discovery_nqn(&self, nqn: Nqn) -> Verdict {
        let mut topology = self.topology.lock();
        if topology.subsystem(&nqn).is_some() {
            return refuse(EINVAL, "a subsystem has that name");
        }
        if topology.discovery.nqn != nqn {
            topology.discovery.nqn = nqn;
            topology.advance();
            self.notify(|_| true);
        }
        Ok(())
    }

    /// Ends the discovery controllers of the hosts that have not had to authenticate.
    pub(crate) fn require_discovery_authentication(&self, required: bool) -> Verdict {
        if required && !cfg!(CONFIG_RNVMET_AUTH) {
            let cause = "the module was built without authentication";
            return refuse(kernel_ext::errno::EOPNOTSUPP, cause);
        }
        let mut topology = self.topology.lock();
        topology.discovery.requires_authentication = required;
        self.end_discovery(|controller| required && !controller.has_key);
        Ok(())
    }

    /// Ends the discovery controllers of the hosts that join or leave the list.
    pub(crate) fn set_central_hosts(&self, hosts: KVVec<Nqn>) {
        let mut topology = self.topology.lock();
        self.end_discovery(|c| c.is_central != hosts.contains(&c.host.nqn));
        if topology.discovery.central_hosts[..] != hosts[..] {
            topology.discovery.central_hosts = hosts;
            topology.advance();
        }
    }

    fn end_discovery(&self, is_affected: impl Fn(&Controller) -> bool) {
        let discovery = self.discovery.lock();
        let affected = discovery.controllers().filter(|c| is_affected(c));
        affected.for_each(|controller| controller.end());
    }

    /// Has the log name a static controller, which its host has enabled, from now on.
    pub(crate) fn list_static_controller(&self, controller: &Controller) {
        let (mut topology, subsystem) = (self.topology.lock(), &controller.subsystem);
        if subsystem.lock().controllers.settle(controller) {
            self.subsystem_changed(&mut topology, subsystem, |nqn| *nqn == controller.host.nqn);
        }
    }

    /// Notes a change in the entries of `subsystem`, as the hosts that it `concerns` see them.
    pub(super) fn subsystem_changed(
        &self,
        topology: &mut Topology,
        subsystem: &Subsystem,
        concerns: impl Fn(&Nqn) -> bool,
    ) {
        topology.advance();
        for endpoint in (0..usize::MAX).map_while(|index| subsystem.endpoint(index)) {
            self.announce(&endpoint.port, &concerns);
        }
    }

    /// Notes that `subsystem` has been linked to `port`, or unlinked from it.
    pub(super) fn path_changed(&self, topology: &mut Topology, port: &Port, subsystem: &Subsystem) {
        let concerns = |host: &Nqn| subsystem.admits(host);
        self.port_changed(topology, port, concerns);
        self.notify(|controller| controller.is_central);
        let others = (0..usize::MAX).map_while(|index| subsystem.endpoint(index));
        for other in others.filter(|e| e.port.id != port.id && e.port.lists_all_ports()) {
            self.announce(&other.port, concerns);
        }
    }

    /// Notes a change in the log of `port`, as the hosts that it `concerns` see it.
    pub(super) fn port_changed(
        &self,
        topology: &mut Topology,
        port: &Port,
        concerns: impl Fn(&Nqn) -> bool,
    ) {
        topology.advance();
        self.announce(port, concerns);
    }

    fn announce(&self, port: &Port, concerns: impl Fn(&Nqn) -> bool) {
        self.notify(|controller| controller.is_on(port) && concerns(&controller.host.nqn));
        port.announce_discovery_change();
    }

    pub(super) fn notify(&self, concerns: impl Fn(&Controller) -> bool) {
        // The discovery subsystem is the only one whose lock may be held when another's is taken.
        let discovery = self.discovery.lock();
        discovery.raise(Event::DiscoveryChanged, concerns);
    }
}
