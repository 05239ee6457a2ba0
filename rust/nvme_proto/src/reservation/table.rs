// SPDX-License-Identifier: GPL-2.0

//! The state machine of one namespace's reservations.

use super::{
    anonymous::is_stand_in,
    command::{Action, Keys, Registration},
    notice::{Notice, Notices},
    HostId, Kind, Registrant, Rights, MAX_REGISTRANTS,
};
use crate::{
    capsule::field,
    cluster::Lineage,
    status::{Error, Status},
    wire::{wire_struct, U16, U32},
};
use core::ops::DerefMut;

const CONFLICT: Error = Status::RESERVATION_CONFLICT.at(field::OPCODE);
const INVALID_FIELD: Error = Status::INVALID_FIELD.at(field::CDW10);

/// Room for registrants, which the user of a [`Table`] allocates.
pub trait Slots: DerefMut<Target = [Registrant]> {}
impl<T: DerefMut<Target = [Registrant]>> Slots for T {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hold {
    pub(super) kind: Kind,
    /// `None` if every registrant is a holder.
    pub(super) holder: Option<HostId>,
}

impl Hold {
    pub(super) fn new(kind: Kind, host: &HostId) -> Self {
        let holder = (!kind.is_held_by_all()).then_some(*host);
        Self { kind, holder }
    }
}

wire_struct! {
    /// A table but for its registrants, in a file and between servers.
    #[derive(PartialEq, Eq)]
    pub(crate) struct Summary: 24 {
        pub(crate) generation: U32,
        pub(crate) registrants: U16,
        pub(crate) ptpl: u8,
        pub(crate) rtype: u8,
        pub(crate) holder: HostId,
    }
}

/// The registrants of a namespace, and its reservation.
///
/// No host is registered twice, and a reservation has a holder that is registered.
#[derive(Debug, Default)]
pub struct Table<S> {
    /// Whether the table is to outlast a loss of power (PTPL).
    pub persistent: bool,
    /// It takes no part in comparisons.
    pub lineage: Lineage,
    pub(super) generation: u32,
    pub(super) hold: Option<Hold>,
    /// The first `len` are in use, the oldest first.
    pub(super) slots: S,
    pub(super) len: usize,
}

impl<S: Slots> PartialEq for Table<S> {
    fn eq(&self, other: &Self) -> bool {
        self.summary() == other.summary() && self.registrants() == other.registrants()
    }
}

impl<S: Slots> Table<S> {
    /// Returns a copy with room for one more registrant. `allocate` gives so many slots.
    pub fn draft<T: Slots, E>(
        &self,
        allocate: impl FnOnce(usize) -> Result<T, E>,
    ) -> Result<Table<T>, E> {
        let mut slots = allocate(self.len.saturating_add(1).min(MAX_REGISTRANTS))?;
        for (slot, registrant) in slots.iter_mut().zip(self.registrants()) {
            *slot = *registrant;
        }
        Ok(Table {
            persistent: self.persistent,
            lineage: self.lineage,
            generation: self.generation,
            hold: self.hold,
            slots,
            len: self.len,
        })
    }

    pub(crate) fn summary(&self) -> Summary {
        Summary {
            generation: self.generation.into(),
            registrants: (self.len as u16).into(),
            ptpl: self.persistent.into(),
            rtype: self.kind().map_or(0, |kind| kind as u8),
            holder: self.hold.and_then(|hold| hold.holder).unwrap_or_default(),
        }
    }

    /// Returns the table whose registrants `slots` starts with, if commands could have led to it.
    pub(crate) fn assemble(summary: &Summary, lineage: Lineage, slots: S) -> Option<Self> {
        let table = Self {
            persistent: summary.ptpl == 1,
            lineage,
            generation: summary.generation.get(),
            hold: Kind::from_code(summary.rtype).map(|kind| Hold::new(kind, &summary.holder)),
            len: summary.registrants.get().into(),
            slots,
        };
        let registrants = table.slots.get(..table.len)?;
        let is_unique = |one: &Registrant| {
            let mut same = registrants.iter().filter(|r| r.host == one.host);
            same.nth(1).is_none()
        };
        let is_sound = summary.ptpl <= 1
            && (summary.rtype == 0 || table.has_holder())
            && registrants.len() <= MAX_REGISTRANTS
            && registrants.iter().all(is_unique)
            && !registrants.iter().any(|r| is_stand_in(&r.host));
        is_sound.then_some(table)
    }

    /// Tells whether no command has left a mark on it.
    pub fn is_blank(&self) -> bool {
        self.len == 0 && self.generation == 0 && !self.persistent
    }

    /// Returns the count of changes to the registrations (GEN).
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Returns the type of the reservation, if there is one.
    pub fn kind(&self) -> Option<Kind> {
        self.hold.map(|hold| hold.kind)
    }

    /// Returns the registrants, the oldest first.
    pub fn registrants(&self) -> &[Registrant] {
        self.slots.get(..self.len).unwrap_or_default()
    }

    /// Returns the key of a registered host.
    pub fn key_of(&self, host: &HostId) -> Option<u64> {
        let found = self.registrants().iter().find(|r| r.host == *host);
        found.map(|registrant| registrant.key.get())
    }

    /// Tells whether `host` holds the reservation.
    pub fn is_holder(&self, host: &HostId) -> bool {
        self.hold.is_some_and(|hold| match hold.holder {
            Some(holder) => holder == *host,
            None => self.key_of(host).is_some(),
        })
    }

    /// Returns what `host` may do.
    pub fn rights(&self, host: &HostId) -> Rights {
        match self.kind() {
            None => Rights::Write,
            Some(_) if self.is_holder(host) => Rights::Write,
            Some(kind) if kind.admits_registrants() && self.key_of(host).is_some() => Rights::Write,
            Some(kind) => kind.rights_of_others(),
        }
    }

    /// Does what `host` asks for, and returns what the others are to be told.
    ///
    /// After an error the table is as it was.
    pub fn apply(&mut self, host: &HostId, action: Action, keys: &Keys) -> Result<Notices, Error> {
        let has_key = self.key_of(host) == Some(keys.current.get());
        let notices = match action {
            Action::Register {
                how,
                ignore_key,
                persist,
            } => {
                let notices = self.register(host, how, has_key, ignore_key, keys.other.get())?;
                self.persistent = persist.unwrap_or(self.persistent);
                notices
            }
            _ if !has_key => return Err(CONFLICT),
            Action::Acquire(kind) => return self.acquire(host, kind),
            Action::Release(kind) => return self.release(host, kind),
            Action::Preempt { kind, .. } => self.preempt(host, kind, keys.other.get())?,
            Action::Clear => {
                self.unregister(|_| true);
                Notices::new(Some(Notice::ReservationPreempted), None)
            }
        };
        self.generation = self.generation.wrapping_add(1);
        Ok(notices)
    }

    /// Removes the registrants that have `departed`, as if each had unregistered.
    ///
    /// Returns what the remaining ones are to be told.
    pub fn forget(&mut self, departed: impl Fn(&HostId) -> bool) -> Option<Notice> {
        let before = self.len;
        let released = self.unregister(|registrant| departed(&registrant.host));
        let removed = before.saturating_sub(self.len);
        self.generation = self.generation.wrapping_add(removed as u32);
        released
    }

    /// Removes `host` for the administrator, unless it is not registered.
    pub fn expel(&mut self, host: &HostId) -> Option<Notices> {
        self.key_of(host)?;
        let released = self.forget(|registrant| registrant == host);
        Some(Notices::new(Some(Notice::RegistrationPreempted), released))
    }

    fn register(
        &mut self,
        host: &HostId,
        how: Registration,
        has_key: bool,
        ignore_key: bool,
        new_key: u64,
    ) -> Result<Notices, Error> {
        let mut released = None;
        match (how, self.key_of(host)) {
            (Registration::Add, None) => self.put(host, new_key)?,
            (Registration::Add, Some(key)) if key == new_key => {}
            (Registration::Remove, Some(_)) if has_key || ignore_key => {
                released = self.unregister(|registrant| registrant.host == *host);
            }
            (Registration::Replace, Some(_)) if has_key || ignore_key => self.put(host, new_key)?,
            // As under nvmet, this gives a host a key whether or not it had one.
            (Registration::Replace, None) if ignore_key && new_key != 0 => {
                self.put(host, new_key)?;
            }
            (Registration::Replace, None) if ignore_key => return Err(INVALID_FIELD),
            _ => return Err(CONFLICT),
        }
        Ok(Notices::new(None, released))
    }

    fn acquire(&mut self, host: &HostId, kind: Kind) -> Result<Notices, Error> {
        let wanted = Hold::new(kind, host);
        if *self.hold.get_or_insert(wanted) != wanted {
            return Err(CONFLICT);
        }
        Ok(Notices::default())
    }

    fn release(&mut self, host: &HostId, kind: Option<Kind>) -> Result<Notices, Error> {
        if !self.is_holder(host) {
            return Ok(Notices::default());
        }
        if self.kind() != kind {
            return Err(INVALID_FIELD);
        }
        Ok(Notices::new(None, self.end_reservation()))
    }

    fn preempt(&mut self, host: &HostId, kind: Kind, key: u64) -> Result<Notices, Error> {
        let released = match self.hold.map(|hold| (hold.kind, hold.holder)) {
            Some((_, None)) if key == 0 => {
                self.hold = Some(Hold::new(kind, host));
                self.unregister(|other| other.host != *host)
            }
            Some((old_kind, Some(holder))) if self.key_of(&holder) == Some(key) => {
                self.hold = Some(Hold::new(kind, host));
                self.unregister(|other| other.host != *host && other.key == key);
                (old_kind != kind).then_some(Notice::ReservationReleased)
            }
            Some(_) if key == 0 => return Err(INVALID_FIELD),
            // The key is not that of the reservation, so only registrations are preempted.
            _ if self.registrants().iter().any(|r| r.key == key) => {
                self.unregister(|registrant| registrant.key == key)
            }
            _ => return Err(CONFLICT),
        };
        Ok(Notices::new(Some(Notice::RegistrationPreempted), released))
    }

    /// Gives `host` a key, and registers it if need be.
    fn put(&mut self, host: &HostId, key: u64) -> Result<(), Error> {
        let known = self.registrants().iter().position(|r| r.host == *host);
        let index = known.unwrap_or(self.len);
        *self.slots.get_mut(index).ok_or(Status::INTERNAL_ERROR)? = Registrant {
            host: *host,
            key: key.into(),
        };
        self.len = self.len.max(index.saturating_add(1));
        Ok(())
    }

    /// Removes registrants, and the reservation if no holder is left.
    fn unregister(&mut self, goes: impl Fn(&Registrant) -> bool) -> Option<Notice> {
        let mut kept = 0;
        for index in 0..self.len {
            let stays = self.slots.get(index).copied().filter(|r| !goes(r));
            if let Some((registrant, slot)) = stays.zip(self.slots.get_mut(kept)) {
                *slot = registrant;
                kept = kept.saturating_add(1);
            }
        }
        self.len = kept;
        if self.has_holder() {
            return None;
        }
        self.end_reservation()
    }

    pub(super) fn has_holder(&self) -> bool {
        self.registrants().iter().any(|r| self.is_holder(&r.host))
    }

    /// Registrants are told only of the end of a reservation that they had a share in.
    fn end_reservation(&mut self) -> Option<Notice> {
        let shared = self.hold.take()?.kind.admits_registrants();
        shared.then_some(Notice::ReservationReleased)
    }
}
