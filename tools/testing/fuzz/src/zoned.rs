// SPDX-License-Identifier: GPL-2.0

//! The zoned command set: the checks of a command, and reports.

use crate::input::{command, le, Input};
use nvme_proto::{
    command::{nvm::Nvm, Command, QueueKind},
    window::Window,
    zoned::{
        report::{Report, State, Writer, Zone},
        Zoned, Zones,
    },
};

const BLOCK_SHIFT: u8 = 9;
/// The codes of the states, by the number of the filter for each.
const FILTERS: [u8; 7] = [1, 2, 3, 4, 0xe, 0xd, 0xf];

fn check_report(report: Report, raw: &[u8; 64], zones: &Zones, states: &[u8]) {
    let len = 4 * (le(&raw[48..52]) as usize + 1);
    if len > 8192 {
        return;
    }
    let first = le(&raw[40..48]) >> zones.shift;
    let numbered = (0u64..).zip(states).skip(first as usize);
    let all = numbered.map(|(number, state)| (number << zones.shift, FILTERS[*state as usize % 7]));

    let mut data = vec![0; len];
    let mut writer = Writer::<&mut [u8]>::new(report, Window::new(&mut data[..], 0));
    for (start, code) in all.clone() {
        if writer.wanted() == 0 {
            break;
        }
        writer.push(&Zone {
            start,
            capacity: 1,
            write_pointer: start + 1,
            state: State::from_code(code),
            reset_recommended: false,
        });
    }
    writer.finish();

    let filter = usize::from(raw[53])
        .checked_sub(1)
        .map(|index| FILTERS[index]);
    let matching = Vec::from_iter(all.filter(|(_, code)| filter.is_none_or(|f| f == *code)));
    let room = (len / 64).saturating_sub(1);
    let count = match raw[54] & 1 {
        0 => matching.len(),
        _ => matching.len().min(room),
    };
    assert_eq!(le(&data[..4]), count as u64);
    let mut matching = matching.into_iter();
    for entry in data.chunks_exact(64).skip(1) {
        let found = (entry[0] != 0).then(|| (le(&entry[16..24]), entry[1] >> 4));
        assert_eq!(found, matching.next());
    }
}

/// The input is the geometry, a command, and the state of each zone. Deep: the command is valid.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let zones = Zones {
        shift: input.u8() % 20,
        append_limit: 1 + input.u8() % 8,
        max_open: 0,
        max_active: 0,
    };
    let (raw, states): ([u8; 64], _) = (input.array(), input.0);
    let blocks = (states.len() as u64) << zones.shift;
    let Ok(Command::Nvm(nvm)) = Command::decode_zoned(&zerocopy::transmute!(raw), QueueKind::Io)
    else {
        return false;
    };
    if zones
        .check(&nvm, BLOCK_SHIFT, blocks << BLOCK_SHIFT)
        .is_err()
    {
        return false;
    }
    let (slba, count) = (le(&raw[40..48]), le(&raw[48..50]) + 1);
    let starts_zone = slba < blocks && slba % (1 << zones.shift) == 0;
    let fits_zone = || slba < blocks && slba >> zones.shift == (slba + count - 1) >> zones.shift;
    match raw[0] {
        0x01 | 0x08 => assert!(fits_zone()),
        0x7d => assert!(starts_zone && fits_zone() && count <= 8 << zones.append_limit),
        0x79 => assert!((1..=4).contains(&raw[52]) && (starts_zone || raw[53] & 1 == 1)),
        opcode => assert!(!matches!(opcode, 0x09 | 0x19)),
    }
    if let Nvm::Zoned(Zoned::Report(report)) = nvm {
        assert!(slba < blocks);
        check_report(report, &raw, &zones, states);
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |(opcode, cdw12, cdw13)| {
        let sqe = command(opcode, 1, 512, &[16, 0, cdw12, cdw13]);
        [&[4, 0][..], &sqe, &[0, 1, 2, 3, 4, 5, 6, 3, 3]].concat()
    };
    let reports = [(0x7a, 127, 0), (0x7a, 47, 0x1_0400)];
    let others = [(1, 0, 0), (8, 15, 0), (0x7d, 0, 0), (0x79, 0, 0x104)];
    reports.into_iter().chain(others).map(seed).collect()
}
