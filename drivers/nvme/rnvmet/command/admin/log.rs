// SPDX-License-Identifier: GPL-2.0

//! Get Log Page: gathers what [`build`] needs to know, and holds the locks meanwhile.

use crate::{
    command::{discovery, lookup, reservation, window::Window},
    model::{
        active_namespace::NamespaceGuard,
        controller::Controller,
        endpoint::Peer,
        port::DEFAULT_ANA_GROUP,
        traffic::{Counter, Traffic},
    },
};
use kernel_ext::page::PageBuffer;
use nvme_proto::{
    capsule::field,
    command::{admin::GetLogPage, ALL_NAMESPACES},
    identify::build::endurance_group,
    log::{
        build::{self, IoCounts},
        AnaState, Page,
    },
    status::{Error, Status},
};

const NO_SUCH_GROUP: Error = Status::INVALID_FIELD.at(field::CDW11);

/// `data` is zeroed.
pub(super) fn execute(
    controller: &Controller,
    peer: &Peer,
    command: &GetLogPage,
    data: &mut PageBuffer,
) -> Result<(), Error> {
    // First, so that a change during the read raises the event again.
    if !command.retain_event {
        controller.lock().events.acknowledge(command.page);
    }
    let log = &mut Window::new(data, command.offset);
    // Each of these returns the length of its whole log.
    let len = match command.page {
        Page::Supported => build::supported_logs(controller.kind, log),
        Page::Error => build::errors(controller.lock().errors.newest_first(), log),
        Page::Smart => smart(controller, command.nsid, log)?,
        Page::FirmwareSlots => build::firmware(&controller.subsystem.lock().identity.firmware, log),
        Page::ChangedNamespaces => changed_namespaces(controller, command, log),
        Page::CommandEffects => build::command_effects(command, super::HAS_ZONED_SET, log),
        Page::EnduranceGroup => {
            let traffic = find_group(controller, command.identifier)?.traffic.total();
            build::endurance_group(&io_counts(&traffic), log)
        }
        Page::Ana => ana(controller, command, log),
        Page::FeatureEffects => build::feature_effects(controller.kind, log),
        Page::RotationalMedia => rotational_media(controller, command.identifier, log)?,
        Page::Discovery => discovery::log(controller, peer, log)?,
        Page::ReservationNotification => reservation::log(controller, command, log),
    };
    build::check_offset(command, len)
}

fn io_counts(traffic: &Traffic) -> IoCounts {
    IoCounts {
        reads: traffic.get(Counter::Reads),
        bytes_read: traffic.get(Counter::BytesRead),
        writes: traffic.get(Counter::Writes),
        bytes_written: traffic.get(Counter::BytesWritten),
    }
}

fn smart(controller: &Controller, nsid: u32, log: &mut Window<'_>) -> Result<usize, Error> {
    let traffic = if nsid == 0 || nsid == ALL_NAMESPACES {
        let subsystem = controller.subsystem.lock();
        let namespaces = subsystem.namespaces.visible(controller);
        let each = namespaces.map(|namespace| namespace.traffic.total());
        each.fold(Traffic::default(), Traffic::plus)
    } else {
        lookup::find(controller, nsid)?.traffic.total()
    };
    let (io, errors) = (io_counts(&traffic), &controller.lock().errors);
    Ok(build::smart(
        &io,
        errors.count(),
        errors.media_errors(),
        log,
    ))
}

fn changed_namespaces(
    controller: &Controller,
    command: &GetLogPage,
    log: &mut Window<'_>,
) -> usize {
    let changed = &mut controller.lock().changed_namespaces;
    let len = build::changed_namespaces(changed.entries(), log);
    if build::clears_changed_namespaces(command, changed.entries()) {
        changed.clear();
    }
    len
}

fn find_group(controller: &Controller, group: u16) -> Result<NamespaceGuard, Error> {
    let namespace = lookup::find(controller, group.into()).ok();
    let namespace = namespace.filter(|namespace| endurance_group(namespace.nsid) == group);
    namespace.ok_or(NO_SUCH_GROUP)
}

fn rotational_media(
    controller: &Controller,
    group: u16,
    log: &mut Window<'_>,
) -> Result<usize, Error> {
    if !find_group(controller, group)?.backend.geometry().rotational {
        return Err(NO_SUCH_GROUP);
    }
    Ok(build::rotational_media(group, log))
}

fn ana(controller: &Controller, command: &GetLogPage, log: &mut Window<'_>) -> usize {
    let port = &controller.endpoint.port;
    let members = port.members();
    let subsystem = controller.subsystem.lock();
    let namespaces = &subsystem.namespaces;
    let directories = members.ana_groups.iter().copied();
    build::ana(
        command,
        controller.endpoint.target.ana_changes(),
        directories.chain([DEFAULT_ANA_GROUP]),
        || {
            namespaces
                .visible(controller)
                .map(|n| (n.nsid, n.ana_group()))
        },
        |group| {
            let mut cut_off = namespaces.visible(controller).filter(|n| n.is_cut_off());
            match port.ana_state(group) {
                AnaState::PersistentLoss => AnaState::PersistentLoss,
                _ if cut_off.any(|n| n.ana_group() == group) => AnaState::Inaccessible,
                state => state,
            }
        },
        log,
    )
}
