// SPDX-License-Identifier: GPL-2.0

//! The controllers of a subsystem, and what is kept of static ones between associations.

use crate::{
    model::{
        barrier::WriteBarrier,
        controller::{Controller, DebugDirectory},
        reservation::Departure,
    },
    refusal::{refuse, Verdict},
};
use kernel::{
    debugfs::Dir,
    prelude::*,
    rbtree::{RBTree, RBTreeNodeReservation},
    sync::Arc,
};
use nvme_proto::{
    connect::{HostIdentity, ANY_DYNAMIC_CONTROLLER, ANY_STATIC_CONTROLLER},
    controller_id::ControllerIds,
    nqn::Nqn,
    status::Error,
};

/// The most I/O queues that a controller can have.
pub(crate) const MAX_QID: u16 = 128;

struct Entry {
    controller: Arc<Controller>,
    debugfs: Option<DebugDirectory>,
    /// Whether this association is the one for which a static controller was allocated.
    allocated: bool,
    departure: Option<Departure>,
}

/// What is left of a static controller between associations.
struct Allocation {
    host: HostIdentity,
    enabled_events: u32,
    /// That of its last association, if its host has proved who it is.
    port: Option<u16>,
}

pub(crate) struct Controllers {
    pub(crate) ids: ControllerIds,
    pub(crate) max_qid: u16,
    /// Under the static model, the controllers that have been given to a host.
    allocations: Option<RBTree<u16, Allocation>>,
    /// A controller stays here, and keeps its identifier, until its last command is done.
    present: RBTree<u16, Entry>,
    /// The barrier of each host that has controllers here, with their number.
    hosts: RBTree<Nqn, (Arc<WriteBarrier>, u32)>,
    debugfs: Option<Dir>,
}

impl Controllers {
    pub(super) fn new(debugfs: Dir) -> Self {
        Self {
            ids: ControllerIds::default(),
            max_qid: MAX_QID,
            allocations: None,
            present: RBTree::new(),
            hosts: RBTree::new(),
            debugfs: Some(debugfs),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Arc<Controller>> {
        self.present.values().map(|entry| &entry.controller)
    }

    pub(crate) fn get(&self, id: u16) -> Option<&Arc<Controller>> {
        self.present.get(&id).map(|entry| &entry.controller)
    }

    pub(crate) fn is_static(&self) -> bool {
        self.allocations.is_some()
    }

    /// Returns whether that changed anything.
    pub(in crate::model) fn set_static(&mut self, wanted: bool) -> Verdict<bool> {
        if wanted == self.is_static() {
            return Ok(false);
        }
        if self.iter().any(|controller| !controller.has_ended()) {
            return refuse(EBUSY, "hosts are connected");
        }
        self.allocations = wanted.then(RBTree::new);
        Ok(true)
    }

    /// Chooses the identifier for a Connect that asked for `requested`.
    pub(crate) fn choose_id(&mut self, requested: u16, host: &HostIdentity) -> Result<u16, Error> {
        let in_use = |id| self.present.get(&id).is_some();
        let Some(allocations) = &self.allocations else {
            return self.ids.choose_dynamic(requested, in_use);
        };
        let all = allocations.iter().map(|(id, a)| (*id, &a.host));
        let owner = |id| allocations.get(&id).map(|a| &a.host);
        self.ids.choose_static(requested, host, in_use, all, owner)
    }

    /// Returns what the discovery log tells `host` to ask for at a port.
    ///
    /// There is one entry for each port. A host that connects to all would otherwise get one more
    /// static controller each time.
    pub(crate) fn id_to_ask_for(&self, host: &HostIdentity, port: u16) -> u16 {
        let Some(allocations) = &self.allocations else {
            return ANY_DYNAMIC_CONTROLLER;
        };
        let mut own = allocations.iter().filter(|(id, _)| self.ids.allows(**id));
        let last = own.find(|(_, each)| each.port == Some(port) && each.host == *host);
        last.map_or(ANY_STATIC_CONTROLLER, |(id, _)| *id)
    }

    /// Notes the port of a static controller. Returns whether that changes the discovery log.
    pub(in crate::model) fn settle(&mut self, controller: &Controller) -> bool {
        let port = Some(controller.endpoint.port.id);
        let allocation = (self.allocations.as_mut()).and_then(|all| all.get_mut(&controller.id));
        allocation.is_some_and(|allocation| core::mem::replace(&mut allocation.port, port) != port)
    }

    /// Returns the events that a static controller had enabled when its last association ended.
    pub(crate) fn saved_events(&self, id: u16) -> Option<u32> {
        Some(self.allocations.as_ref()?.get(&id)?.enabled_events)
    }

    /// Returns the barrier for a controller of `host` that is about to be inserted.
    pub(crate) fn barrier_of(&self, host: &Nqn) -> Result<Arc<WriteBarrier>> {
        let known = self.hosts.get(host);
        known.map_or_else(WriteBarrier::new, |(barrier, _)| Ok(barrier.clone()))
    }

    pub(crate) fn insert(&mut self, controller: &Arc<Controller>) -> Result {
        let (id, mut allocated) = (controller.id, false);
        // First, so that a failure leaves no identifier allocated.
        let room = RBTreeNodeReservation::new(GFP_KERNEL)?;
        let room_for_host = RBTreeNodeReservation::new(GFP_KERNEL)?;
        let departure = Departure::prepare(controller)?;
        if let Some(allocations) = self.allocations.as_mut().filter(|a| a.get(&id).is_none()) {
            let allocation = Allocation {
                host: controller.host,
                enabled_events: 0,
                port: None,
            };
            allocations.try_create_and_insert(id, allocation, GFP_KERNEL)?;
            allocated = true;
        }
        let debugfs = self.debugfs.as_ref();
        let entry = Entry {
            allocated,
            departure,
            controller: controller.clone(),
            debugfs: debugfs.and_then(|parent| DebugDirectory::new(parent, controller).ok()),
        };
        self.present.insert(room.into_node(id, entry));
        let host = controller.host.nqn;
        let others = self.hosts.get(&host).map_or(0, |(_, count)| *count);
        let shared = (controller.barrier.clone(), others.saturating_add(1));
        self.hosts.insert(room_for_host.into_node(host, shared));
        Ok(())
    }

    pub(in crate::model) fn remove(&mut self, controller: &Controller) {
        let mut entry = self.present.remove(&controller.id);
        if let Some(departure) = entry.as_mut().and_then(|entry| entry.departure.take()) {
            departure.start();
        }
        match self.hosts.get_mut(&controller.host.nqn) {
            Some((_, count @ 2..)) => *count = count.saturating_sub(1),
            _ => drop(self.hosts.remove(&controller.host.nqn)),
        }
        self.ids.release(controller.id);
        let mut allocations = self.allocations.as_mut();
        // A stranger who only claimed the host's name must not keep an identifier for good.
        if entry.is_some_and(|entry| entry.allocated) && controller.lock().unproven {
            allocations.take().and_then(|a| a.remove(&controller.id));
        }
        if let Some(allocation) = allocations.and_then(|a| a.get_mut(&controller.id)) {
            allocation.enabled_events = controller.lock().events.enabled;
        }
    }

    /// Returns the subsystem's directory.
    pub(in crate::model) fn debugfs(&self) -> Option<&Dir> {
        self.debugfs.as_ref()
    }

    pub(super) fn remove_from_debugfs(&mut self) {
        self.present.values_mut().for_each(|e| e.debugfs = None);
        self.debugfs = None;
    }
}
