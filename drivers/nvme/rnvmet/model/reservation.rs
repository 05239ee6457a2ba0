// SPDX-License-Identifier: GPL-2.0

//! The reservations of an enabled namespace.
//!
//! A change is made to a copy of the table, which is saved and only then put in force. So one that
//! fails changes nothing, and nobody acts on a state that a crash could take back. Reads and writes
//! never look here: their [namespace reference](super::namespace_ref) has a copy of the host's
//! rights.

mod anonymous;
mod debugfs;
mod state_file;

pub(super) use anonymous::{registrant_id, Departure};
pub(super) use debugfs::DebugDirectory;

use super::subsystem::{self, Subsystem};
use crate::refusal::{refuse, Verdict};
use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    str::CString,
    sync::{
        atomic::{Atomic, AtomicFlag, Relaxed},
        Arc, Mutex, MutexGuard,
    },
};
use kernel_ext::util::Escaped;
use nvme_proto::{
    capsule::field,
    cluster::Lineage,
    reservation::{
        self,
        anonymous::is_stand_in,
        notice::{Notice, Notices},
        table, HostId, Registrant,
    },
    status::{self, Status},
};
use state_file::StateFile;

pub(crate) type Table = table::Table<KVVec<Registrant>>;

/// What the administrator sets.
#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    /// An absolute path.
    pub(crate) state_file: Option<CString>,
}

impl Settings {
    /// It is empty if there is no file.
    pub(crate) fn state_file_name(&self) -> &[u8] {
        self.state_file.as_deref().unwrap_or(c"").to_bytes()
    }
}

#[pin_data]
pub(crate) struct Reservations {
    nsid: u32,
    pub(crate) subsystem: Arc<Subsystem>,
    /// RESCAP.
    pub(crate) capabilities: u8,
    /// The Reservation Notification Mask feature.
    notice_mask: Atomic<u32>,
    /// Whether the log has said that a request to persist was ignored.
    warned: AtomicFlag,
    /// Held for the whole of a change, which may wait for the file. Only the namespace's own
    /// workers and the administrator take it, and before any other lock.
    #[pin]
    file: Mutex<Option<StateFile>>,
    /// Comes after the subsystem's lock.
    #[pin]
    table: Mutex<Table>,
}

impl Reservations {
    /// Returns `None` if the namespace has no reservations, and else starts from its file.
    pub(super) fn open(
        subsystem: &Arc<Subsystem>,
        nsid: u32,
        settings: &Settings,
    ) -> Verdict<Option<Arc<Self>>> {
        if !settings.enabled {
            return Ok(None);
        }
        let (file, table) = match settings.state_file.as_deref() {
            Some(path) => StateFile::open(path, subsystem, nsid)
                .map(|(file, table)| (Some(file), table))
                .map_err(|refusal| refusal.of(Escaped(path.to_bytes())))?,
            None => (None, Table::default()),
        };
        let capabilities = reservation::capabilities(file.is_some());
        let reservations = pin_init!(Self {
            nsid,
            subsystem: subsystem.clone(),
            capabilities,
            notice_mask: Atomic::new(0),
            warned: AtomicFlag::new(false),
            file <- new_mutex!(file),
            table <- new_mutex!(table),
        });
        let reservations: Result<_> = Arc::pin_init(reservations, GFP_KERNEL);
        Ok(Some(reservations?))
    }

    /// Returns the table that is in force.
    pub(crate) fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    pub(crate) fn can_persist(&self) -> bool {
        self.capabilities == reservation::capabilities(true)
    }

    /// Logs once that a registration was accepted without the persistence that it asked for.
    pub(crate) fn warn_of_no_persistence(&self) {
        if !self.warned.xchg(true, Relaxed) {
            let (nsid, subsystem) = (self.nsid, &self.subsystem.nqn);
            pr_warn!(
                "namespace {nsid} of {subsystem}: a host asked for reservations to persist, \
                 but resv_state_file is not set, so they will not\n"
            );
        }
    }

    pub(crate) fn notice_mask(&self) -> u32 {
        self.notice_mask.load(Relaxed)
    }

    pub(crate) fn set_notice_mask(&self, mask: u32) {
        self.notice_mask.store(mask, Relaxed);
    }

    /// Removes the registration of `host`, and with it a reservation that it alone holds.
    pub(super) fn expel(&self, host: &HostId) -> Verdict {
        const UNKNOWN: Status = Status::RESERVATION_CONFLICT;
        // No registrant has this identifier, so all are told.
        match self.change(&[0; 16], |table| table.expel(host).ok_or(UNKNOWN.into())) {
            Ok(_) => Ok(()),
            Err(error) if error.status == UNKNOWN => refuse(ENOENT, "that host is not registered"),
            Err(_) => refuse(EIO, "the change cannot be stored"),
        }
    }

    /// Makes a change for `host`, sleeps until it is durable if it has to be, and tells the others.
    ///
    /// Returns whether there was or is a reservation, so that rights may have changed.
    pub(crate) fn change(
        &self,
        host: &HostId,
        change: impl FnOnce(&mut Table) -> Result<Notices, status::Error>,
    ) -> Result<bool, status::Error> {
        let mut file = self.file.lock();
        let draft = self.table().draft(slots);
        let mut draft = draft.map_err(|_| Status::INTERNAL_ERROR.retryable())?;
        let notices = change(&mut draft)?;
        // If the file was a cluster's, it is this server's own from now on.
        draft.lineage = Lineage::default();
        if file.is_none() && draft.persistent {
            let (nsid, subsystem) = (self.nsid, &self.subsystem.nqn);
            host_warn!(
                "namespace {nsid} of {subsystem}: a host asked for reservations to persist, \
                 but resv_state_file is not set"
            );
            return Err(Status::INVALID_FIELD.at(field::CDW10));
        }
        self.write(&mut file, &draft)
            .map_err(|_| Status::INTERNAL_ERROR)?;
        Ok(self.enforce(host, draft, notices))
    }

    /// Sleeps until a table that the cluster has made is durable, if there is a file.
    pub(super) fn save(&self, table: &Table) -> Result {
        self.write(&mut self.file.lock(), table)
    }

    fn write(&self, file: &mut Option<StateFile>, table: &Table) -> Result {
        let saved = file.as_mut().map_or(Ok(()), |file| file.save(table));
        saved.inspect_err(|error| {
            let (nsid, subsystem) = (self.nsid, &self.subsystem.nqn);
            host_warn!("namespace {nsid} of {subsystem}: cannot write resv_state_file ({error:?})");
        })
    }

    /// Puts what `host` has made of the table in force. Returns what [`Self::change`] does.
    pub(super) fn enforce(&self, host: &HostId, draft: Table, notices: Notices) -> bool {
        let subsystem = self.subsystem.lock();
        let mut table = self.table();
        let old = core::mem::replace(&mut *table, draft);
        self.tell(&subsystem, |other| {
            notices.to(other, &old, &table).filter(|_| other != host)
        });
        let affects_rights = old.kind().or(table.kind()).is_some();
        // One may have gone while the file was written.
        self.forget_departed(&subsystem, &mut table);
        affects_rights
    }

    /// Removes the anonymous hosts whose controllers have gone. The file never had them.
    fn forget_departed(&self, subsystem: &subsystem::State, table: &mut Table) {
        let is_present = |host: &HostId| subsystem.controllers().any(|c| c.registrant_id == *host);
        if let Some(notice) = table.forget(|host| is_stand_in(host) && !is_present(host)) {
            self.tell(subsystem, |host| table.key_of(host).map(|_| notice));
        }
    }

    /// Gives each controller that sees the namespace the notice for its host, if there is one.
    fn tell(&self, subsystem: &subsystem::State, notice_for: impl Fn(&HostId) -> Option<Notice>) {
        let controllers = subsystem.controllers();
        for controller in controllers.filter(|c| subsystem.namespaces.shows(self.nsid, &c.host.nqn))
        {
            let notice = notice_for(&controller.registrant_id);
            if let Some(notice) = notice.filter(|notice| !notice.is_masked(self.notice_mask())) {
                controller.reservation_changed(notice, self.nsid);
            }
        }
    }
}

pub(super) fn slots(count: usize) -> Result<KVVec<Registrant>, AllocError> {
    KVVec::from_elem(Registrant::default(), count, GFP_KERNEL)
}
