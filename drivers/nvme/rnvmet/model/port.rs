// SPDX-License-Identifier: GPL-2.0

//! A port, which listens while a subsystem is linked to it.

use super::{
    endpoint::Endpoint,
    object_counts::{Counted, Kind},
    quota::Limits,
    subsystem::Subsystem,
    transport::Listener,
    Target,
};
use crate::refusal::{refuse, Refusal, Verdict};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, AtomicFlag, Relaxed},
        Arc, Mutex, MutexGuard,
    },
};
use kernel_ext::errno::EOPNOTSUPP;
use nvme_proto::{
    discovery::{Address, SecureChannel, TransportType},
    event::Event,
    limits::MAX_ANA_GROUP,
    log::AnaState,
};

/// The ANA group that every port has, and that a namespace starts in.
pub(crate) const DEFAULT_ANA_GROUP: u32 = 1;
const ANA_SLOTS: usize = MAX_ANA_GROUP as usize + 1;

#[pin_data]
pub(crate) struct Port {
    pub(crate) id: u16,
    pub(crate) limits: Limits,
    #[pin]
    settings: Mutex<Settings>,
    #[pin]
    members: Mutex<Members>,
    ana_states: [Atomic<u32>; ANA_SLOTS],
    /// Whether every ANA group is inaccessible, whatever its own state.
    drained: AtomicFlag,
    /// Whether its discovery log has the other ports of its subsystems too.
    lists_all_ports: AtomicFlag,
    pub(crate) failed_authentications: Atomic<u64>,
    pub(crate) keep_alive_expiries: Atomic<u64>,
    _counted: Counted,
}

/// What can be changed only while the port does not listen.
///
/// A negative parameter leaves the choice to the transport, and is replaced by that choice when
/// the port starts.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) address: Address,
    pub(crate) inline_data_size: i32,
    pub(crate) max_queue_size: i32,
    pub(crate) mdts: i32,
    /// The buffers in each of RDMA's shared receive queues; 0 if there are to be none.
    pub(crate) srq_size: u32,
    /// The priority of TCP's sockets; 0 leaves it to the host's type of service.
    pub(crate) so_priority: u32,
    /// For how many microseconds after its last command a queue polls; 0 if it does not.
    pub(crate) poll_usecs: u32,
    /// Whether to refuse what the specifications do, although real hosts do it.
    pub(crate) strict: bool,
    pub(crate) offers_protection: bool,
}

pub(crate) struct Members {
    /// In the order in which they were linked.
    pub(crate) subsystems: KVVec<Arc<Subsystem>>,
    pub(crate) referrals: KVec<Arc<Address>>,
    /// The ANA groups that have a directory. Several names can spell one number.
    pub(crate) ana_groups: KVec<u32>,
    service: Option<Service>,
}

/// A port at work. Dropping it stops the port, and ends its connections without waiting for them.
struct Service {
    listener: KBox<dyn Listener>,
    endpoint: Arc<Endpoint>,
}

impl Drop for Service {
    fn drop(&mut self) {
        self.endpoint.close();
    }
}

impl Port {
    pub(crate) fn new(id: u16) -> Result<Arc<Self>> {
        let settings = Settings {
            address: Address::new(id),
            inline_data_size: -1,
            max_queue_size: -1,
            mdts: -1,
            srq_size: 0,
            so_priority: 0,
            poll_usecs: 0,
            strict: false,
            offers_protection: false,
        };
        let members = Members {
            subsystems: KVVec::new(),
            referrals: KVec::new(),
            ana_groups: KVec::new(),
            service: None,
        };
        let limits = Limits::new()?;
        let port = pin_init!(Self {
            id,
            limits,
            settings <- new_mutex!(settings),
            members <- new_mutex!(members),
            drained: AtomicFlag::new(false),
            lists_all_ports: AtomicFlag::new(false),
            failed_authentications: Atomic::new(0),
            keep_alive_expiries: Atomic::new(0),
            _counted: Counted::new(Kind::Port),
            ana_states <- pin_init::init_array_from_fn(|group| {
                Atomic::new(match group as u32 {
                    DEFAULT_ANA_GROUP => AnaState::Optimized as u32,
                    _ => AnaState::Inaccessible as u32,
                })
            }),
        });
        Arc::pin_init(port, GFP_KERNEL)
    }

    pub(crate) fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    pub(crate) fn members(&self) -> MutexGuard<'_, Members> {
        self.members.lock()
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Settings) -> Verdict) -> Verdict {
        let mut settings = self.settings.lock();
        if self.members().service.is_some() {
            return refuse(EACCES, "a subsystem is linked to the port");
        }
        change(&mut settings)
    }

    pub(crate) fn link(
        this: &Arc<Self>,
        target: &Arc<Target>,
        subsystem: &Arc<Subsystem>,
    ) -> Verdict {
        let mut settings = this.settings.lock();
        if subsystem.is_linked_to(this) {
            return refuse(EEXIST, "the subsystem is linked already");
        }
        let mut members = this.members();
        members.subsystems.reserve(1, GFP_KERNEL)?;
        let running = members.service.as_ref().map(|s| s.endpoint.clone());
        drop(members);

        // A host that connects at once waits for this lock, and then finds the subsystem.
        let mut topology = target.topology.lock();
        subsystem.lock().endpoints.reserve(1, GFP_KERNEL)?;
        let endpoint = match running {
            Some(endpoint) => endpoint,
            None => {
                let service = Self::start(this, target, &settings)?;
                let endpoint = service.endpoint.clone();
                *settings = endpoint.settings;
                this.members().service = Some(service);
                endpoint
            }
        };
        // Neither can fail: the room was reserved above.
        let _ = this
            .members()
            .subsystems
            .push_within_capacity(subsystem.clone());
        let _ = subsystem.lock().endpoints.push_within_capacity(endpoint);
        target.path_changed(&mut topology, this, subsystem);
        Ok(())
    }

    fn start(this: &Arc<Self>, target: &Arc<Target>, settings: &Settings) -> Verdict<Service> {
        let address = &settings.address;
        let transport = address.trtype.and_then(|kind| target.transport(kind));
        let transport = transport.ok_or(Refusal::new(EINVAL, "addr_trtype is not set"))?;
        if address.secure_channel == SecureChannel::Required && !address.tls {
            return refuse(
                EOPNOTSUPP,
                "addr_treq requires a secure channel, and the port has none",
            );
        }
        if settings.poll_usecs != 0 && transport.kind() != TransportType::Tcp {
            return refuse(EOPNOTSUPP, "param_poll_usecs is set, and only TCP can poll");
        }
        let endpoint = Endpoint::new(target, this, settings, transport.capabilities())?;
        let listener = transport
            .listen(&endpoint)
            .inspect_err(|_| endpoint.close())?;
        pr_info!("port {} listens on {address}\n", this.id);
        Ok(Service { listener, endpoint })
    }

    pub(crate) fn unlink(&self, target: &Target, subsystem: &Arc<Subsystem>) {
        let _settings = self.settings.lock();
        // The listener goes first. A host that it refuses tries again, while one that is told that
        // there is no such subsystem gives up.
        let mut members = self.members();
        let last = members.subsystems.len() == 1;
        let service = members.service.take_if(|_| last);
        drop(members);
        drop(service);

        let mut topology = target.topology.lock();
        self.members()
            .subsystems
            .retain(|s| !Arc::ptr_eq(s, subsystem));
        let mut state = subsystem.lock();
        state.endpoints.retain(|e| !core::ptr::eq(&*e.port, self));
        state
            .controllers()
            .filter(|c| c.is_on(self))
            .for_each(|c| c.end());
        drop(state);
        target.path_changed(&mut topology, self, subsystem);
    }

    pub(crate) fn lists_all_ports(&self) -> bool {
        self.lists_all_ports.load(Relaxed)
    }

    pub(crate) fn list_all_ports(&self, target: &Target, wanted: bool) {
        let mut topology = target.topology.lock();
        if self.lists_all_ports.xchg(wanted, Relaxed) != wanted {
            target.port_changed(&mut topology, self, |_| true);
        }
    }

    pub(super) fn announce_discovery_change(&self) {
        if let Some(service) = &self.members().service {
            service.listener.discovery_changed();
        }
    }

    /// Returns how many commands of its hosts are in a backend.
    pub(crate) fn in_flight(&self) -> u64 {
        let of_subsystem = |subsystem: &Arc<Subsystem>| {
            let state = subsystem.lock();
            let controllers = state.controllers().filter(|c| c.is_on(self));
            let counts = controllers.map(|c| c.counters.total().in_flight());
            counts.fold(0, u64::saturating_add)
        };
        let members = self.members();
        let counts = members.subsystems.iter().map(of_subsystem);
        counts.fold(0, u64::saturating_add)
    }

    #[inline]
    pub(crate) fn is_drained(&self) -> bool {
        self.drained.load(Relaxed)
    }

    pub(crate) fn set_drained(&self, target: &Target, drained: bool) {
        if self.drained.xchg(drained, Relaxed) != drained {
            self.announce_ana_change(target);
        }
        // A drive's ANA states are not ours to change, so its hosts have to leave the port.
        for subsystem in self.members().subsystems.iter().filter(|_| drained) {
            let state = subsystem.lock();
            let leaving = state.controllers().filter(|c| c.is_on(self));
            leaving.filter(|c| c.drive.is_some()).for_each(|c| c.end());
        }
    }

    /// Returns the state that hosts see.
    #[inline]
    pub(crate) fn ana_state(&self, group: u32) -> AnaState {
        match self.configured_ana_state(group) {
            // No state may follow this one.
            AnaState::PersistentLoss => AnaState::PersistentLoss,
            _ if self.is_drained() => AnaState::Inaccessible,
            state => state,
        }
    }

    #[inline]
    pub(crate) fn configured_ana_state(&self, group: u32) -> AnaState {
        let state = self.ana_states.get(group as usize);
        AnaState::from_code(state.map_or(0, |state| state.load(Relaxed)))
    }

    pub(crate) fn set_ana_state(&self, target: &Target, group: u32, new: AnaState) {
        if let Some(state) = self.ana_states.get(group as usize) {
            state.store(new as u32, Relaxed);
        }
        self.announce_ana_change(target);
    }

    fn announce_ana_change(&self, target: &Target) {
        let members = self.members();
        target.count_ana_change();
        for subsystem in &members.subsystems {
            subsystem.lock().raise(Event::AnaChanged, |c| c.is_on(self));
        }
    }

    pub(crate) fn add_ana_group(&self, target: &Target, group: u32) -> Verdict {
        self.members().ana_groups.push(group, GFP_KERNEL)?;
        self.announce_ana_change(target);
        Ok(())
    }

    pub(crate) fn remove_ana_group(&self, target: &Target, group: u32) {
        let mut members = self.members();
        if let Some(index) = members.ana_groups.iter().position(|&g| g == group) {
            let _ = members.ana_groups.remove(index);
        }
        drop(members);
        self.set_ana_state(target, group, AnaState::Inaccessible);
    }
}
