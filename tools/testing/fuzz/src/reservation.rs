// SPDX-License-Identifier: GPL-2.0

//! Reservations: whatever file is loaded and whatever commands follow, the table stays sound and
//! comes back from its own file unchanged.

use crate::{
    input::{command, counted, le, Input},
    parity,
};
use nvme_proto::{
    capsule::Sqe,
    command::{nvm::Nvm, Command, QueueKind},
    nqn::Nqn,
    reservation::{
        command::{Action, Keys, Reservation},
        file::{Codec, MAX_LEN},
        notice::{Log, LOG_ENTRIES},
        report,
        table::{Slots, Table},
        Registrant, Rights,
    },
};
use std::{collections::BTreeSet, sync::LazyLock};

type Owned = Table<Vec<Registrant>>;

fn codec() -> Codec<'static> {
    static NAME: LazyLock<Nqn> = LazyLock::new(|| Nqn::new(b"subsystem").unwrap());
    Codec {
        subnqn: &NAME,
        nsid: 1,
        crc32c: parity,
    }
}

fn draft(table: &Table<impl Slots>) -> Owned {
    let allocate = |len| Ok::<_, ()>(vec![Registrant::default(); len]);
    table.draft(allocate).unwrap()
}

fn save(table: &Owned) -> Vec<u8> {
    let mut file = Vec::new();
    let write = |piece: &[u8]| std::io::Write::write_all(&mut file, piece);
    codec().encode(table, write).unwrap();
    file
}

fn load(file: &[u8]) -> Option<Owned> {
    Some(draft(&codec().decode(&mut file.to_vec()).ok()?))
}

fn check_sound(table: &Owned) {
    let hosts: BTreeSet<_> = table.registrants().iter().map(|r| r.host).collect();
    assert_eq!(hosts.len(), table.registrants().len());
    let holders = report::entries(table).filter(|e| e.rcsts == 1).count();
    let rtype = report::header(table).rtype;
    match rtype {
        0 => assert_eq!(holders, 0),
        1..=4 => assert_eq!(holders, 1),
        _ => assert!(holders == hosts.len() && holders > 0),
    }
    for host in (0..4).map(|byte| [byte; 16]) {
        let admitted = table.is_holder(&host) || (rtype > 2 && hosts.contains(&host));
        let rights = match rtype {
            1 | 3 | 5 if !admitted => Rights::Read,
            2 | 4 | 6 if !admitted => Rights::None,
            _ => Rights::Write,
        };
        assert_eq!(table.rights(&host), rights);
    }
    let file = save(table);
    assert!(file.len() <= MAX_LEN);
    let loaded = load(&file).expect("our own file is refused");
    let empty = Owned::default();
    assert_eq!(&loaded, if table.persistent { table } else { &empty });
}

/// Runs the command in `step`: a host, an opcode, dword 10 and two keys.
fn apply(table: &mut Owned, log: &mut Log, step: [u8; 8]) {
    let (host, opcode) = ([step[0]; 16], [0x0d, 0x11, 0x15][usize::from(step[1]) % 3]);
    let sqe: Sqe = zerocopy::transmute!(command(opcode, 1, 16, &[le(&step[2..6]) as u32]));
    let decoded = Command::decode(&sqe, QueueKind::Io);
    let Ok(Command::Nvm(Nvm::Reservation(Reservation::Change(action)))) = decoded else {
        return log.remove_first();
    };
    let keys = Keys {
        current: u64::from(step[6]).into(),
        other: u64::from(step[7]).into(),
    };
    let mut new = draft(table);
    let Ok(notices) = new.apply(&host, action, &keys) else {
        return assert_eq!(&new, table, "a refused command changed the table");
    };
    let registers = matches!(action, Action::Register { .. });
    assert!(registers || table.key_of(&host) == Some(keys.current.get()));
    let evicts = matches!(action, Action::Preempt { .. } | Action::Clear);
    let generations = new.generation().wrapping_sub(table.generation());
    assert_eq!(generations, (registers || evicts).into());
    for other in table.registrants().iter().filter(|r| r.host != host) {
        let notice = notices.to(&other.host, table, &new);
        match new.key_of(&other.host) {
            Some(key) => assert_eq!(key, other.key.get()),
            None => assert!(evicts && notice.is_some()),
        }
        notice.inspect(|notice| log.push(*notice, 1));
    }
    let waiting = log.first().map_or(0, |entry| entry.available);
    assert!(usize::from(waiting) < LOG_ENTRIES);
    check_sound(&new);
    *table = new;
}

/// The input is a file and commands. Deep: the file held a reservation.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let file = input.counted();
    let mut table = load(file).unwrap_or_default();
    let deep = table.kind().is_some();
    check_sound(&table);
    if deep {
        assert!(load(&file[..file.len() - 1]).is_none());
        assert_eq!(
            save(&table)[296..][..file.len() - 300],
            file[296..file.len() - 4]
        );
    }
    let mut log = Log::default();
    while !input.is_empty() {
        apply(&mut table, &mut log, input.array());
    }
    deep
}

/// For each type of reservation a file with three registrants, and commands that undo it.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |rtype: u8| {
        let (mut table, mut log) = (Owned::default(), Log::default());
        for host in 1..4 {
            apply(&mut table, &mut log, [host, 0, 0, 0, 0, 0xc0, 0, host]);
        }
        apply(&mut table, &mut log, [1, 1, 0, rtype, 0, 0, 1, 0]);
        let replace = [3, 0, 2, 0, 0, 0, 3, 9];
        let preempt = [2, 1, 1, rtype, 0, 0, 2, 1];
        let release = [2, 2, 0, rtype, 0, 0, 2, 0];
        let clear = [2, 2, 1, 0, 0, 0, 2, 0];
        let commands = [replace, preempt, release, clear].concat();
        [counted(&save(&table)), commands].concat()
    };
    (1..=6).map(seed).collect()
}
