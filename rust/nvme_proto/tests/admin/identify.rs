// SPDX-License-Identifier: GPL-2.0

//! Identify.

use crate::{assert_fields, dwords, nqn, read, spaced, Window};
use nvme_proto::{
    command::CommandSet,
    identify::build::{self, ControllerFacts, NamespaceFacts},
    log::AnaState,
    text::Text,
};
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

const NGUID: [u8; 16] = *b"a 16 byte nguid.";
const EUI64: [u8; 8] = *b"an eui64";
const UUID: [u8; 16] = *b"a 16 bytes' uuid";

/// 1 TiB, with nothing optional.
const PLAIN: NamespaceFacts = NamespaceFacts {
    nsid: 5,
    nguid: NGUID,
    eui64: EUI64,
    size: 1 << 40,
    block_shift: 12,
    ana_group: 7,
    ana_state: AnaState::Optimized,
    write_protected: false,
    rescap: 0,
    max_copy_len: 128 << 20,
    atomic_write: 0,
    preferred_write: 0,
    optimal_write: 0,
    deallocation_unit: 0,
    zeroes_deallocate: false,
    write_cache: true,
    rotational: false,
    protection: None,
};

const RICH: NamespaceFacts = NamespaceFacts {
    write_protected: true,
    rescap: 0xfe,
    atomic_write: 16 << 10,
    preferred_write: 32 << 10,
    optimal_write: 2 << 20,
    deallocation_unit: 64 << 10,
    zeroes_deallocate: true,
    write_cache: false,
    rotational: true,
    ..PLAIN
};

fn page<T: FromBytes + IntoBytes + KnownLayout>(fill: impl FnOnce(&mut T)) -> Vec<u8> {
    let mut page = vec![0; 4096];
    fill(T::mut_from_prefix(&mut page).ok().unwrap().0);
    page
}

fn controller(change: impl FnOnce(&mut ControllerFacts<'_>)) -> Vec<u8> {
    let mut facts = ControllerFacts {
        id: 0x0102,
        discovery: false,
        is_static: false,
        events: 0x900,
        subnqn: &nqn("testnqn"),
        version: 0x01_04_01,
        serial: b"S123                ",
        model: &Text::truncated(b"A model"),
        firmware: &Text::truncated(b"fw1"),
        ieee_oui: 0xab_cdef,
        vendor_id: 0x1234,
        subsystem_vendor_id: 0x5678,
        highest_nsid: 70_000,
        mdts: 8,
        mqes: 1023,
        inline_data_len: 16384,
        sgls: 1 << 21,
        msdbd: 1,
        queue_deletion: true,
    };
    change(&mut facts);
    page(|id| build::controller(&facts, id))
}

fn namespace(change: impl FnOnce(&mut NamespaceFacts)) -> Vec<u8> {
    let mut facts = RICH;
    change(&mut facts);
    page(|id| build::namespace(&facts, id))
}

/// Checks the fields that both types of controller have, and `more`.
#[track_caller]
fn assert_controller(data: &[u8], more: &[(usize, &[u8])]) {
    let common: &[(usize, &[u8])] = &[
        (4, &spaced("S123", 20)),     // SN
        (24, &spaced("A model", 40)), // MN
        (64, &spaced("fw1", 8)),      // FR
        (77, &[8]),                   // MDTS
        (78, &[2, 1]),                // CNTLID
        (80, &[1, 4, 1, 0]),          // VER
        (92, &[0, 9, 0, 0]),          // OAES
        (259, &[3]),                  // AERL
        (262, &[127]),                // ELPE
        (320, &[10, 0]),              // KAS
        (514, &[0xff, 3]),            // MAXCMD
        (536, &[1, 0, 0x30, 0]),      // SGLS
        (768, b"testnqn"),            // SUBNQN
        (1803, &[1]),                 // MSDBD
    ];
    assert_fields(data, &[common, more].concat());
}

#[test]
fn an_io_controller() {
    assert_controller(
        &controller(|_| ()),
        &[
            (0, &[0x34, 0x12]),        // VID
            (2, &[0x78, 0x56]),        // SSVID
            (72, &[6]),                // RAB
            (73, &[0xef, 0xcd, 0xab]), // IEEE
            (76, &[0b1011]),           // CMIC
            (96, &[0b100_0001]),       // CTRATT
            (111, &[1]),               // CNTRLTYPE
            (258, &[3]),               // ACL
            (260, &[0b11]),            // FRMW
            (261, &[0b111]),           // LPA
            (340, &[0, 4]),            // ENDGIDMAX
            (342, &[10, 0x1f]),        // ANATT, ANACAP
            (344, &dwords([128; 2])),  // ANAGRPMAX, NANAGRPID
            (512, &[0x66, 0x44]),      // SQES, CQES
            (516, &dwords([70_000])),  // NN
            (520, &[0b1011_1101, 5]),  // ONCS
            (522, &[1]),               // FUSES
            (525, &[0b101]),           // VWC
            (531, &[1]),               // NWPC
            (534, &[0b101]),           // OCFS
            (540, &dwords([1024])),    // MNAN
            (1792, &dwords([1028])),   // IOCCSZ
            (1796, &dwords([1])),      // IORCSZ
            (1804, &[1]),              // OFCS
        ],
    );
}

#[test]
fn a_discovery_controller_has_only_the_common_fields() {
    let data = controller(|facts| (facts.discovery, facts.is_static) = (true, true));
    // CNTRLTYPE and LPA.
    assert_controller(&data, &[(111, &[2]), (261, &[0b100])]);
}

#[test]
fn the_fabrics_fields_follow_the_transport_and_the_controller_model() {
    let data = controller(|facts| {
        (facts.inline_data_len, facts.sgls, facts.msdbd) = (0, 1 << 2, 16);
        (facts.is_static, facts.queue_deletion) = (true, false);
    });
    // SGLS offers no offsets without data in capsules.
    assert_eq!(data[536..540], [0b101, 0, 0, 0]);
    // IOCCSZ, IORCSZ, FCATT and MSDBD.
    let fields: &[(usize, &[u8])] = &[(0, &[4]), (4, &[1]), (10, &[1]), (11, &[16])];
    assert_fields(&data[1792..], fields);
}

/// Checks the fields that every namespace has, and `more`.
#[track_caller]
fn assert_namespace(facts: &NamespaceFacts, more: &[(usize, &[u8])]) {
    let blocks = (1u64 << 28).to_le_bytes();
    let common: &[(usize, &[u8])] = &[
        (0, &blocks),            // NSZE
        (8, &blocks),            // NCAP
        (16, &blocks),           // NUSE
        (30, &[1]),              // NMIC
        (74, &[0, 0x80]),        // MSSRL
        (76, &dwords([0x8000])), // MCL
        (80, &[255]),            // MSRC
        (92, &dwords([7])),      // ANAGRPID
        (102, &[5, 0]),          // ENDGID
        (104, &NGUID),           // NGUID
        (120, &EUI64),           // EUI64
        (130, &[12]),            // LBADS
    ];
    let data = page(|id| build::namespace(facts, id));
    assert_fields(&data, &[common, more].concat());
}

#[test]
fn a_plain_namespace() {
    assert_namespace(&PLAIN, &[]);
}

#[test]
fn a_namespace_with_everything() {
    assert_namespace(
        &RICH,
        &[
            (24, &[0b11_0010]),        // NSFEAT
            (31, &[0xfe]),             // RESCAP
            (33, &[0b1001]),           // DLFEAT
            (34, &[3, 0, 3, 0, 3, 0]), // NAWUN, NAWUPF, NACWU
            (64, &[7, 0, 7, 0]),       // NPWG, NPWA
            (68, &[15, 0, 15, 0]),     // NPDG, NPDA
            (72, &[0xff, 1]),          // NOWS
            (99, &[1]),                // NSATTR
        ],
    );
}

#[test]
fn sizes_are_in_whole_blocks_and_stop_at_what_their_fields_hold() {
    let data = namespace(|facts| {
        (facts.block_shift, facts.size) = (9, 1024 + 511);
        (facts.optimal_write, facts.deallocation_unit) = (1 << 30, 0);
    });
    assert_eq!((data[0], data[130]), (2, 9));
    // NPDG, NPDA, NOWS, MSSRL and MCL.
    assert_eq!(data[68..80], dwords([0, u32::MAX, 1 << 18]));
}

#[test]
fn a_namespace_that_cannot_be_reached_reports_no_use() {
    use AnaState::*;
    for (state, nuse) in [
        (Optimized, 9),
        (NonOptimized, 9),
        (Change, 9),
        (Inaccessible, 0),
        (PersistentLoss, 0),
    ] {
        let data = namespace(|facts| (facts.size, facts.ana_state) = (9 << 12, state));
        assert_fields(&data[..24], &[(0, &[9]), (8, &[9]), (16, &[nuse])]);
    }
}

#[test]
fn the_structures_of_the_nvm_command_set() {
    // WZSL: 65536 blocks of 512 bytes, as a power of two of 4 KiB.
    assert_fields(&page(build::nvm_controller), &[(1, &[13])]);
    // NPDGL and NPDAL.
    let data = page(|id| build::nvm_namespace(&RICH, id));
    assert_fields(&data, &[(268, &[16]), (284, &[16])]);
    for (has_zoned_set, vector) in [(false, 0b001), (true, 0b101)] {
        let mut sets = [0; 4096];
        build::command_sets(has_zoned_set, &mut Window::new(&mut sets[..], 0));
        assert_fields(&sets, &[(0, &[vector])]);
    }
}

#[test]
fn the_structure_that_is_independent_of_the_command_set() {
    // NMIC, ANAGRPID, ENDGID and NSTAT.
    let common: &[(usize, &[u8])] = &[(1, &[1]), (4, &[7]), (12, &[5]), (14, &[1])];
    assert_fields(&page(|id| build::independent_namespace(&PLAIN, id)), common);
    for (write_cache, nsfeat) in [(true, 0x10), (false, 0x30)] {
        let facts = NamespaceFacts {
            write_cache,
            ..RICH
        };
        // NSFEAT, RESCAP and NSATTR.
        let more: &[(usize, &[u8])] = &[(0, &[nsfeat]), (2, &[0xfe]), (8, &[1])];
        let data = page(|id| build::independent_namespace(&facts, id));
        assert_fields(&data, &[common, more].concat());
    }
}

#[test]
fn descriptors_leave_out_an_identifier_of_zeroes() {
    let uuid = [&[3, 16, 0, 0][..], &UUID].concat();
    let nguid = [&[2, 16, 0, 0][..], &NGUID].concat();
    let set = [4, 1, 0, 0, 0];
    let list = |uuid, nguid| {
        read(0, 4096, |w| {
            build::descriptors(&uuid, &nguid, &[0; 8], CommandSet::Nvm, w)
        })
        .0
    };
    assert_fields(&list(UUID, NGUID), &[(0, &uuid), (20, &nguid), (40, &set)]);
    assert_fields(&list(UUID, [0; 16]), &[(0, &uuid), (20, &set)]);
    assert_fields(&list([0; 16], NGUID), &[(0, &nguid), (20, &set)]);
    let eui64 = [&[1, 8, 0, 0][..], &EUI64].concat();
    let all = read(0, 4096, |w| {
        build::descriptors(&UUID, &NGUID, &EUI64, CommandSet::Zoned, w)
    })
    .0;
    let zoned = [4, 1, 0, 0, 2];
    assert_fields(
        &all,
        &[(0, &uuid), (20, &nguid), (40, &eui64), (52, &zoned)],
    );
}

#[test]
fn the_list_of_namespaces_starts_above_the_one_given() {
    let list = |nsids: &[u32], above| {
        let nsids = nsids.iter().copied();
        read(0, 4096, |w| build::active_namespaces(nsids, above, w)).0
    };
    let nsids = [1, 7, 1024, 0xffff_fffe];
    for (above, first) in [(0, 0), (1, 1), (8, 2), (1024, 3), (0xffff_fffe, 4)] {
        let expected = dwords(nsids[first..].iter().copied());
        assert_fields(&list(&nsids, above), &[(0, &expected)]);
    }
    assert_eq!(list(&Vec::from_iter(1..=1024), 0), dwords(1..=1024));
}

#[test]
fn a_namespace_is_an_endurance_group_up_to_endgidmax() {
    let nsids = [1, 7, 1024, 1025, 0x1_0001].into_iter();
    let list = |from| read(0, 4096, |w| build::endurance_groups(nsids.clone(), from, w)).0;
    assert_fields(&list(0), &[(0, &[3, 0]), (2, &[1, 0, 7, 0, 0, 4])]);
    assert_fields(&list(7), &[(0, &[2, 0]), (2, &[7, 0, 0, 4])]);
    assert_fields(&list(1025), &[]);
    assert_eq!(namespace(|facts| facts.nsid = 1025)[102..104], [0, 0]);
}
