// SPDX-License-Identifier: GPL-2.0

//! A whole drive in place of a subsystem's namespaces, as the administrator configures it.
//!
//! While it is enabled, the drive is the subsystem's one active namespace, with the identifier
//! [`DRIVE`]. So its commands are counted, limited, cancelled and waited for like any others.

use super::{
    active_namespace::{ActiveNamespace, NamespaceGuard},
    backend::{DriveFacts, Origin, Timeouts},
    namespace,
    subsystem::{self, Subsystem, DRIVE},
    Target,
};
use crate::refusal::{refuse, Refusal, Verdict};
use kernel::{
    fmt, new_mutex,
    prelude::*,
    str::CString,
    sync::{atomic::Atomic, Arc, Mutex, MutexGuard},
};
use kernel_ext::{errno::EOPNOTSUPP, util::Escaped, wait_group::WaitGroup};

#[pin_data]
pub(crate) struct Passthru {
    target: Arc<Target>,
    pub(crate) subsystem: Arc<Subsystem>,
    pub(crate) timeouts: Arc<Timeouts>,
    /// As in [`Namespace`](namespace::Namespace).
    #[pin]
    users: Mutex<Option<WaitGroup>>,
    #[pin]
    settings: Mutex<Settings>,
}

#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) path: Option<CString>,
    active: Option<Arc<ActiveNamespace>>,
}

impl Settings {
    pub(crate) fn active(&self) -> Option<&ActiveNamespace> {
        self.active.as_deref()
    }
}

impl Passthru {
    pub(crate) fn new(target: &Arc<Target>, subsystem: &Arc<Subsystem>) -> Result<Arc<Self>> {
        let (admin, io) = (Atomic::new(0), Atomic::new(0));
        let timeouts = Arc::new(Timeouts { admin, io }, GFP_KERNEL)?;
        let passthru = pin_init!(Self {
            target: target.clone(),
            subsystem: subsystem.clone(),
            timeouts,
            users <- new_mutex!(None),
            settings <- new_mutex!(Settings::default()),
        });
        Arc::pin_init(passthru, GFP_KERNEL)
    }

    pub(crate) fn settings(&self) -> MutexGuard<'_, Settings> {
        self.settings.lock()
    }

    pub(crate) fn enable(&self) -> Verdict {
        let open = self.target.backends.drive;
        let open = open.ok_or(Refusal::new(
            EOPNOTSUPP,
            "the module was built without passthru",
        ))?;
        let mut users = self.users.lock();
        let settings = self.settings();
        let path = settings.path.as_deref().map(CString::try_from);
        let path = path.ok_or(Refusal::new(EINVAL, "device_path is not set"))??;
        if settings.active.is_some() {
            return refuse(EINVAL, "it is enabled already");
        }
        drop(settings);
        check_alone(&self.subsystem.lock())?;

        // It asks the drive about itself, and so no lock is held that a reader would wait for.
        let backend = open(&path, self.timeouts.clone());
        let backend = backend.map_err(|refusal| refusal.of(Escaped(path.to_bytes())))?;
        let facts = backend.drive().ok_or(EINVAL)?.facts();
        let origin = Origin::of(backend.storage(), false)?;
        let active = ActiveNamespace::new(
            &self.subsystem,
            DRIVE,
            backend,
            origin,
            &namespace::Settings::new(),
            &self.target.backend_workers,
        )?;
        let group = WaitGroup::new()?;
        let mut settings = self.settings();
        self.publish(NamespaceGuard::new(&active, &group), facts)?;
        *users = Some(group);
        *settings = Settings {
            path: Some(path),
            active: Some(active),
        };
        Ok(())
    }

    fn publish(&self, drive: NamespaceGuard, facts: DriveFacts) -> Verdict {
        let topology = self.target.topology.lock();
        for other in topology.subsystems.values() {
            let is_same = |other: &NamespaceGuard| other.origin.is_same(&drive.origin);
            if other.lock().namespaces.drive().is_some_and(is_same) {
                let refusal = Refusal::new(EINVAL, "the drive is exported by");
                return Err(refusal.of(other.nqn));
            }
        }
        let mut subsystem = self.subsystem.lock();
        check_alone(&subsystem)?;
        subsystem.namespaces.add(DRIVE)?;
        if let Some(entry) = subsystem.namespaces.entry_mut(DRIVE) {
            entry.active = Some(drive);
        }
        subsystem.set_drive(Some(facts));
        Ok(())
    }

    /// Returns when the drive has no command of a host any more, and has been flushed.
    pub(crate) fn disable(&self) {
        let mut users = self.users.lock();
        let active = self.settings().active.clone();
        let (Some(group), Some(active)) = (users.take(), active) else {
            return;
        };
        active.begin_disabling();
        let mut subsystem = self.subsystem.lock();
        subsystem.namespaces.remove(DRIVE);
        subsystem.set_drive(None);
        drop(subsystem);
        group.wait();
        active.flush_if_written(&self.subsystem);
        active.end_epochs();
        self.settings().active = None;
    }
}

/// Refuses what a drive would not be subject to.
fn check_alone(subsystem: &subsystem::State) -> Verdict {
    if !subsystem.namespaces.is_empty() {
        return refuse(EINVAL, "the subsystem has directories in namespaces");
    }
    if subsystem.is_clustered {
        return refuse(EINVAL, "attr_cluster cannot apply to a whole drive");
    }
    if subsystem.offers_protection {
        return refuse(EINVAL, "attr_pi_enable cannot apply to a whole drive");
    }
    Ok(())
}

impl fmt::Display for Passthru {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "passthru of {}", self.subsystem.nqn)
    }
}
