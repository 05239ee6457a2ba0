// SPDX-License-Identifier: GPL-2.0

//! An NVM subsystem, or the discovery service.

mod access;
mod controllers;
mod identity;
mod namespaces;

pub(crate) use controllers::MAX_QID;
pub(crate) use identity::Identity;
pub(crate) use namespaces::{Mask, Presence, DRIVE};

use super::{
    backend::DriveFacts,
    controller::Controller,
    endpoint::Endpoint,
    limit::Limiter,
    object_counts::{Counted, Kind},
    port::Port,
};
use crate::refusal::{refuse, Verdict};
use access::Access;
use controllers::Controllers;
use kernel::{
    debugfs::Dir,
    prelude::*,
    static_lock_class,
    str::CString,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc, Mutex, MutexGuard,
    },
};
use namespaces::Namespaces;
use nvme_proto::{event::Event, nqn::Nqn, zoned::Zones};

#[pin_data]
pub(crate) struct Subsystem {
    pub(crate) nqn: Nqn,
    /// Set for good before its first zoned namespace appears.
    has_zones: AtomicFlag,
    #[pin]
    state: Mutex<State>,
    /// The discovery service is not counted, since it is always there.
    _counted: Option<Counted>,
}

pub(crate) struct State {
    pub(crate) identity: Identity,
    pub(crate) access: Access,
    pub(crate) namespaces: Namespaces,
    pub(crate) controllers: Controllers,
    /// Each limits one host, over all its controllers and namespaces here.
    pub(crate) host_limiters: KVVec<(Nqn, Arc<Limiter>)>,
    pub(crate) reset: Reset,
    /// Whether new controllers show protection information, on the ports that do.
    pub(crate) offers_protection: bool,
    /// Whether other servers export it too, and share the state of its namespaces.
    pub(crate) is_clustered: bool,
    /// Set while passthru is enabled.
    drive: Option<DriveFacts>,
    /// Unless it is 0, the drive's namespaces are shown without their identifiers.
    pub(crate) clear_ids: u32,
    /// The ports that it is linked to.
    pub(crate) endpoints: KVec<Arc<Endpoint>>,
}

/// The NVM Subsystem Reset, with which one host ends the associations of all.
#[derive(Clone, Copy)]
pub(crate) struct Reset {
    pub(crate) is_allowed: bool,
    pub(crate) has_occurred: bool,
}

impl Subsystem {
    pub(super) fn new(nqn: Nqn, debugfs: &Dir) -> Result<Arc<Self>> {
        let directory = debugfs.subdir(&CString::try_from_fmt(fmt!("{nqn}"))?);
        let is_discovery = nqn == Nqn::discovery();
        let state = State {
            identity: Identity::new(),
            access: Access::new(),
            namespaces: Namespaces::default(),
            controllers: Controllers::new(directory),
            host_limiters: KVVec::new(),
            reset: Reset {
                is_allowed: !is_discovery,
                has_occurred: false,
            },
            offers_protection: false,
            is_clustered: false,
            drive: None,
            clear_ids: 0,
            endpoints: KVec::new(),
        };
        let _counted = (!is_discovery).then(|| Counted::new(Kind::Subsystem));
        // Another subsystem's lock is taken under that of discovery, so their classes must differ.
        let (name, class) = if is_discovery {
            (c"rnvmet_discovery", static_lock_class!())
        } else {
            (c"rnvmet_subsystem", static_lock_class!())
        };
        let subsystem = pin_init!(Self {
            nqn,
            has_zones: AtomicFlag::new(false),
            state <- Mutex::new(state, name, class),
            _counted,
        });
        Arc::pin_init(subsystem, GFP_KERNEL)
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(crate) fn admits(&self, host: &Nqn) -> bool {
        self.lock().access.admits(host)
    }

    pub(crate) fn has_zones(&self) -> bool {
        self.has_zones.load(Relaxed)
    }

    /// Prepares for a zoned namespace. A host reads ZASL once, for all of a controller's.
    pub(super) fn admit_zones(&self, zones: &Zones) -> Verdict {
        let expects_more = |c: &Arc<Controller>| c.lock().append_limit > zones.append_limit;
        if self.lock().controllers().any(expects_more) {
            return refuse(
                EINVAL,
                "a connected host expects longer appends than the device takes",
            );
        }
        self.has_zones.store(true, Relaxed);
        Ok(())
    }

    /// Ends the associations of `host`, and sleeps until none of their commands is in flight.
    pub(crate) fn evict(&self, host: &Nqn) -> Result {
        let mut evicted = KVVec::new();
        for controller in self.lock().controllers().filter(|c| c.host.nqn == *host) {
            evicted.push(controller.clone(), GFP_KERNEL)?;
        }
        evicted.iter().for_each(|controller| controller.end());
        evicted
            .iter()
            .for_each(|controller| controller.wait_until_gone());
        Ok(())
    }

    /// Ends every association but that of `sender`, whose admin queue sees to that.
    pub(crate) fn reset(&self, sender: &Controller) {
        let mut state = self.lock();
        state.reset.has_occurred = true;
        let others = state.controllers().filter(|c| c.id != sender.id);
        others.for_each(|controller| controller.end());
    }

    pub(crate) fn is_linked_to(&self, port: &Port) -> bool {
        (self.lock().endpoints.iter()).any(|e| core::ptr::eq(&*e.port, port))
    }

    pub(super) fn endpoint(&self, index: usize) -> Option<Arc<Endpoint>> {
        self.lock().endpoints.get(index).cloned()
    }

    /// Frees the name at once, although controllers may take a while to go.
    pub(super) fn remove_from_debugfs(&self) {
        self.lock().controllers.remove_from_debugfs();
    }
}

impl State {
    pub(crate) fn controllers(&self) -> impl Iterator<Item = &Arc<Controller>> {
        self.controllers.iter()
    }

    pub(crate) fn drive(&self) -> Option<DriveFacts> {
        self.drive
    }

    /// Ends the associations, whose hosts would otherwise go on with another controller's identity.
    pub(super) fn set_drive(&mut self, drive: Option<DriveFacts>) {
        self.drive = drive;
        self.controllers().for_each(|controller| controller.end());
    }

    /// Returns the property VS.
    pub(crate) fn version(&self) -> u32 {
        let drive = self.drive.map(|drive| drive.version);
        drive.unwrap_or(self.identity.version)
    }

    pub(super) fn host_limiter(&self, host: &Nqn) -> Option<Arc<Limiter>> {
        let found = self.host_limiters.iter().find(|(nqn, _)| nqn == host);
        found.map(|(_, limiter)| limiter.clone())
    }

    /// A host whose rates stay the same keeps its schedule.
    pub(crate) fn set_host_limiters(&mut self, mut limiters: KVVec<(Nqn, Arc<Limiter>)>) {
        for (host, limiter) in limiters.iter_mut() {
            if let Some(old) = self
                .host_limiter(host)
                .filter(|old| old.rates == limiter.rates)
            {
                *limiter = old;
            }
        }
        self.host_limiters = limiters;
    }

    /// Raises `event` on the controllers that it `concerns`.
    pub(crate) fn raise(&self, event: Event, concerns: impl Fn(&Controller) -> bool) {
        let controllers = self.controllers().filter(|c| concerns(c));
        controllers.for_each(|controller| controller.raise(event));
    }

    /// Tells hosts and queues that a namespace came, went or changed.
    pub(crate) fn namespace_changed(&self, nsid: u32) {
        let seeing = self
            .controllers()
            .filter(|c| self.namespaces.shows(nsid, &c.host.nqn));
        seeing.for_each(|controller| controller.namespace_changed(nsid));
    }
}
