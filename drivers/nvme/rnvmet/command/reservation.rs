// SPDX-License-Identifier: GPL-2.0

//! The commands, features and log of reservations.

use super::{lookup, window::Window, Action};
use crate::model::{
    active_namespace::ActiveNamespace,
    controller::Controller,
    namespace_ref::NamespaceRef,
    operation::Operation,
    request::{self, Request, Slot},
    reservation::Reservations,
};
use kernel::sync::Arc;
use kernel_ext::time::Instant;
use nvme_proto::{
    capsule::field,
    cluster::replica,
    command::{admin::GetLogPage, feature::Select, ALL_NAMESPACES},
    event::Event,
    reservation::{
        anonymous::is_stand_in,
        command::{Action as Change, Keys, Reservation},
        notice::{self, Notices},
        report,
    },
    status::{Error, Status},
};
use zerocopy::{FromZeros, IntoBytes};

/// For a command on a namespace without reservations.
const NO_SUCH_COMMAND: Error = Status::INVALID_OPCODE.at(field::OPCODE);
/// For a feature of a namespace without reservations.
const NO_SUCH_FEATURE: Error = Status::INVALID_FIELD.at(field::NSID);

/// Returns RESCAP.
pub(super) fn capabilities(namespace: &ActiveNamespace) -> u8 {
    namespace
        .reservations
        .as_ref()
        .map_or(0, |r| r.capabilities)
}

#[inline(never)]
pub(super) fn execute(
    namespace: Arc<NamespaceRef>,
    command: Reservation,
    request: &mut Slot,
) -> Action {
    match (&namespace.reservations, command) {
        (None, _) => Action::Complete(Err(NO_SUCH_COMMAND)),
        (Some(reservations), Reservation::Change(mut action)) => {
            let Some(sharing) = namespace.sharing().cloned() else {
                return Action::Offload(namespace, Operation::ChangeReservation(action));
            };
            // Its registration would have to end with its controller, even if its server fails.
            if is_stand_in(&namespace.host_id) {
                return Action::Complete(Err(Status::HOST_ID_NOT_INITIALIZED.into()));
            }
            if ignore_persistence(&namespace, reservations, &mut action) {
                reservations.warn_of_no_persistence();
            }
            let change = replica::Change::Command(action, keys_of(request));
            Action::Propose(sharing, namespace.host_id, change)
        }
        (Some(reservations), Reservation::Report { .. }) => {
            request.data.zero();
            write_report(reservations, Window::new(&mut request.data, 0));
            Action::Complete(Ok(0))
        }
    }
}

fn keys_of(request: &Slot) -> Keys {
    let mut keys = Keys::new_zeroed();
    request.data.read_at(0, keys.as_mut_bytes());
    keys
}

/// Linux always asks for persistence, and nvmet ignores that. Returns whether `action` did.
fn ignore_persistence(namespace: &NamespaceRef, of: &Reservations, action: &mut Change) -> bool {
    !of.can_persist() && !namespace.is_strict() && action.strip_persistence()
}

fn write_report(reservations: &Reservations, mut window: Window<'_>) {
    let table = reservations.table();
    let mut position = window.put(0, &report::header(&table));
    for entry in report::entries(&table) {
        position = window.put(position, &entry);
    }
}

/// Runs on a worker of the namespace. The new rights are in force, and nothing that the old ones
/// admitted is in the backend, by the time that the host hears of success.
pub(super) fn change(namespace: &NamespaceRef, mut action: Change, mut request: Request) {
    let Some(reservations) = &namespace.reservations else {
        return;
    };
    let (host, keys) = (namespace.host_id, keys_of(&request));
    let ignored = ignore_persistence(namespace, reservations, &mut action);
    let changed = reservations.change(&host, |table| table.apply(&host, action, &keys));
    if ignored && changed.is_ok() {
        reservations.warn_of_no_persistence();
    }
    request.outcome = changed.map(|_| 0);
    let aborts = matches!(action, Change::Preempt { abort: true, .. });
    if changed.is_ok_and(|affects_rights| affects_rights || aborts) {
        request.leave_backend(Instant::now());
        namespace.renew_references(&reservations.subsystem, Some(request));
    }
}

/// Sets the Reservation Persistence feature.
pub(super) fn persist(namespace: Arc<NamespaceRef>, persist: bool) -> Action {
    match namespace.reservations.as_ref().and(namespace.sharing()) {
        Some(sharing) => {
            let change = replica::Change::Persist(persist);
            Action::Propose(sharing.clone(), namespace.host_id, change)
        }
        None => Action::Offload(namespace, Operation::PersistReservations(persist)),
    }
}

/// Goes on with [`persist`], on a worker of the namespace.
pub(super) fn set_persistence(namespace: &NamespaceRef, persist: bool, request: Request) {
    let Some(reservations) = &namespace.reservations else {
        return request::complete(request, Err(NO_SUCH_FEATURE));
    };
    let changed = reservations.change(&namespace.host_id, |table| {
        table.persistent = persist;
        Ok(Notices::default())
    });
    request::complete(request, changed.map(|_| 0));
}

pub(super) fn persistence(
    controller: &Controller,
    nsid: u32,
    select: Select,
) -> Result<u32, Error> {
    let persistent = find(controller, nsid)?.table().persistent;
    Ok((select == Select::Current && persistent).into())
}

pub(super) fn set_mask(controller: &Controller, nsid: u32, mask: u32) -> Result<u32, Error> {
    let set = |namespace: &ActiveNamespace| {
        namespace.reservations.as_ref()?.set_notice_mask(mask);
        let sharing = namespace.sharing();
        sharing.inspect(|sharing| sharing.spread_notice_mask(mask));
        Some(())
    };
    if nsid == ALL_NAMESPACES {
        for namespace in controller.subsystem.lock().namespaces.visible(controller) {
            set(namespace);
        }
    } else {
        set(&*lookup::find(controller, nsid)?).ok_or(NO_SUCH_FEATURE)?;
    }
    Ok(mask)
}

pub(super) fn mask(controller: &Controller, nsid: u32, select: Select) -> Result<u32, Error> {
    let mask = find(controller, nsid)?.notice_mask();
    Ok(if select == Select::Current { mask } else { 0 })
}

fn find(controller: &Controller, nsid: u32) -> Result<Arc<Reservations>, Error> {
    let namespace = lookup::find(controller, nsid)?;
    namespace.reservations.clone().ok_or(NO_SUCH_FEATURE)
}

/// Shows the oldest notice, and returns the length of the log.
pub(super) fn log(controller: &Controller, command: &GetLogPage, log: &mut Window<'_>) -> usize {
    let mut state = controller.lock();
    if let Some(entry) = state.reservation_notices.first() {
        let end = log.put(0, &entry);
        // A host that reads in pieces keeps the notice until it gets to its last field.
        if command.offset < end as u64 && log.end() >= end {
            state.reservation_notices.remove_first();
        }
    }
    let more = state.reservation_notices.first().is_some();
    drop(state);
    if more {
        controller.raise(Event::ReservationLogged);
    }
    notice::PAGE_LEN
}
