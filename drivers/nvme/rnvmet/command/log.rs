// SPDX-License-Identifier: GPL-2.0

//! Get Log Page.

use super::{discovery, identify, reservation, window::Window};
use crate::model::{
    active_namespace::NamespaceGuard,
    controller::{Controller, ERROR_LOG_ENTRIES},
    endpoint::Peer,
    port::{DEFAULT_ANA_GROUP, MAX_ANA_GROUP},
    subsystem::MAX_NAMESPACES,
    traffic::{Counter, Traffic},
};
use kernel_ext::page::PageBuffer;
use nvme_proto::{
    capsule::field,
    command::{admin::GetLogPage, feature::Feature, ALL_NAMESPACES},
    log::{self, Page},
    status::{Error, Status},
};
use zerocopy::FromZeros;

/// A list with a dword for each opcode or identifier.
const LIST_LEN: usize = 1024;
/// With every group and every namespace, which is what hosts allow for.
const MAX_ANA_LEN: usize = size_of::<log::AnaHeader>()
    + MAX_ANA_GROUP as usize * size_of::<log::AnaGroup>()
    + MAX_NAMESPACES as usize * 4;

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
        Page::Supported => supported_logs(controller, log),
        Page::Error => errors(controller, log),
        Page::Smart => smart(controller, command.nsid, log)?,
        Page::FirmwareSlots => firmware(controller, log),
        Page::ChangedNamespaces => changed_namespaces(controller, command, log),
        Page::CommandEffects => command_effects(command.nvm_command_set, log),
        Page::EnduranceGroup => endurance_group(controller, command.identifier, log)?,
        Page::Ana => ana(controller, command.parameter, log),
        Page::FeatureEffects => feature_effects(controller, log),
        Page::RotationalMedia => rotational_media(controller, command.identifier, log)?,
        Page::Discovery => discovery::log(controller, peer, log),
        Page::ReservationNotification => reservation::log(controller, command, log),
    };
    if command.offset > len as u64 {
        return Err(Status::INVALID_FIELD.at(field::CDW12));
    }
    Ok(())
}

fn supported_logs(controller: &Controller, log: &mut Window<'_>) -> usize {
    Page::supported(controller.kind).for_each(|page| log.put_dword(page as usize, log::SUPPORTED));
    LIST_LEN
}

fn feature_effects(controller: &Controller, log: &mut Window<'_>) -> usize {
    for feature in Feature::supported(controller.kind) {
        let scope = if feature.is_per_namespace() {
            log::NAMESPACE_SCOPE
        } else {
            log::CONTROLLER_SCOPE
        };
        log.put_dword(feature as usize, log::SUPPORTED | scope);
    }
    LIST_LEN
}

fn command_effects(nvm_command_set: bool, log: &mut Window<'_>) -> usize {
    let io_effects = if nvm_command_set {
        log::NVM_EFFECTS
    } else {
        &[]
    };
    for (first, list) in [(0, log::ADMIN_EFFECTS), (0x100, io_effects)] {
        for &(opcode, effects) in list {
            log.put_dword(first | usize::from(opcode), effects);
        }
    }
    4 * LIST_LEN
}

fn errors(controller: &Controller, log: &mut Window<'_>) -> usize {
    let positions = (0..usize::MAX).step_by(log::ERROR_ENTRY_LEN);
    for (entry, position) in controller.lock().errors.newest_first().zip(positions) {
        log.put(position, entry);
    }
    ERROR_LOG_ENTRIES * log::ERROR_ENTRY_LEN
}

fn smart(controller: &Controller, nsid: u32, log: &mut Window<'_>) -> Result<usize, Error> {
    let traffic = if nsid == 0 || nsid == ALL_NAMESPACES {
        let subsystem = controller.subsystem.lock();
        let each = subsystem
            .namespaces
            .visible(&controller.host.nqn)
            .map(|v| v.traffic.total());
        each.fold(Traffic::default(), Traffic::plus)
    } else {
        identify::find(controller, nsid)?.traffic.total()
    };
    let units = |bytes: u64| u128::from(bytes.div_ceil(512_000)).into();
    let errors = &controller.lock().errors;
    let mut smart = log::Smart::new_zeroed();
    smart.data_units_read = units(traffic.get(Counter::BytesRead));
    smart.data_units_written = units(traffic.get(Counter::BytesWritten));
    smart.host_reads = u128::from(traffic.get(Counter::Reads)).into();
    smart.host_writes = u128::from(traffic.get(Counter::Writes)).into();
    smart.media_errors = u128::from(errors.media_errors()).into();
    smart.error_log_entries = u128::from(errors.count()).into();
    log.put(0, &smart);
    Ok(log::SMALL_LOG_LEN)
}

fn firmware(controller: &Controller, log: &mut Window<'_>) -> usize {
    let mut slots = log::FirmwareSlots::new_zeroed();
    slots.afi = 1;
    slots.frs1 = controller.subsystem.lock().identity.firmware.padded(b' ');
    log.put(0, &slots);
    log::SMALL_LOG_LEN
}

fn changed_namespaces(
    controller: &Controller,
    command: &GetLogPage,
    log: &mut Window<'_>,
) -> usize {
    const LEN: usize = log::MAX_CHANGED_NAMESPACES * 4;
    let changed = &mut controller.lock().changed_namespaces;
    for (index, &nsid) in changed.entries().iter().enumerate() {
        log.put_dword(index, nsid);
    }
    // A host that reads in pieces has not seen the whole list before it gets to its end.
    let seen = command.offset <= LEN as u64 && log.end() >= size_of_val(changed.entries());
    if seen && !command.retain_event {
        changed.clear();
    }
    LEN
}

fn find_group(controller: &Controller, group: u16) -> Result<NamespaceGuard, Error> {
    let namespace = identify::find(controller, group.into()).ok();
    let namespace = namespace.filter(|namespace| identify::endurance_group(namespace) == group);
    namespace.ok_or(Status::INVALID_FIELD.at(field::CDW11))
}

fn endurance_group(
    controller: &Controller,
    group: u16,
    log: &mut Window<'_>,
) -> Result<usize, Error> {
    let traffic = find_group(controller, group)?.traffic.total();
    let units = |bytes: u64| u128::from(bytes.div_ceil(1_000_000_000)).into();
    let mut group = log::EnduranceGroup::new_zeroed();
    group.data_units_read = units(traffic.get(Counter::BytesRead));
    group.data_units_written = units(traffic.get(Counter::BytesWritten));
    group.host_reads = u128::from(traffic.get(Counter::Reads)).into();
    group.host_writes = u128::from(traffic.get(Counter::Writes)).into();
    log.put(0, &group);
    Ok(log::SMALL_LOG_LEN)
}

fn rotational_media(
    controller: &Controller,
    group: u16,
    log: &mut Window<'_>,
) -> Result<usize, Error> {
    if !find_group(controller, group)?.backend.geometry().rotational {
        return Err(Status::INVALID_FIELD.at(field::CDW11));
    }
    let media = log::RotationalMedia {
        endgid: group.into(),
        actuators: 1.into(),
    };
    log.put(0, &media);
    Ok(log::SMALL_LOG_LEN)
}

/// Lists the groups that the port has a directory for or that a namespace is in.
fn ana(controller: &Controller, parameter: u8, log: &mut Window<'_>) -> usize {
    let port = &controller.endpoint.port;
    let members = port.members();
    let subsystem = controller.subsystem.lock();
    let change_count = controller.endpoint.target.ana_changes().into();

    let mut listed = [false; MAX_ANA_GROUP as usize + 1];
    let in_use = subsystem
        .namespaces
        .visible(&controller.host.nqn)
        .map(|v| v.ana_group());
    for group in in_use
        .chain(members.ana_groups.iter().copied())
        .chain([DEFAULT_ANA_GROUP])
    {
        if let Some(listed) = listed.get_mut(group as usize) {
            *listed = true;
        }
    }

    let mut header = log::AnaHeader::new_zeroed();
    let mut position = size_of_val(&header);
    let groups = (0..=MAX_ANA_GROUP)
        .zip(listed)
        .filter(|(_, listed)| *listed);
    for (id, _) in groups {
        let mut group = log::AnaGroup::new_zeroed();
        let nsids = subsystem.namespaces.visible(&controller.host.nqn);
        let nsids = nsids.filter(|v| parameter & log::ANA_GROUPS_ONLY == 0 && v.ana_group() == id);
        let start = position;
        position = position.saturating_add(size_of_val(&group));
        for namespace in nsids {
            position = log.put(position, &namespace.nsid.to_le_bytes());
            group.namespaces = group.namespaces.get().saturating_add(1).into();
        }
        group.id = id.into();
        group.change_count = change_count;
        group.state = port.ana_state(id) as u8;
        log.put(start, &group);
        header.groups = header.groups.get().saturating_add(1).into();
    }
    header.change_count = change_count;
    log.put(0, &header);
    MAX_ANA_LEN
}
