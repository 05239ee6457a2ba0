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
    command::{admin::GetLogPage, feature::Select, ALL_NAMESPACES},
    event::Event,
    reservation::{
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
        (Some(_), Reservation::Change(change)) => {
            Action::Offload(namespace, Operation::ChangeReservation(change))
        }
        (Some(reservations), Reservation::Report { .. }) => {
            request.data.zero();
            write_report(reservations, Window::new(&mut request.data, 0));
            Action::Complete(Ok(0))
        }
    }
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
    let (host, mut keys) = (namespace.host_id, Keys::new_zeroed());
    request.data.read_at(0, keys.as_mut_bytes());
    // Linux always asks for persistence, and nvmet ignores that.
    let ignored =
        !reservations.can_persist() && !namespace.is_strict() && action.strip_persistence();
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

/// Sets the Reservation Persistence feature, on a worker of the namespace.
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
    if nsid == ALL_NAMESPACES {
        let subsystem = controller.subsystem.lock();
        let namespaces = subsystem.namespaces.visible(controller);
        for reservations in namespaces.filter_map(|namespace| namespace.reservations.as_ref()) {
            reservations.set_notice_mask(mask);
        }
    } else {
        find(controller, nsid)?.set_notice_mask(mask);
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
