// SPDX-License-Identifier: GPL-2.0

//! Passthru: what is let through to a drive, and what is made of the drive's Identify data.

use crate::input::{command, le, Input};
use nvme_proto::{
    capsule::Sqe,
    command::{Command, QueueKind},
    passthru::{
        self, identify,
        length::{self, Format, Length},
        Passthru,
    },
};

/// Nothing formats the drive, replaces its firmware, or touches its queues or its host's memory.
fn check_admin(raw: &[u8; 64], command: Passthru, len: u32) {
    let (opcode, feature) = (raw[0], raw[40]);
    assert!(matches!(opcode, 2 | 6 | 9 | 10 | 0xc0..), "{command:?}");
    let is_private = matches!(feature, 7..=9 | 0x0b | 0x0d | 0x0f | 0x80..=0x83);
    assert!(!matches!(opcode, 9 | 10) || !is_private);
    assert!(opcode != 9 || raw[43] & 0x80 == 0);
    if Command::Passthru(command).data_len().check(len).is_ok() {
        assert!(opcode != 2 || u64::from(len) == 4 * (le(&raw[42..46]) + 1));
        assert!(opcode != 6 || len == 4096);
    }
}

/// A drive never transfers more than a buffer that has passed.
fn check_io(raw: &[u8; 64], len: u32, format: Format) -> bool {
    assert!(!matches!(raw[0], 0x0d | 0x0e | 0x11 | 0x15));
    let Ok(length) = length::check_io(&zerocopy::transmute!(*raw), len, format) else {
        return false;
    };
    let has_blocks = matches!(format.csi, 0 | 2);
    let transferred = match raw[0] {
        1 | 2 | 5 | 0x7d if has_blocks => {
            assert!(!format.has_metadata);
            (le(&raw[48..50]) + 1) << format.block_shift
        }
        9 if has_blocks => 16 * (u64::from(raw[40]) + 1),
        0x19 if has_blocks => (32 + 8 * u64::from(raw[49] & 1)) * (u64::from(raw[48]) + 1),
        0x7a if has_blocks => 4 * (le(&raw[48..52]) + 1),
        _ => return true,
    };
    assert_eq!(length, Length::Checked);
    assert!(transferred <= len.into());
    true
}

fn check_identify(from_drive: &[u8]) {
    let page: [u8; 4096] = Input(from_drive).array();
    let mut data = page;
    identify::namespace(true, &mut data);
    assert_eq!((&data[..26], &data[104..128]), (&page[..26], &[0; 24][..]));
    assert!(data[128..384].chunks(4).all(|format| format[..2] == [0, 0]));
    assert_eq!(data[384..], page[384..]);

    let mut data = page;
    identify::clear_descriptors(&mut data);
    assert!(matches!(data[..4], [0, 0, 0, 0] | [4, 1, 0, 0]));
    assert!(data[5..].iter().all(|&byte| byte == 0));
}

/// The input is a kind of queue, a command, a namespace's format, and data of the drive.
/// Deep: the command would go to the drive.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let queue = input.pick(&[QueueKind::Admin, QueueKind::Io]);
    let raw: [u8; 64] = input.array();
    let format = Format {
        csi: input.u8() % 4,
        block_shift: 9 + input.u8() % 8,
        has_metadata: input.pick(&[false, true]),
        has_standard_vendor_format: input.pick(&[false, true]),
    };
    check_identify(input.0);
    let sqe: Sqe = zerocopy::transmute!(raw);
    let Ok(Command::Passthru(command)) = passthru::decode(&sqe, queue) else {
        return false;
    };
    assert_eq!(raw[1], 0x40);
    let len = le(&raw[32..36]) as u32;
    match queue {
        QueueKind::Io => return check_io(&raw, len, format),
        _ => check_admin(&raw, command, len),
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let descriptors = [&[1, 8, 0, 0][..], &[7; 8], &[4, 1, 0, 0, 2]].concat();
    let seed = |queue: u8, opcode, len, cdw10| {
        let sqe = command(opcode, 1, len, &[cdw10]);
        [&[queue][..], &sqe, &[0; 4], &descriptors].concat()
    };
    let admin = [
        (2, 4, 2),
        (6, 4096, 1),
        (9, 0, 4),
        (10, 8, 0x0e),
        (0xc2, 4, 1),
    ];
    let io = [
        (0, 0),
        (1, 512),
        (2, 512),
        (9, 16),
        (0x19, 32),
        (0x7a, 4),
        (0x81, 8),
    ];
    let admin = admin.map(|(opcode, len, cdw10)| seed(0, opcode, len, cdw10));
    [&admin[..], &io.map(|(opcode, len)| seed(1, opcode, len, 0))].concat()
}
