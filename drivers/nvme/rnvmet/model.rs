// SPDX-License-Identifier: GPL-2.0

//! The objects that make up a target, and the traits by which it uses transports and backends.
//!
//! Locks nest in this order: a port's or namespace's settings, [`Target::topology`], a port's
//! members, a subsystem, a controller, a host's write barrier. Nobody waits for I/O under one of
//! them, and a read or write takes them only when its queue has no reference to the namespace yet,
//! or when it fails.

pub(crate) mod active_namespace;
pub(crate) mod backend;
pub(crate) mod barrier;
pub(crate) mod cluster;
pub(crate) mod controller;
pub(crate) mod discovery;
pub(crate) mod endpoint;
pub(crate) mod host;
pub(crate) mod limit;
pub(crate) mod memory;
pub(crate) mod namespace;
pub(crate) mod namespace_ref;
pub(crate) mod notifier;
pub(crate) mod object_counts;
pub(crate) mod offload;
pub(crate) mod operation;
pub(crate) mod passthru;
pub(crate) mod port;
pub(crate) mod psk;
pub(crate) mod quota;
pub(crate) mod ranges;
pub(crate) mod referral;
pub(crate) mod request;
pub(crate) mod reservation;
pub(crate) mod subsystem;
pub(crate) mod traffic;
pub(crate) mod transport;

mod epoch;

use crate::refusal::{refuse, Verdict};
use host::Host;
use kernel::{
    debugfs::Dir,
    new_mutex,
    prelude::*,
    rbtree::RBTree,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc, Mutex,
    },
};
use kernel_ext::workqueue::Handle;
use memory::Memory;
use nvme_proto::{controller_id::ControllerIds, discovery::TransportType, nqn::Nqn};
use offload::Workqueues;
use subsystem::Subsystem;
use transport::Transport;

/// What all ports and subsystems share.
#[pin_data]
pub(crate) struct Target {
    transports: KVec<KBox<dyn Transport>>,
    backends: backend::Backends,
    /// Runs the queues, each on the CPU that receives its traffic.
    pub(crate) queue_workers: Handle,
    /// Runs what has to wait for a backend.
    pub(crate) backend_workers: Workqueues,
    pub(crate) memory: Arc<Memory>,
    /// How many queues poll on each CPU.
    pub(crate) pollers: KVVec<Atomic<u32>>,
    /// Runs the cryptography of authentication.
    #[cfg(CONFIG_RNVMET_AUTH)]
    pub(crate) auth_workers: Handle,
    #[cfg(CONFIG_RNVMET_CLUSTER)]
    cluster: Arc<cluster::Membership>,
    pub(crate) discovery: Arc<Subsystem>,
    debugfs: Dir,
    ana_changes: Atomic<u64>,
    limit_changes: Atomic<u64>,
    /// Held for every change to who may reach what, so that Connect and the discovery log see
    /// each change whole or not at all.
    #[pin]
    pub(crate) topology: Mutex<Topology>,
}

pub(crate) struct Topology {
    /// The generation counter of the discovery log.
    pub(crate) generation: u64,
    pub(crate) discovery: discovery::Settings,
    subsystems: RBTree<Nqn, Arc<Subsystem>>,
}

impl Topology {
    pub(crate) fn subsystem(&self, nqn: &Nqn) -> Option<&Arc<Subsystem>> {
        self.subsystems.get(nqn)
    }

    pub(crate) fn subsystems(&self) -> impl Iterator<Item = &Arc<Subsystem>> {
        self.subsystems.values()
    }

    pub(crate) fn is_discovery(&self, nqn: &Nqn) -> bool {
        *nqn == self.discovery.nqn || *nqn == Nqn::discovery()
    }
}

impl Target {
    pub(crate) fn new(
        transports: KVec<KBox<dyn Transport>>,
        backends: backend::Backends,
        queue_workers: Handle,
        backend_workers: Workqueues,
        #[cfg(CONFIG_RNVMET_AUTH)] auth_workers: Handle,
    ) -> Result<Arc<Self>> {
        let debugfs = Dir::new(c"nvmet");
        let discovery = Subsystem::new(Nqn::discovery(), &debugfs)?;
        let topology = Topology {
            generation: 0,
            discovery: discovery::Settings::new(),
            subsystems: RBTree::new(),
        };
        let memory = Arc::new(Memory::default(), GFP_KERNEL)?;
        let mut pollers = KVVec::new();
        for _ in 0..kernel::cpu::nr_cpu_ids() {
            pollers.push(Atomic::new(0), GFP_KERNEL)?;
        }
        #[cfg(CONFIG_RNVMET_CLUSTER)]
        let cluster = cluster::Membership::new(&backend_workers.lengthy)?;
        let target = pin_init!(Self {
            transports,
            backends,
            queue_workers,
            backend_workers,
            memory,
            pollers,
            #[cfg(CONFIG_RNVMET_AUTH)]
            auth_workers,
            #[cfg(CONFIG_RNVMET_CLUSTER)]
            cluster,
            discovery,
            debugfs,
            ana_changes: Atomic::new(0),
            limit_changes: Atomic::new(0),
            topology <- new_mutex!(topology),
        });
        Arc::pin_init(target, GFP_KERNEL)
    }

    /// Returns the transport of that kind, if it is built in.
    pub(crate) fn transport(&self, kind: TransportType) -> Option<&dyn Transport> {
        self.transports
            .iter()
            .map(|transport| &**transport)
            .find(|transport| transport.kind() == kind)
    }

    pub(crate) fn add_subsystem(&self, nqn: Nqn) -> Verdict<Arc<Subsystem>> {
        let mut topology = self.topology.lock();
        if topology.is_discovery(&nqn) {
            return refuse(EINVAL, "that is the name of the discovery service");
        }
        let subsystem = Subsystem::new(nqn, &self.debugfs)?;
        let names = &mut topology.subsystems;
        names.try_create_and_insert(nqn, subsystem.clone(), GFP_KERNEL)?;
        Ok(subsystem)
    }

    /// Forgets a subsystem that has no links left, and so no live controllers.
    pub(crate) fn remove_subsystem(&self, subsystem: &Subsystem) {
        let mut topology = self.topology.lock();
        // configfs may release a directory after another has taken its name.
        let named = topology.subsystem(&subsystem.nqn);
        if named.is_some_and(|named| core::ptr::eq(&**named, subsystem)) {
            topology.subsystems.remove(&subsystem.nqn);
        }
        drop(topology);
        subsystem.remove_from_debugfs();
    }

    pub(crate) fn allow_any_host(&self, subsystem: &Subsystem, allow: bool) -> Verdict {
        let mut topology = self.topology.lock();
        if subsystem.lock().access.allow_any(allow)? {
            self.subsystem_changed(&mut topology, subsystem, |_| true);
        }
        Ok(())
    }

    pub(crate) fn allow_host(&self, subsystem: &Subsystem, host: &Arc<Host>) -> Verdict {
        let mut topology = self.topology.lock();
        subsystem.lock().access.add(host.clone())?;
        self.subsystem_changed(&mut topology, subsystem, |nqn| *nqn == host.nqn);
        Ok(())
    }

    pub(crate) fn use_static_controllers(&self, subsystem: &Subsystem, wanted: bool) -> Verdict {
        let mut topology = self.topology.lock();
        if subsystem.lock().controllers.set_static(wanted)? {
            self.notify(|controller| controller.is_central);
            self.subsystem_changed(&mut topology, subsystem, |nqn| subsystem.admits(nqn));
        }
        Ok(())
    }

    pub(crate) fn change_controller_ids(
        &self,
        subsystem: &Subsystem,
        change: impl FnOnce(&mut ControllerIds) -> Verdict,
    ) -> Verdict {
        let mut topology = self.topology.lock();
        let mut state = subsystem.lock();
        let (old, mut ids) = (&state.controllers.ids, state.controllers.ids.clone());
        change(&mut ids)?;
        if (ids.min, ids.max) != (old.min, old.max) {
            cluster::renegotiate(&state)?;
        }
        state.controllers.ids = ids;
        drop(state);
        // The log names only those static controllers that are within the range.
        if subsystem.lock().controllers.is_static() {
            self.subsystem_changed(&mut topology, subsystem, |nqn| subsystem.admits(nqn));
        }
        Ok(())
    }

    /// As under nvmet, the host keeps the controllers that it has.
    pub(crate) fn disallow_host(&self, subsystem: &Subsystem, host: &Host) {
        let mut topology = self.topology.lock();
        subsystem.lock().access.remove(&host.nqn);
        self.subsystem_changed(&mut topology, subsystem, |nqn| *nqn == host.nqn);
    }

    /// Returns the change count of the ANA logs.
    pub(crate) fn ana_changes(&self) -> u64 {
        self.ana_changes.load(Relaxed)
    }

    /// Changes with every rate limit, so that queues know when to reconsider what they delay.
    pub(crate) fn limit_changes(&self) -> u64 {
        self.limit_changes.load(Relaxed)
    }

    /// Puts the rate limits of `subsystem` and its namespaces, as they are now, in force.
    pub(crate) fn apply_limits(&self, subsystem: &Subsystem) {
        let state = subsystem.lock();
        for namespace in state.namespaces.enabled() {
            namespace.epochs.advance(None);
        }
        self.limit_changes.add(1, Relaxed);
        state
            .controllers()
            .for_each(|controller| controller.notify_queues());
    }

    fn count_ana_change(&self) {
        self.ana_changes.add(1, Relaxed);
    }
}
