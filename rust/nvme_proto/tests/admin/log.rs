// SPDX-License-Identifier: GPL-2.0

//! The logs of an I/O controller.

use crate::{assert_fields, dwords, piece, read, Window};
use fastrand::Rng;
use nvme_proto::{
    capsule::Sqe,
    command::CommandSet,
    command::{admin::GetLogPage, QueueKind},
    log::{
        build::{self, IoCounts},
        AnaState, ErrorEntry, Page,
    },
    status::Status,
    text::Text,
};
use zerocopy::FromZeros;

/// The writers do not look at which page it names.
const GET: GetLogPage = GetLogPage {
    page: Page::Supported,
    offset: 0,
    len: 4096,
    retain_event: false,
    parameter: 0,
    identifier: 0,
    nsid: 0,
    command_set: CommandSet::Nvm,
};

/// Returns a log that is `len` long, having checked that its pieces equal it.
#[track_caller]
fn whole(len: usize, write: impl Fn(&mut Window<'_>) -> usize) -> Vec<u8> {
    let (mut whole, returned) = read(0, len + 4096, &write);
    assert_eq!(returned, len);
    assert_fields(&whole.split_off(len), &[]);
    let mut rng = Rng::with_seed(1);
    let short = (0..=len.min(256)).step_by(4).map(|offset| (offset, 4));
    let random = (0..100).map(|_| (rng.usize(..=len) & !3, rng.usize(4..len) & !3));
    for (offset, size) in short.chain(random).chain([(len - 4, 64), (len, 4)]) {
        let expected = (piece(&whole, offset, size), len);
        assert!(
            read(offset as u64, size, &write) == expected,
            "{size} bytes at {offset}"
        );
    }
    whole
}

/// Returns the index and value of each dword that is not 0.
fn entries(list: &[u8]) -> Vec<(usize, u32)> {
    let values = list
        .chunks(4)
        .map(|d| u32::from_le_bytes(d.try_into().unwrap()));
    values
        .enumerate()
        .filter(|&(_, value)| value != 0)
        .collect()
}

fn wide(value: u128) -> [u8; 16] {
    value.to_le_bytes()
}

fn io(bytes_read: u64, bytes_written: u64) -> IoCounts {
    IoCounts {
        reads: 11,
        bytes_read,
        writes: u64::MAX,
        bytes_written,
    }
}

#[test]
fn a_read_may_start_at_the_end_but_not_after_it() {
    let check = |offset| build::check_offset(&GetLogPage { offset, ..GET }, 512);
    assert_eq!([0, 508, 512].map(check), [Ok(()); 3]);
    for offset in [516, 1 << 32, u64::MAX - 3] {
        // LPOL is dword 12.
        assert_eq!(check(offset), Err(Status::INVALID_FIELD.at(48)));
    }
}

#[test]
fn supported_logs() {
    let list = |queue| entries(&whole(1024, |log| build::supported_logs(queue, log)));
    let pages = [0, 1, 2, 3, 4, 5, 9, 0x0c, 0x12, 0x16, 0x80];
    assert_eq!(list(QueueKind::Admin), pages.map(|page| (page, 1)));
    assert_eq!(list(QueueKind::Discovery), [(0, 1), (1, 1), (0x70, 1)]);
}

#[test]
fn supported_features_have_their_scopes() {
    let list = entries(&whole(1024, |log| {
        build::feature_effects(QueueKind::Admin, log)
    }));
    assert_eq!(
        list[..6],
        [6, 7, 0x0b, 0x0f, 0x16, 0x81].map(|id| (id, 0x20_0001))
    );
    assert_eq!(list[6..], [0x82, 0x83, 0x84].map(|id| (id, 0x10_0001)));
}

#[test]
fn command_effects() {
    let effects = |command_set, has_zoned_set| {
        let command = GetLogPage { command_set, ..GET };
        whole(4096, |log| {
            build::command_effects(&command, has_zoned_set, log)
        })
    };
    let admin = [2, 6, 8, 9, 0x0a, 0x0c, 0x18].map(|opcode| (opcode, 1));
    assert_eq!(entries(&effects(CommandSet::Zoned, false)), admin);
    let zoned = entries(&effects(CommandSet::Zoned, true)[1024..]);
    assert!(zoned.ends_with(&[(0x79, 0b11), (0x7a, 0b01), (0x7d, 0b11)]));
    assert!(zoned.iter().all(|(opcode, _)| ![9, 0x19].contains(opcode)));

    let log = effects(CommandSet::Nvm, true);
    assert_eq!(entries(&log[..1024]), admin);
    let with = |wanted| {
        let entries = entries(&log[1024..]).into_iter();
        Vec::from_iter(entries.filter(|e| e.1 == wanted).map(|e| e.0))
    };
    assert_eq!(with(0b01), [0, 2, 5, 0x0c, 0x0d, 0x0e, 0x11, 0x15]);
    // Write, Write Zeroes, Dataset Management and Copy change blocks.
    assert_eq!(with(0b11), [1, 8, 9, 0x19]);
    assert_eq!(entries(&log[1024..]).len(), 12);
}

#[test]
fn errors_are_64_bytes_apart() {
    let mut sqe = Sqe::new_zeroed();
    (sqe.opcode, sqe.cid, sqe.nsid) = (2, 0x1234.into(), 9.into());
    (sqe.cdw10, sqe.cdw11) = (5.into(), 6.into());
    let error = Status::LBA_OUT_OF_RANGE.at(40);
    let entry = |count| ErrorEntry::new(count, 3, QueueKind::Io, &sqe, &error);
    let full = Vec::from_iter((6..=133).rev().map(entry));
    let log = whole(128 * 64, |log| build::errors(full.iter(), log));
    for (entry, count) in log.chunks(64).zip((6..=133).rev()) {
        assert_fields(
            entry,
            &[
                (0, &[count]),
                (8, &[3, 0]),          // SQID
                (10, &[0x34, 0x12]),   // CID
                (12, &[0x00, 0xc1]),   // 80h, with More and Do Not Retry
                (14, &[40, 0]),        // the location
                (16, &dwords([5, 6])), // LBA
                (24, &[9]),            // NSID
            ],
        );
    }
    let short = whole(128 * 64, |log| build::errors(full[..2].iter(), log));
    assert_fields(&short, &[(0, &log[..128])]);
}

#[test]
fn smart_counts_in_thousands_of_sectors_rounded_up() {
    assert_fields(
        &whole(512, |log| build::smart(&io(512_001, 1_536_000), 8, 7, log)),
        &[
            (3, &[100, 10]),
            (32, &wide(2)),
            (48, &wide(3)),
            (64, &wide(11)),
            (80, &wide(u64::MAX.into())),
            (160, &wide(7)),
            (176, &wide(8)),
        ],
    );
    let log = whole(512, |log| build::smart(&io(0, u64::MAX), 0, 0, log));
    assert_fields(&log[32..64], &[(16, &wide((1 << 64) / 512_000 + 1))]);
}

#[test]
fn an_endurance_group_counts_in_gigabytes_rounded_up() {
    let io = io(1_000_000_001, 3_000_000_000);
    assert_fields(
        &whole(512, |log| build::endurance_group(&io, log)),
        &[
            (3, &[100, 10]),
            (48, &wide(2)),
            (64, &wide(3)),
            (96, &wide(11)),
            (112, &wide(u64::MAX.into())),
        ],
    );
}

#[test]
fn firmware_has_one_slot() {
    let log = whole(512, |log| build::firmware(&Text::truncated(b"fw2"), log));
    assert_fields(&log, &[(0, &[1]), (8, b"fw2     ")]);
}

#[test]
fn rotational_media_have_one_actuator() {
    let log = whole(512, |log| build::rotational_media(0x0203, log));
    assert_fields(&log, &[(0, &[3, 2]), (2, &[1])]);
}

#[test]
fn changed_namespaces() {
    for nsids in [vec![], vec![4, 9], Vec::from_iter(1..=1024)] {
        let log = whole(4096, |log| build::changed_namespaces(&nsids, log));
        assert_fields(&log, &[(0, &dwords(nsids))]);
    }
}

#[test]
fn changed_namespaces_are_kept_until_a_read_gets_to_the_last() {
    let clears = |offset, len, retain_event| {
        let command = GetLogPage {
            offset,
            len,
            retain_event,
            ..GET
        };
        build::clears_changed_namespaces(&command, &[4, 9, 11])
    };
    assert!(clears(0, 4096, false) && clears(0, 12, false) && clears(8, 4, false));
    assert!(!clears(0, 8, false) && !clears(4, 4, false));
    assert!(!clears(0, 4096, true));
    // The second read fails.
    assert!(clears(4096, 4, false) && !clears(4100, 4, false));
}

/// Group 7 is not optimized, and group 128 inaccessible.
fn ana(parameter: u8, port_groups: &[u32], namespaces: &[(u32, u32)]) -> Vec<u8> {
    let command = GetLogPage { parameter, ..GET };
    let state = |group| match group {
        7 => AnaState::NonOptimized,
        128 => AnaState::Inaccessible,
        _ => AnaState::Optimized,
    };
    let namespaces = || namespaces.iter().copied();
    whole(16 + 128 * 32 + 1024 * 4, |log| {
        let port_groups = port_groups.iter().copied();
        build::ana(&command, 0x42, port_groups, namespaces, state, log)
    })
}

fn ana_group(id: u32, state: u32, nsids: &[u32]) -> Vec<u8> {
    let descriptor = [id, nsids.len() as u32, 0x42, 0, state, 0, 0, 0];
    dwords([&descriptor, nsids].concat())
}

#[test]
fn ana_lists_the_groups_of_the_port_and_of_the_namespaces_in_order() {
    let (port_groups, namespaces) = ([7, 3, 1], [(1, 1), (2, 128), (4, 7), (6, 7)]);
    assert_fields(
        &ana(0, &port_groups, &namespaces),
        &[
            (0, &[0x42]),
            (8, &[4]),
            (16, &ana_group(1, 1, &[1])),
            (52, &ana_group(3, 1, &[])),
            (84, &ana_group(7, 2, &[4, 6])),
            (124, &ana_group(128, 3, &[2])),
        ],
    );
    // Return Groups Only.
    let groups = [(1, 1), (3, 1), (7, 2), (128, 3)].map(|(id, state)| ana_group(id, state, &[]));
    assert_fields(
        &ana(1, &port_groups, &namespaces),
        &[(0, &[0x42]), (8, &[4]), (16, &groups.concat())],
    );
}

#[test]
fn ana_with_every_group_and_namespace_fills_its_length() {
    let namespaces = Vec::from_iter((1..=1024u32).map(|nsid| (nsid, nsid.div_ceil(8))));
    let log = ana(0, &[1], &namespaces);
    assert_eq!(log[8..10], [128, 0]);
    let last = ana_group(128, 3, &Vec::from_iter(1017..=1024));
    assert!(log.ends_with(&last));
}
