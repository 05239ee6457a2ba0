// SPDX-License-Identifier: GPL-2.0

//! Identify.

use super::{nvm, reservation, window::Window};
use crate::model::{
    active_namespace::{ActiveNamespace, NamespaceGuard},
    controller::{Controller, ERROR_LOG_ENTRIES, MAX_EVENT_REQUESTS},
    port::MAX_ANA_GROUP,
    request::Slot,
    subsystem::{Presence, MAX_NAMESPACES},
};
use kernel_ext::page::PageBuffer;
use nvme_proto::{
    capsule::field,
    command::admin::Identify,
    identify::{self, controller::*, namespace::*},
    keep_alive::KATO_GRANULARITY,
    log::AnaState,
    status::{Error, Status},
};
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

/// How many seconds an ANA group may stay in the change state.
const ANA_TRANSITION_TIME: u8 = 10;

/// WZSL: 32 MiB, the most blocks of 512 bytes that a command can name. Linux would let the count
/// overflow if it were more. Without it, Linux zeroes no more at a time than it would write.
const WRITE_ZEROES_SIZE: u8 = 13;

/// `data` is zeroed, which is also the answer for a namespace that is not active.
pub(super) fn execute(
    controller: &Controller,
    command: Identify,
    data: &mut PageBuffer,
) -> Result<(), Error> {
    match command {
        Identify::Controller => describe_controller(controller, view(data)?),
        Identify::NvmController => view::<identify::NvmController>(data)?.wzsl = WRITE_ZEROES_SIZE,
        Identify::CommandSets => Window::new(data, 0).put_dword(0, 1),
        Identify::Namespace(nsid) => {
            if let Some(namespace) = find_active(controller, nsid)? {
                namespace.revalidate_size(&controller.subsystem);
                describe_namespace(controller, &namespace, view(data)?);
            }
        }
        Identify::NvmNamespace(nsid) => {
            if let Some(namespace) = find_active(controller, nsid)? {
                let unit = namespace.backend.geometry().deallocation_unit;
                let id: &mut identify::NvmNamespace = view(data)?;
                id.npdgl = unit.wrapping_shr(namespace.block_shift.into()).into();
                id.npdal = id.npdgl;
            }
        }
        Identify::IndependentNamespace(nsid) => {
            if let Some(namespace) = find_active(controller, nsid)? {
                describe_independent(&namespace, view(data)?);
            }
        }
        Identify::NamespaceDescriptors(nsid) => {
            list_descriptors(&*find(controller, nsid)?, Window::new(data, 0));
        }
        Identify::ActiveNamespaces(above) => {
            let (state, mut list) = (controller.subsystem.lock(), Window::new(data, 0));
            let nsids = state
                .namespaces
                .visible(&controller.host.nqn)
                .map(|namespace| namespace.nsid);
            for (index, nsid) in nsids.filter(|&nsid| nsid > above).enumerate() {
                list.put_dword(index, nsid);
            }
        }
        Identify::EnduranceGroups(from) => {
            let (state, mut list) = (controller.subsystem.lock(), Window::new(data, 0));
            let groups = state
                .namespaces
                .visible(&controller.host.nqn)
                .map(|v| endurance_group(v));
            let (mut position, mut count) = (2, 0u16);
            for group in groups.filter(|&group| group >= from.max(1)) {
                position = list.put(position, &group.to_le_bytes());
                count = count.saturating_add(1);
            }
            list.put(0, &count.to_le_bytes());
        }
    }
    Ok(())
}

fn view<T: FromBytes + IntoBytes + KnownLayout>(data: &mut PageBuffer) -> Result<&mut T, Error> {
    let view = T::mut_from_prefix(data.chunk_mut(0));
    view.map(|(view, _)| view).map_err(|_| Slot::UNDECIDED)
}

/// Returns `None` for an identifier that is valid, but not in use.
fn find_active(controller: &Controller, nsid: u32) -> Result<Option<NamespaceGuard>, Error> {
    let namespaces = &controller.subsystem.lock().namespaces;
    match namespaces.find(nsid, &controller.host.nqn) {
        Presence::Enabled(namespace) => Ok(Some(namespace)),
        _ if (1..=namespaces.highest_id()).contains(&nsid) => Ok(None),
        _ => Err(Status::INVALID_NAMESPACE.at(field::NSID)),
    }
}

/// Finds the namespace of an admin command that needs an active one.
pub(super) fn find(controller: &Controller, nsid: u32) -> Result<NamespaceGuard, Error> {
    find_active(controller, nsid)?.ok_or(Status::INVALID_NAMESPACE.at(field::NSID))
}

/// Each namespace is an endurance group of its own, if its identifier will do for one.
pub(super) fn endurance_group(namespace: &ActiveNamespace) -> u16 {
    if namespace.nsid <= MAX_NAMESPACES {
        namespace.nsid as u16
    } else {
        0
    }
}

fn describe_controller(controller: &Controller, id: &mut identify::Controller) {
    let (endpoint, discovery) = (&controller.endpoint, controller.is_discovery());
    let mut subsystem = controller.subsystem.lock();
    subsystem.identity.published = true;
    let (identity, highest_nsid) = (subsystem.identity, subsystem.namespaces.highest_id());
    drop(subsystem);

    id.sn = identity.serial;
    id.mn = identity.model.padded(b' ');
    id.fr = identity.firmware.padded(b' ');
    id.mdts = endpoint.mdts(discovery);
    id.cntlid = controller.id.into();
    id.ver = identity.version.into();
    id.oaes = controller.supported_events().into();
    id.aerl = MAX_EVENT_REQUESTS.saturating_sub(1);
    id.elpe = (ERROR_LOG_ENTRIES - 1) as u8;
    id.kas = ((KATO_GRANULARITY / 100) as u16).into();
    id.maxcmd = endpoint.mqes().saturating_add(1).into();
    let offsets = flag(endpoint.inline_data_len() != 0, SGLS_OFFSET);
    id.sgls = (SGLS_SUPPORTED | offsets | endpoint.capabilities.sgls).into();
    id.subnqn = controller.subnqn.to_field();
    id.msdbd = endpoint.capabilities.msdbd;
    id.lpa = LPA_EXTENDED_DATA;
    if discovery {
        id.cntrltype = TYPE_DISCOVERY;
        return;
    }

    id.cntrltype = TYPE_IO;
    id.vid = identity.vendor_id.into();
    id.ssvid = identity.subsystem_vendor_id.into();
    let [low, middle, high, _] = identity.ieee_oui.to_le_bytes();
    id.ieee = [low, middle, high];
    id.rab = 6;
    id.cmic = CMIC_MULTI_PORT | CMIC_MULTI_CONTROLLER | CMIC_ANA;
    id.ctratt = (CTRATT_128_BIT_HOST_ID | CTRATT_TRAFFIC_BASED_KEEP_ALIVE).into();
    id.acl = 3;
    id.frmw = FRMW_ONE_READ_ONLY_SLOT;
    id.lpa |= LPA_SMART_PER_NAMESPACE | LPA_COMMAND_EFFECTS;
    id.endgidmax = (MAX_NAMESPACES as u16).into();
    id.anatt = ANA_TRANSITION_TIME;
    id.anacap = ANACAP_ALL_STATES;
    id.anagrpmax = MAX_ANA_GROUP.into();
    id.nanagrpid = MAX_ANA_GROUP.into();
    id.sqes = SQES_64_BYTES;
    id.cqes = CQES_16_BYTES;
    id.nn = highest_nsid.into();
    id.mnan = MAX_NAMESPACES.into();
    id.oncs = (ONCS_DATASET_MANAGEMENT | ONCS_WRITE_ZEROES | ONCS_SAVE_AND_SELECT).into();
    id.oncs |= ONCS_COMPARE | ONCS_RESERVATIONS | ONCS_VERIFY | ONCS_COPY;
    id.fuses = FUSES_COMPARE_AND_WRITE.into();
    id.ocfs = OCFS_FORMAT_0.into();
    id.vwc = VWC_PRESENT | VWC_NO_BROADCAST_FLUSH;
    id.nwpc = NWPC_WRITE_PROTECT;
    // Both count in 16 bytes, and include the command or completion.
    id.ioccsz = (endpoint.inline_data_len() / 16).saturating_add(4).into();
    id.iorcsz = 1.into();
    id.fcatt = flag(controller.is_static, FCATT_STATIC);
    if endpoint.capabilities.queue_deletion {
        id.ofcs = OFCS_DISCONNECT.into();
    }
}

fn describe_namespace(
    controller: &Controller,
    namespace: &ActiveNamespace,
    id: &mut identify::Namespace,
) {
    let geometry = namespace.backend.geometry();
    let shift = u32::from(namespace.block_shift);
    let zero_based_blocks = |bytes: u32| {
        let blocks = bytes.wrapping_shr(shift).saturating_sub(1);
        u16::try_from(blocks).unwrap_or(u16::MAX).into()
    };
    let state = controller.endpoint.port.ana_state(namespace.ana_group());

    id.nsze = namespace.size().wrapping_shr(shift).into();
    id.ncap = id.nsze;
    if !matches!(state, AnaState::Inaccessible | AnaState::PersistentLoss) {
        id.nuse = id.nsze;
    }
    id.mcl = nvm::MAX_COPY_LEN.wrapping_shr(shift).into();
    id.mssrl = u16::try_from(id.mcl.get()).unwrap_or(u16::MAX).into();
    id.msrc = u8::MAX;
    id.lbads = namespace.block_shift;
    id.nmic = NMIC_SHARED;
    id.rescap = reservation::capabilities(namespace);
    id.anagrpid = namespace.ana_group().into();
    id.nsattr = flag(namespace.is_write_protected(), NSATTR_WRITE_PROTECTED);
    id.endgid = endurance_group(namespace).into();
    id.nguid = namespace.nguid;
    id.dlfeat = flag(
        geometry.zeroes_deallocate,
        DLFEAT_READS_ZEROES | DLFEAT_WRITE_ZEROES_DEALLOCATES,
    );
    if geometry.atomic_write != 0 {
        id.nsfeat |= NSFEAT_ATOMICS;
        id.nawun = zero_based_blocks(geometry.atomic_write);
        id.nawupf = id.nawun;
        id.nacwu = id.nawun;
    }
    if geometry.preferred_write != 0 {
        id.nsfeat |= NSFEAT_OPTIMAL_SIZES;
        id.npwg = zero_based_blocks(geometry.preferred_write);
        id.npwa = id.npwg;
        id.npdg = zero_based_blocks(geometry.deallocation_unit);
        id.npda = id.npdg;
        id.nows = zero_based_blocks(geometry.optimal_write);
    }
}

fn describe_independent(namespace: &ActiveNamespace, id: &mut identify::IndependentNamespace) {
    let geometry = namespace.backend.geometry();
    id.nsfeat = flag(geometry.rotational, INDEPENDENT_ROTATIONAL)
        | flag(!geometry.write_cache, INDEPENDENT_NO_WRITE_CACHE);
    id.nmic = NMIC_SHARED;
    id.rescap = reservation::capabilities(namespace);
    id.anagrpid = namespace.ana_group().into();
    id.nsattr = flag(namespace.is_write_protected(), NSATTR_WRITE_PROTECTED);
    id.endgid = endurance_group(namespace).into();
    id.nstat = NSTAT_READY;
}

fn list_descriptors(namespace: &ActiveNamespace, mut list: Window<'_>) {
    let mut position = 0;
    for (kind, id) in [
        (DESCRIPTOR_UUID, namespace.uuid),
        (DESCRIPTOR_NGUID, namespace.nguid),
    ] {
        if id != [0; 16] {
            position = list.put(position, &[kind, 16, 0, 0]);
            position = list.put(position, &id);
        }
    }
    // The one byte that follows is 0, for the NVM command set.
    list.put(position, &[DESCRIPTOR_COMMAND_SET, 1, 0, 0]);
}

fn flag<T: Default>(set: bool, bits: T) -> T {
    if set {
        bits
    } else {
        T::default()
    }
}
