// SPDX-License-Identifier: GPL-2.0

//! Writes the logs. Each writer returns the length of its whole log, for [`check_offset`].

use super::{
    AnaGroup, AnaHeader, AnaState, EnduranceGroup, ErrorEntry, FirmwareSlots, Page,
    RotationalMedia, Smart, ADMIN_EFFECTS, ANA_GROUPS_ONLY, COMMON_EFFECTS, CONTROLLER_SCOPE,
    ERROR_ENTRY_LEN, MAX_CHANGED_NAMESPACES, NAMESPACE_SCOPE, NVM_EFFECTS, SMALL_LOG_LEN,
    SUPPORTED, ZONED_EFFECTS,
};
use crate::{
    capsule::field,
    command::{admin::GetLogPage, feature::Feature, CommandSet, QueueKind},
    limits::{ERROR_LOG_ENTRIES, MAX_ANA_GROUP, MAX_NAMESPACES},
    status::{Error, Status},
    text::Text,
    window::{Buffer, Window},
};
use zerocopy::FromZeros;

/// A list with a dword for each opcode or identifier.
const LIST_LEN: usize = 1024;
const CHANGED_NAMESPACES_LEN: usize = MAX_CHANGED_NAMESPACES * 4;
/// With every group and every namespace, which is what hosts allow for.
const MAX_ANA_LEN: usize = size_of::<AnaHeader>()
    + MAX_ANA_GROUP as usize * size_of::<AnaGroup>()
    + MAX_NAMESPACES as usize * 4;

/// In percent. We use up no spare capacity, and monitors take less for a disk that is wearing out.
const AVAILABLE_SPARE: u8 = 100;
const SPARE_THRESHOLD: u8 = 10;

/// What hosts have read and written, in commands and in bytes.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct IoCounts {
    pub reads: u64,
    pub bytes_read: u64,
    pub writes: u64,
    pub bytes_written: u64,
}

/// Fails a read that starts past the end of a log of `len` bytes. It may run past the end.
pub fn check_offset(command: &GetLogPage, len: usize) -> Result<(), Error> {
    if command.offset > len as u64 {
        return Err(Status::INVALID_FIELD.at(field::CDW12));
    }
    Ok(())
}

/// Supported Log Pages, for the controller that `queue` belongs to.
pub fn supported_logs(queue: QueueKind, log: &mut Window<impl Buffer>) -> usize {
    Page::supported(queue).for_each(|page| log.put_dword(page as usize, SUPPORTED));
    LIST_LEN
}

/// Feature Identifiers Supported and Effects, for the controller that `queue` belongs to.
pub fn feature_effects(queue: QueueKind, log: &mut Window<impl Buffer>) -> usize {
    for feature in Feature::supported(queue) {
        let scope = if feature.is_per_namespace() {
            NAMESPACE_SCOPE
        } else {
            CONTROLLER_SCOPE
        };
        log.put_dword(feature as usize, SUPPORTED | scope);
    }
    LIST_LEN
}

/// Commands Supported and Effects, of a controller that may lack the zoned command set.
pub fn command_effects(
    command: &GetLogPage,
    has_zoned_set: bool,
    log: &mut Window<impl Buffer>,
) -> usize {
    let (common, own): (&[_], &[_]) = match command.command_set {
        CommandSet::Nvm => (COMMON_EFFECTS, NVM_EFFECTS),
        CommandSet::Zoned if has_zoned_set => (COMMON_EFFECTS, ZONED_EFFECTS),
        // nvme-cli asks without checking that there is one.
        CommandSet::Zoned => (&[], &[]),
    };
    for (first, list) in [(0, ADMIN_EFFECTS), (0x100, common), (0x100, own)] {
        for &(opcode, effects) in list {
            log.put_dword(first | usize::from(opcode), effects);
        }
    }
    4 * LIST_LEN
}

/// Error Information.
pub fn errors<'a>(
    newest_first: impl Iterator<Item = &'a ErrorEntry>,
    log: &mut Window<impl Buffer>,
) -> usize {
    let positions = (0..usize::MAX).step_by(ERROR_ENTRY_LEN);
    for (entry, position) in newest_first.zip(positions) {
        log.put(position, entry);
    }
    ERROR_LOG_ENTRIES * ERROR_ENTRY_LEN
}

/// SMART / Health Information. `errors` counts the `media_errors` too.
pub fn smart(
    io: &IoCounts,
    errors: u64,
    media_errors: u64,
    log: &mut Window<impl Buffer>,
) -> usize {
    let units = |bytes: u64| u128::from(bytes.div_ceil(512_000)).into();
    let mut smart = Smart::new_zeroed();
    smart.available_spare = AVAILABLE_SPARE;
    smart.spare_threshold = SPARE_THRESHOLD;
    smart.data_units_read = units(io.bytes_read);
    smart.data_units_written = units(io.bytes_written);
    smart.host_reads = u128::from(io.reads).into();
    smart.host_writes = u128::from(io.writes).into();
    smart.media_errors = u128::from(media_errors).into();
    smart.error_log_entries = u128::from(errors).into();
    log.put(0, &smart);
    SMALL_LOG_LEN
}

/// Firmware Slot Information.
pub fn firmware(revision: &Text<8>, log: &mut Window<impl Buffer>) -> usize {
    let mut slots = FirmwareSlots::new_zeroed();
    slots.afi = 1;
    slots.frs1 = revision.padded(b' ');
    log.put(0, &slots);
    SMALL_LOG_LEN
}

/// Changed Namespace List.
pub fn changed_namespaces(nsids: &[u32], log: &mut Window<impl Buffer>) -> usize {
    log.put_dwords(nsids.iter().copied());
    CHANGED_NAMESPACES_LEN
}

/// Tells whether `command` empties a Changed Namespace List of `nsids`.
pub fn clears_changed_namespaces(command: &GetLogPage, nsids: &[u32]) -> bool {
    // A host that reads in pieces has not seen the whole list before it gets to its end.
    let seen = command.offset.saturating_add(command.len) >= size_of_val(nsids) as u64;
    seen && !command.retain_event && check_offset(command, CHANGED_NAMESPACES_LEN).is_ok()
}

/// Endurance Group Information.
pub fn endurance_group(io: &IoCounts, log: &mut Window<impl Buffer>) -> usize {
    let units = |bytes: u64| u128::from(bytes.div_ceil(1_000_000_000)).into();
    let mut group = EnduranceGroup::new_zeroed();
    group.available_spare = AVAILABLE_SPARE;
    group.spare_threshold = SPARE_THRESHOLD;
    group.data_units_read = units(io.bytes_read);
    group.data_units_written = units(io.bytes_written);
    group.host_reads = u128::from(io.reads).into();
    group.host_writes = u128::from(io.writes).into();
    log.put(0, &group);
    SMALL_LOG_LEN
}

/// Rotational Media Information, of an endurance group whose media rotate.
pub fn rotational_media(group: u16, log: &mut Window<impl Buffer>) -> usize {
    let media = RotationalMedia {
        endgid: group.into(),
        actuators: 1.into(),
    };
    log.put(0, &media);
    SMALL_LOG_LEN
}

/// Asymmetric Namespace Access.
///
/// It lists the `port_groups`, and every other group that a namespace is in. Each call of
/// `namespaces` returns the identifier and the group of each, in ascending order of identifiers.
pub fn ana<N: Iterator<Item = (u32, u32)>>(
    command: &GetLogPage,
    change_count: u64,
    port_groups: impl Iterator<Item = u32>,
    namespaces: impl Fn() -> N,
    state_of: impl Fn(u32) -> AnaState,
    log: &mut Window<impl Buffer>,
) -> usize {
    let mut listed = [false; MAX_ANA_GROUP as usize + 1];
    for group in namespaces().map(|(_, group)| group).chain(port_groups) {
        if let Some(listed) = listed.get_mut(group as usize) {
            *listed = true;
        }
    }

    let with_namespaces = command.parameter & ANA_GROUPS_ONLY == 0;
    let mut header = AnaHeader::new_zeroed();
    let mut position = size_of_val(&header);
    let groups = (0..=MAX_ANA_GROUP).zip(listed);
    for (id, _) in groups.filter(|(_, listed)| *listed) {
        let mut group = AnaGroup::new_zeroed();
        let start = position;
        position = position.saturating_add(size_of_val(&group));
        for (nsid, _) in namespaces().filter(|&(_, group)| with_namespaces && group == id) {
            position = log.put(position, &nsid.to_le_bytes());
            group.namespaces = group.namespaces.get().saturating_add(1).into();
        }
        group.id = id.into();
        group.change_count = change_count.into();
        group.state = state_of(id) as u8;
        log.put(start, &group);
        header.groups = header.groups.get().saturating_add(1).into();
    }
    header.change_count = change_count.into();
    log.put(0, &header);
    MAX_ANA_LEN
}
