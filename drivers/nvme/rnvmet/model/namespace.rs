// SPDX-License-Identifier: GPL-2.0

//! A namespace as the administrator configures it.

use super::{
    active_namespace::{ActiveNamespace, NamespaceGuard},
    backend::{self, Origin},
    cluster,
    limit::Limiter,
    object_counts::{Counted, Kind},
    port::DEFAULT_ANA_GROUP,
    reservation,
    subsystem::{self, Mask, Subsystem},
    traffic::Traffic,
    Target,
};
use crate::refusal::{refuse, Refusal, Verdict};
use kernel::{
    fmt, new_mutex,
    prelude::*,
    str::CString,
    sync::{Arc, Mutex, MutexGuard},
};
use kernel_ext::{
    util::{self, Escaped},
    wait_group::WaitGroup,
};
use nvme_proto::{event::Event, rate::Rates, reservation::HostId};

#[pin_data]
pub(crate) struct Namespace {
    nsid: u32,
    target: Arc<Target>,
    subsystem: Arc<Subsystem>,
    /// The users of the active namespace, while there is one. This lock is held while enabling or
    /// disabling waits for the backend, and nothing else takes it.
    #[pin]
    users: Mutex<Option<WaitGroup>>,
    #[pin]
    settings: Mutex<Settings>,
    _counted: Counted,
}

pub(crate) struct Settings {
    pub(crate) path: Option<CString>,
    pub(crate) uuid: [u8; 16],
    pub(crate) nguid: [u8; 16],
    /// Whether the UUID stands in for an NGUID that is not set.
    pub(crate) nguid_from_uuid: bool,
    pub(crate) eui64: [u8; 8],
    pub(crate) backend: backend::Options,
    /// Whether to keep the rest of this machine from claiming a block device.
    pub(crate) exclusive: bool,
    pub(crate) ana_group: u32,
    pub(crate) reservations: reservation::Settings,
    /// What a host has set, which outlasts disabling.
    pub(super) write_protected: bool,
    active: Option<Arc<ActiveNamespace>>,
}

impl Settings {
    pub(super) fn new() -> Self {
        Self {
            path: None,
            uuid: util::random_uuid(),
            nguid: [0; 16],
            nguid_from_uuid: false,
            eui64: [0; 8],
            backend: backend::Options {
                buffered_io: false,
                read_only: false,
                block_shift: None,
            },
            exclusive: false,
            ana_group: DEFAULT_ANA_GROUP,
            reservations: reservation::Settings::default(),
            write_protected: false,
            active: None,
        }
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.active.is_some()
    }

    pub(crate) fn active(&self) -> Option<&ActiveNamespace> {
        self.active.as_deref()
    }

    pub(super) fn effective_nguid(&self) -> [u8; 16] {
        if self.nguid_from_uuid && self.nguid == [0; 16] {
            self.uuid
        } else {
            self.nguid
        }
    }

    /// Returns the traffic since the namespace was enabled.
    pub(crate) fn traffic(&self) -> Traffic {
        self.active
            .as_ref()
            .map(|v| v.traffic.total())
            .unwrap_or_default()
    }
}

impl Namespace {
    pub(crate) fn new(
        target: &Arc<Target>,
        subsystem: &Arc<Subsystem>,
        nsid: u32,
    ) -> Verdict<Arc<Self>> {
        subsystem.lock().namespaces.add(nsid)?;
        let namespace = pin_init!(Self {
            nsid,
            target: target.clone(),
            subsystem: subsystem.clone(),
            users <- new_mutex!(None),
            settings <- new_mutex!(Settings::new()),
            _counted: Counted::new(Kind::Namespace),
        });
        let namespace = Arc::pin_init(namespace, GFP_KERNEL);
        Ok(namespace.inspect_err(|_: &Error| subsystem.lock().namespaces.remove(nsid))?)
    }

    pub(crate) fn settings(&self) -> MutexGuard<'_, Settings> {
        self.settings.lock()
    }

    /// Returns the settings for a change, or refuses with `error` if the namespace is enabled.
    pub(crate) fn while_disabled(&self, error: Error) -> Verdict<MutexGuard<'_, Settings>> {
        let settings = self.settings();
        if settings.is_enabled() {
            return refuse(error, "the namespace is enabled");
        }
        Ok(settings)
    }

    /// Refuses a setting that would seem to apply to the drive's namespace of the same identifier.
    pub(crate) fn check_not_passthru(&self) -> Verdict {
        match self.subsystem.lock().drive() {
            Some(_) => refuse(
                EINVAL,
                "passthru is enabled, and exports the drive as it is",
            ),
            None => Ok(()),
        }
    }

    pub(crate) fn enable(&self) -> Verdict {
        self.check_not_passthru()?;
        let mut users = self.users.lock();
        let mut settings = self.settings();
        if settings.is_enabled() {
            return Ok(());
        }
        let path = settings.path.as_deref();
        let path = path.ok_or(Refusal::new(EINVAL, "device_path is not set"))?;
        let backend = backend::open(self.target.backends.storage, path, settings.backend)
            .and_then(|backend| Ok((Origin::of(backend.storage(), settings.exclusive)?, backend)));
        let (origin, backend) = backend.map_err(|refusal| refusal.of(Escaped(path.to_bytes())))?;
        let active = ActiveNamespace::new(
            &self.subsystem,
            self.nsid,
            backend,
            origin,
            &settings,
            &self.target.backend_workers,
        )?;
        if let Some(zones) = &active.zones {
            self.subsystem.admit_zones(zones)?;
        }
        self.warn_of_twin(&active);
        let group = WaitGroup::new()?;
        let published = cluster::join(&self.target, &self.subsystem, &active).and_then(|()| {
            let mut subsystem = self.subsystem.lock();
            if subsystem.is_clustered != active.sharing().is_some() {
                return refuse(EBUSY, "attr_cluster has changed meanwhile");
            }
            active.sharing().inspect(|sharing| sharing.appear(&active));
            self.publish(&mut subsystem, &active, Some(&group));
            Ok(())
        });
        published.inspect_err(|_| cluster::leave(&active))?;
        (*users, settings.active) = (Some(group), Some(active));
        Ok(())
    }

    /// Returns when no command is in the backend any more, and the backend is flushed and closed.
    pub(crate) fn disable(&self) {
        let mut users = self.users.lock();
        let Some(group) = users.take() else {
            return;
        };
        let settings = self.settings();
        let active = settings.active.clone();
        if let Some(active) = &active {
            active.begin_disabling();
            self.publish(&mut self.subsystem.lock(), active, None);
        }
        drop(settings);
        group.wait();
        if let Some(active) = active {
            active.flush_if_written(&self.subsystem);
            cluster::leave(&active);
        }

        let mut settings = self.settings();
        if let Some(active) = settings.active.take() {
            active.end_epochs();
            settings.write_protected = active.is_protected_by_host();
        }
    }

    /// Shows `active` to hosts, or hides it if it is to have no `users`.
    fn publish(
        &self,
        subsystem: &mut subsystem::State,
        active: &Arc<ActiveNamespace>,
        users: Option<&WaitGroup>,
    ) {
        if let Some(entry) = subsystem.namespaces.entry_mut(self.nsid) {
            entry.active = users.map(|users| NamespaceGuard::new(active, users));
        }
        self.target.count_ana_change();
        subsystem.namespace_changed(self.nsid);
        // A host may never have seen any other group in its ANA log.
        let is_in_new_group = users.is_some() && active.ana_group() != DEFAULT_ANA_GROUP;
        if is_in_new_group || active.is_cut_off() {
            subsystem.raise(Event::AnaChanged, |_| true);
        }
    }

    /// Linux hosts reject the second of two namespaces that share an identifier.
    fn warn_of_twin(&self, active: &ActiveNamespace) {
        let same = |a: [u8; 16], b: [u8; 16]| a == b && a != [0; 16];
        for other in self.subsystem.lock().namespaces.enabled() {
            let twin = other.nsid;
            if same(other.uuid, active.uuid) || same(other.nguid, active.nguid) {
                return pr_warn!("{self} has the same UUID or NGUID as namespace {twin}\n");
            }
            if other.eui64 == active.eui64 && active.eui64 != [0; 8] {
                return pr_warn!("{self} has the same EUI-64 as namespace {twin}\n");
            }
        }
    }

    pub(crate) fn with_mask<T>(&self, look: impl FnOnce(&Mask) -> T) -> T {
        let subsystem = self.subsystem.lock();
        look(
            subsystem
                .namespaces
                .entry(self.nsid)
                .map_or(&Mask(None), |e| &e.mask),
        )
    }

    /// Changes who sees the namespace, and tells the hosts for which that makes a difference.
    pub(crate) fn set_mask(&self, mask: Mask) {
        let mut subsystem = self.subsystem.lock();
        let Some(entry) = subsystem.namespaces.entry_mut(self.nsid) else {
            return;
        };
        let old = core::mem::replace(&mut entry.mask, mask);
        let Some(active) = &entry.active else {
            return;
        };
        active.epochs.advance(None);
        let in_default_group = active.ana_group() == DEFAULT_ANA_GROUP;
        self.target.count_ana_change();
        for controller in subsystem.controllers() {
            let host = &controller.host.nqn;
            if old.shows(host) == subsystem.namespaces.shows(self.nsid, host) {
                controller.notify_queues();
                continue;
            }
            controller.namespace_changed(self.nsid);
            if !in_default_group {
                controller.raise(Event::AnaChanged);
            }
        }
    }

    pub(crate) fn rates(&self) -> Rates {
        let limiter = self.subsystem.lock().namespaces.limiter(self.nsid);
        limiter.map(|limiter| limiter.rates).unwrap_or_default()
    }

    pub(crate) fn change_rates(&self, change: impl FnOnce(Rates) -> Rates) -> Verdict {
        let _one_at_a_time = self.settings();
        let rates = change(self.rates());
        // A new limiter starts a new schedule.
        if rates == self.rates() {
            return Ok(());
        }
        let limiter = Limiter::new(rates)?;
        if let Some(entry) = self.subsystem.lock().namespaces.entry_mut(self.nsid) {
            entry.limiter = limiter;
        }
        self.target.apply_limits(&self.subsystem);
        Ok(())
    }

    pub(crate) fn set_ana_group(&self, group: u32) {
        let mut settings = self.settings();
        settings.ana_group = group;
        let subsystem = self.subsystem.lock();
        if let Some(active) = &settings.active {
            active.set_ana_group(group, active.is_cut_off());
        }
        self.target.count_ana_change();
        subsystem.raise(Event::AnaChanged, |_| true);
    }

    pub(crate) fn revalidate_size(&self) -> Verdict {
        let settings = self.settings();
        let active = settings.active.as_ref();
        let active = active.ok_or(Refusal::new(EINVAL, "the namespace is not enabled"))?;
        active.revalidate_size(&self.subsystem);
        Ok(())
    }

    pub(crate) fn force_cluster(&self) -> Verdict {
        let settings = self.settings();
        let sharing = settings.active().and_then(ActiveNamespace::sharing);
        let sharing = sharing.ok_or(Refusal::new(EINVAL, "it is not enabled in a cluster"))?;
        sharing.force()
    }

    pub(crate) fn unregister_host(&self, host: &HostId) -> Verdict {
        let subsystem = self.subsystem.lock();
        let entry = subsystem.namespaces.entry(self.nsid);
        let active = entry.and_then(|entry| entry.active.clone());
        drop(subsystem);
        let active = active.ok_or(Refusal::new(EINVAL, "the namespace is not enabled"))?;
        let reservations = active.reservations.as_ref();
        let reservations = reservations.ok_or(Refusal::new(EINVAL, "resv_enable is not set"))?;
        if let Some(sharing) = active.sharing().cloned() {
            // Disabling must not wait for the cluster.
            drop(active);
            sharing.expel(host)?;
        } else {
            reservations.expel(host)?;
            active.renew_references(&self.subsystem, None);
        }
        pr_info!(
            "{self}: the administrator has unregistered {}\n",
            util::Uuid(*host)
        );
        Ok(())
    }

    /// Disables it, which may wait for its backend, and frees its identifier.
    pub(crate) fn remove(&self) {
        self.disable();
        self.subsystem.lock().namespaces.remove(self.nsid);
    }
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "namespace {} of {}", self.nsid, self.subsystem.nqn)
    }
}
