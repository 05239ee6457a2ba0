// SPDX-License-Identifier: GPL-2.0

//! A namespace as the administrator configures it.

use super::{
    port::DEFAULT_ANA_GROUP,
    subsystem::Subsystem,
    volume::{Volume, VolumeRef},
    Target,
};
use crate::{
    backend,
    refusal::{refuse, Refusal, Verdict},
};
use core::fmt;
use kernel::{
    new_mutex,
    prelude::*,
    str::CString,
    sync::{Arc, Mutex, MutexGuard},
};
use kernel_ext::{util, wait_group::WaitGroup};
use nvme_proto::event::Event;

#[pin_data]
pub(crate) struct Namespace {
    nsid: u32,
    target: Arc<Target>,
    subsystem: Arc<Subsystem>,
    /// The users of the volume, while there is one. This lock is held while enabling or disabling
    /// waits for the backend, and nothing else takes it.
    #[pin]
    users: Mutex<Option<WaitGroup>>,
    #[pin]
    settings: Mutex<Settings>,
}

pub(crate) struct Settings {
    pub(crate) path: Option<CString>,
    pub(crate) uuid: [u8; 16],
    pub(crate) nguid: [u8; 16],
    pub(crate) buffered_io: bool,
    pub(crate) ana_group: u32,
    /// What a host has set, which outlasts disabling.
    pub(super) write_protected: bool,
    volume: Option<Arc<Volume>>,
}

impl Settings {
    pub(crate) fn is_enabled(&self) -> bool {
        self.volume.is_some()
    }
}

impl Namespace {
    pub(crate) fn new(
        target: &Arc<Target>,
        subsystem: &Arc<Subsystem>,
        nsid: u32,
    ) -> Verdict<Arc<Self>> {
        let settings = Settings {
            path: None,
            uuid: util::random_uuid(),
            nguid: [0; 16],
            buffered_io: false,
            ana_group: DEFAULT_ANA_GROUP,
            write_protected: false,
            volume: None,
        };
        subsystem.lock().namespaces.add(nsid)?;
        let namespace = pin_init!(Self {
            nsid,
            target: target.clone(),
            subsystem: subsystem.clone(),
            users <- new_mutex!(None),
            settings <- new_mutex!(settings),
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

    pub(crate) fn enable(&self) -> Verdict {
        let mut users = self.users.lock();
        let mut settings = self.settings();
        if settings.is_enabled() {
            return Ok(());
        }
        let path = settings.path.as_deref();
        let path = path.ok_or(Refusal::new(EINVAL, "device_path is not set"))?;
        let backend = backend::open(path, settings.buffered_io)
            .map_err(|refusal| refusal.of(path.to_bytes().escape_ascii()))?;
        let volume = Volume::new(self.nsid, backend, &settings, &self.target.backend_workers)?;
        let group = users.insert(WaitGroup::new()?);
        self.publish(Some(VolumeRef::new(&volume, group)), settings.ana_group);
        settings.volume = Some(volume);
        Ok(())
    }

    /// Returns when no command is in the backend any more, and the backend is closed.
    pub(crate) fn disable(&self) {
        let mut users = self.users.lock();
        let Some(group) = users.take() else {
            return;
        };
        let settings = self.settings();
        if let Some(volume) = &settings.volume {
            volume.withdraw();
        }
        self.publish(None, settings.ana_group);
        drop(settings);
        group.wait();

        let mut settings = self.settings();
        if let Some(volume) = settings.volume.take() {
            volume.end_epochs();
            settings.write_protected = volume.is_write_protected();
        }
    }

    fn publish(&self, volume: Option<VolumeRef>, ana_group: u32) {
        let mut subsystem = self.subsystem.lock();
        let appears = volume.is_some();
        subsystem.namespaces.set_volume(self.nsid, volume);
        self.target.count_ana_change();
        subsystem.namespace_changed(self.nsid);
        // A host may never have seen any other group in its ANA log.
        if appears && ana_group != DEFAULT_ANA_GROUP {
            subsystem.raise(Event::AnaChanged, |_| true);
        }
    }

    pub(crate) fn set_ana_group(&self, group: u32) {
        let mut settings = self.settings();
        settings.ana_group = group;
        let subsystem = self.subsystem.lock();
        if let Some(volume) = &settings.volume {
            volume.set_ana_group(group);
        }
        self.target.count_ana_change();
        subsystem.raise(Event::AnaChanged, |_| true);
    }

    pub(crate) fn revalidate_size(&self) -> Verdict {
        let settings = self.settings();
        let volume = settings.volume.as_ref();
        let volume = volume.ok_or(Refusal::new(EINVAL, "the namespace is not enabled"))?;
        volume.revalidate_size(&self.subsystem);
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
