// SPDX-License-Identifier: GPL-2.0

//! Fills in what Identify returns.
//!
//! The structures are large, so each function writes into the caller's, which is zeroed.

use super::{
    controller::*, namespace::*, Controller, IndependentNamespace, Namespace, NvmController,
    NvmNamespace, ZonedNamespace,
};
use crate::{
    command::CommandSet,
    keep_alive::KATO_GRANULARITY,
    limits::{ERROR_LOG_ENTRIES, MAX_ANA_GROUP, MAX_EVENT_REQUESTS, MAX_NAMESPACES},
    log::AnaState,
    nqn::Nqn,
    protection::{self, Tuple},
    text::Text,
    window::{Buffer, Window},
    zoned::Zones,
};

/// How many seconds an ANA group may stay in the change state.
const ANA_TRANSITION_TIME: u8 = 10;

/// WZSL: 32 MiB, the most blocks of 512 bytes that a command can name. Linux would let the count
/// overflow if it were more. Without it, Linux zeroes no more at a time than it would write.
const WRITE_ZEROES_SIZE: u8 = 13;

/// What differs between controllers.
#[derive(Clone, Copy, Debug)]
pub struct ControllerFacts<'a> {
    /// CNTLID.
    pub id: u16,
    /// Whether it is a discovery controller.
    pub discovery: bool,
    /// Whether its subsystem has the static controller model.
    pub is_static: bool,
    /// The events that it can report (OAES).
    pub events: u32,
    /// The name by which the host asked for the subsystem.
    pub subnqn: &'a Nqn,
    /// As in the VS property.
    pub version: u32,
    /// Padded with spaces.
    pub serial: &'a [u8; 20],
    /// The model number.
    pub model: &'a Text<40>,
    /// The firmware revision.
    pub firmware: &'a Text<8>,
    /// It has 24 bits.
    pub ieee_oui: u32,
    /// The PCI vendor.
    pub vendor_id: u16,
    /// The PCI subsystem vendor.
    pub subsystem_vendor_id: u16,
    /// The highest valid namespace identifier.
    pub highest_nsid: u32,
    /// The longest transfer, as a power of two of 4 KiB.
    pub mdts: u8,
    /// One less than the most entries that an I/O queue may have.
    pub mqes: u16,
    /// How many bytes of data the capsule of an I/O command may hold.
    pub inline_data_len: u32,
    /// The bits of SGLS that the transport adds.
    pub sgls: u32,
    /// How many SGL descriptors the transport takes in a capsule.
    pub msdbd: u8,
    /// Whether the transport can delete single I/O queues.
    pub queue_deletion: bool,
}

/// What differs between active namespaces. Sizes are in bytes, and 0 if there is nothing to tell.
#[derive(Clone, Copy, Debug)]
pub struct NamespaceFacts {
    /// Its identifier.
    pub nsid: u32,
    /// All zeroes if it has none.
    pub nguid: [u8; 16],
    /// Likewise.
    pub eui64: [u8; 8],
    /// Its capacity.
    pub size: u64,
    /// The base 2 logarithm of the logical block size.
    pub block_shift: u8,
    /// The ANA group that it is in.
    pub ana_group: u32,
    /// The state of that group on the controller's port.
    pub ana_state: AnaState,
    /// Whether anyone has protected it against writes.
    pub write_protected: bool,
    /// Its reservation capabilities.
    pub rescap: u8,
    /// The most that one Copy may move.
    pub max_copy_len: u32,
    /// The type of the protection information that the controller's host sees.
    pub protection: Option<protection::Type>,
    /// The unit that survives a power failure whole.
    pub atomic_write: u32,
    /// The smallest write that is efficient.
    pub preferred_write: u32,
    /// The most efficient write.
    pub optimal_write: u32,
    /// The smallest range that can be deallocated.
    pub deallocation_unit: u32,
    /// Whether zeroing may deallocate.
    pub zeroes_deallocate: bool,
    /// Whether it has a volatile write cache.
    pub write_cache: bool,
    /// Whether its media rotate.
    pub rotational: bool,
}

/// Returns the endurance group of a namespace, or 0 for none. Each namespace is a group of its
/// own, if its identifier will do for one.
pub fn endurance_group(nsid: u32) -> u16 {
    if nsid <= MAX_NAMESPACES {
        nsid as u16
    } else {
        0
    }
}

/// Fills in the fields of Identify Controller that every Fabrics controller has.
pub(crate) fn association(facts: &ControllerFacts<'_>, id: &mut Controller) {
    id.mdts = facts.mdts;
    id.cntlid = facts.id.into();
    id.ver = facts.version.into();
    id.oaes = facts.events.into();
    id.aerl = MAX_EVENT_REQUESTS.saturating_sub(1);
    id.kas = ((KATO_GRANULARITY / 100) as u16).into();
    // A queue holds one command fewer than it has entries.
    id.maxcmd = facts.mqes.into();
    let offsets = flag(facts.inline_data_len != 0, SGLS_OFFSET);
    id.sgls = (SGLS_SUPPORTED | offsets | facts.sgls).into();
    id.subnqn = facts.subnqn.to_field();
    id.msdbd = facts.msdbd;
}

/// Fills in those that a Fabrics controller with I/O queues has besides.
pub(crate) fn io_queues(facts: &ControllerFacts<'_>, id: &mut Controller) {
    // Both count in 16 bytes, and include the command or completion.
    id.ioccsz = (facts.inline_data_len / 16).saturating_add(4).into();
    id.iorcsz = 1.into();
    id.icdoff = 0.into();
    id.fcatt = flag(facts.is_static, FCATT_STATIC);
    id.ofcs = flag(facts.queue_deletion, OFCS_DISCONNECT).into();
}

/// CNS 01h.
pub fn controller(facts: &ControllerFacts<'_>, id: &mut Controller) {
    association(facts, id);
    id.sn = *facts.serial;
    id.mn = facts.model.padded(b' ');
    id.fr = facts.firmware.padded(b' ');
    id.elpe = (ERROR_LOG_ENTRIES - 1) as u8;
    id.lpa = LPA_EXTENDED_DATA;
    if facts.discovery {
        id.cntrltype = TYPE_DISCOVERY;
        return;
    }

    id.cntrltype = TYPE_IO;
    id.vid = facts.vendor_id.into();
    id.ssvid = facts.subsystem_vendor_id.into();
    let [low, middle, high, _] = facts.ieee_oui.to_le_bytes();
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
    id.nn = facts.highest_nsid.into();
    id.mnan = MAX_NAMESPACES.into();
    id.oncs = (ONCS_DATASET_MANAGEMENT | ONCS_WRITE_ZEROES | ONCS_SAVE_AND_SELECT).into();
    id.oncs |= ONCS_COMPARE | ONCS_RESERVATIONS | ONCS_VERIFY | ONCS_COPY | ONCS_ALL_FAST_COPY;
    id.fuses = FUSES_COMPARE_AND_WRITE.into();
    id.ocfs = (OCFS_FORMAT_0 | OCFS_FORMAT_2).into();
    id.vwc = VWC_PRESENT | VWC_NO_BROADCAST_FLUSH;
    id.nwpc = NWPC_WRITE_PROTECT;
    io_queues(facts, id);
}

/// CNS 06h.
pub fn nvm_controller(id: &mut NvmController) {
    id.wzsl = WRITE_ZEROES_SIZE;
}

/// CNS 00h.
pub fn namespace(facts: &NamespaceFacts, id: &mut Namespace) {
    let shift = u32::from(facts.block_shift);
    let zero_based_blocks = |bytes: u32| {
        let blocks = bytes.wrapping_shr(shift).saturating_sub(1);
        u16::try_from(blocks).unwrap_or(u16::MAX).into()
    };

    id.nsze = facts.size.wrapping_shr(shift).into();
    id.ncap = id.nsze;
    if ![AnaState::Inaccessible, AnaState::PersistentLoss].contains(&facts.ana_state) {
        id.nuse = id.nsze;
    }
    id.mcl = facts.max_copy_len.wrapping_shr(shift).into();
    id.mssrl = u16::try_from(id.mcl.get()).unwrap_or(u16::MAX).into();
    id.msrc = flag(facts.max_copy_len != 0, u8::MAX);
    if let Some(kind) = facts.protection {
        (id.flbas, id.mc) = (FLBAS_EXTENDED, MC_EXTENDED);
        id.ms = (size_of::<Tuple>() as u16).into();
        id.dps = kind as u8;
        id.dpc = DPC_LAST_BYTES
            | match kind {
                protection::Type::One => DPC_TYPE_1,
                protection::Type::Three => DPC_TYPE_3,
            };
    }
    id.lbads = facts.block_shift;
    id.nmic = NMIC_SHARED;
    id.rescap = facts.rescap;
    id.anagrpid = facts.ana_group.into();
    id.nsattr = flag(facts.write_protected, NSATTR_WRITE_PROTECTED);
    id.endgid = endurance_group(facts.nsid).into();
    id.nguid = facts.nguid;
    id.eui64 = facts.eui64;
    id.dlfeat = flag(
        facts.zeroes_deallocate,
        DLFEAT_READS_ZEROES | DLFEAT_WRITE_ZEROES_DEALLOCATES,
    );
    if facts.atomic_write != 0 {
        id.nsfeat |= NSFEAT_ATOMICS;
        id.nawun = zero_based_blocks(facts.atomic_write);
        id.nawupf = id.nawun;
        id.nacwu = id.nawun;
    }
    if facts.preferred_write != 0 {
        id.nsfeat |= NSFEAT_OPTIMAL_SIZES;
        id.npwg = zero_based_blocks(facts.preferred_write);
        id.npwa = id.npwg;
        id.npdg = zero_based_blocks(facts.deallocation_unit);
        id.npda = id.npdg;
        id.nows = zero_based_blocks(facts.optimal_write);
    }
}

/// CNS 05h.
pub fn nvm_namespace(facts: &NamespaceFacts, id: &mut NvmNamespace) {
    let shift = facts.block_shift.into();
    id.npdgl = facts.deallocation_unit.wrapping_shr(shift).into();
    id.npdal = id.npdgl;
}

/// CNS 05h, for the zoned command set.
pub fn zoned_namespace(zones: &Zones, id: &mut ZonedNamespace) {
    id.ozcs = OZCS_READ_ACROSS_ZONES.into();
    // Both are zero-based, with all ones for no limit.
    id.mar = zones.max_active.wrapping_sub(1).into();
    id.mor = zones.max_open.wrapping_sub(1).into();
    id.zsze = zones.blocks().into();
}

/// CNS 08h.
pub fn independent_namespace(facts: &NamespaceFacts, id: &mut IndependentNamespace) {
    id.nsfeat = flag(facts.rotational, INDEPENDENT_ROTATIONAL)
        | flag(!facts.write_cache, INDEPENDENT_NO_WRITE_CACHE);
    id.nmic = NMIC_SHARED;
    id.rescap = facts.rescap;
    id.anagrpid = facts.ana_group.into();
    id.nsattr = flag(facts.write_protected, NSATTR_WRITE_PROTECTED);
    id.endgid = endurance_group(facts.nsid).into();
    id.nstat = NSTAT_READY;
}

/// CNS 03h. An identifier of all zeroes is left out.
pub fn descriptors(
    uuid: &[u8; 16],
    nguid: &[u8; 16],
    eui64: &[u8; 8],
    command_set: CommandSet,
    list: &mut Window<impl Buffer>,
) {
    let identifiers: [(u8, &[u8]); 3] = [
        (DESCRIPTOR_UUID, uuid),
        (DESCRIPTOR_NGUID, nguid),
        (DESCRIPTOR_EUI64, eui64),
    ];
    let mut position = 0;
    for (kind, id) in identifiers {
        if id.iter().any(|&byte| byte != 0) {
            position = list.put(position, &[kind, id.len() as u8, 0, 0]);
            position = list.put(position, id);
        }
    }
    list.put(
        position,
        &[DESCRIPTOR_COMMAND_SET, 1, 0, 0, command_set as u8],
    );
}

/// CNS 02h and 07h. `nsids` are the active namespaces, in ascending order.
pub fn active_namespaces(
    nsids: impl Iterator<Item = u32>,
    above: u32,
    list: &mut Window<impl Buffer>,
) {
    list.put_dwords(nsids.filter(|&nsid| nsid > above));
}

/// CNS 19h. `nsids` are the active namespaces, in ascending order.
pub fn endurance_groups(
    nsids: impl Iterator<Item = u32>,
    from: u16,
    list: &mut Window<impl Buffer>,
) {
    let groups = nsids.map(endurance_group);
    let (mut position, mut count) = (2, 0u16);
    for group in groups.filter(|&group| group >= from.max(1)) {
        position = list.put(position, &group.to_le_bytes());
        count = count.saturating_add(1);
    }
    list.put(0, &count.to_le_bytes());
}

/// CNS 1Ch. The only combination is that of all the command sets that there are.
pub fn command_sets(has_zoned_set: bool, list: &mut Window<impl Buffer>) {
    const NVM: u32 = 1 << CommandSet::Nvm as u8;
    const ZONED: u32 = 1 << CommandSet::Zoned as u8;
    list.put_dword(0, NVM | flag(has_zoned_set, ZONED));
}

fn flag<T: Default>(set: bool, bits: T) -> T {
    if set {
        bits
    } else {
        T::default()
    }
}
