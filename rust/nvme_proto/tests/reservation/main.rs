// SPDX-License-Identifier: GPL-2.0

//! The rules of reservations, as examples and as properties of seeded random histories.

mod anonymous;
mod file;

use fastrand::Rng;
use nvme_proto::{
    reservation::{
        command::{Action, Keys, Registration},
        notice::{self, Notice},
        report, table, HostId, Kind, Registrant, Rights, MAX_REGISTRANTS,
    },
    status::{Error, Status},
};

type Table = table::Table<Vec<Registrant>>;

const HOSTS: [HostId; 4] = [[1; 16], [2; 16], [3; 16], [4; 16]];

fn draft(table: &table::Table<impl table::Slots>) -> Table {
    let slots = |count| Ok::<_, ()>(vec![Registrant::default(); count]);
    table.draft(slots).unwrap()
}

fn register(how: Registration) -> Action {
    Action::Register {
        how,
        ignore_key: false,
        persist: None,
    }
}

/// One command, with what came of it.
struct Step {
    old: Table,
    new: Table,
    host: HostId,
    action: Action,
    keys: [u64; 2],
    result: Result<notice::Notices, Error>,
}

impl Step {
    fn new(old: &Table, host: HostId, action: Action, keys: [u64; 2]) -> Self {
        let mut new = draft(old);
        let [current, other] = keys.map(Into::into);
        let result = new.apply(&host, action, &Keys { current, other });
        let old = draft(old);
        Self {
            old,
            new,
            host,
            action,
            keys,
            result,
        }
    }

    fn status(&self) -> Status {
        self.result
            .map_or_else(|error| error.status, |_| Status::SUCCESS)
    }

    fn notice(&self, host: &HostId) -> Option<Notice> {
        self.result.unwrap().to(host, &self.old, &self.new)
    }
}

/// Few hosts and fewer keys, so that commands often collide.
fn history(seed: u64, len: usize) -> impl Iterator<Item = Step> {
    history_of(HOSTS, seed, len)
}

fn history_of(hosts: [HostId; 4], seed: u64, len: usize) -> impl Iterator<Item = Step> {
    let (mut rng, mut table) = (Rng::with_seed(seed), Table::default());
    (0..len).map(move |_| {
        let host = rng.choice(hosts).unwrap();
        let kind = Kind::from_code(rng.u8(1..=6)).unwrap();
        let hows = [
            Registration::Add,
            Registration::Remove,
            Registration::Replace,
        ];
        let action = match rng.u8(..24) {
            0..=5 => register(Registration::Add),
            6..=11 => Action::Register {
                how: rng.choice(hows).unwrap(),
                ignore_key: rng.bool(),
                persist: rng.choice([None, Some(true), Some(false)]).unwrap(),
            },
            12..=15 => Action::Acquire(kind),
            16..=19 => Action::Preempt {
                kind,
                abort: rng.bool(),
            },
            20 => Action::Release(Some(kind)),
            21 | 22 => Action::Release(table.kind()),
            _ => Action::Clear,
        };
        let own_key = table.key_of(&host).filter(|_| rng.u8(..5) != 0);
        let keys = [own_key.unwrap_or(rng.u64(..4)), rng.u64(..4)];
        let step = Step::new(&table, host, action, keys);
        table = draft(&step.new);
        step
    })
}

fn steps() -> impl Iterator<Item = Step> {
    (0..20).flat_map(|seed| history(seed, 2000))
}

#[test]
fn a_reservation_has_its_holders_and_no_host_is_registered_twice() {
    for Step { new, .. } in steps() {
        let registered = HOSTS.iter().filter(|h| new.key_of(h).is_some()).count();
        assert_eq!(new.registrants().len(), registered);
        let holders = report::entries(&new).filter(|e| e.rcsts == 1).count();
        match report::header(&new).rtype {
            0 => assert_eq!(holders, 0),
            1..=4 => assert_eq!(holders, 1),
            _ => assert!(holders == registered && holders > 0),
        }
    }
}

#[test]
fn rights_follow_the_type() {
    use Rights::{None, Read, Write};
    // For a registrant that is not the one holder, and for any other host.
    let by_type = [
        (Write, Write),
        (Read, Read),
        (None, None),
        (Write, Read),
        (Write, None),
        (Write, Read),
        (Write, None),
    ];
    for Step { new, .. } in steps() {
        let (registrant, stranger) = by_type[usize::from(report::header(&new).rtype)];
        for host in &HOSTS {
            let other = new.key_of(host).map_or(stranger, |_| registrant);
            assert_eq!(
                new.rights(host),
                if new.is_holder(host) { Write } else { other }
            );
        }
    }
}

#[test]
fn only_success_changes_anything_and_the_generation_counts_it() {
    for step in steps() {
        if step.result.is_err() {
            assert_eq!(step.new, step.old);
        } else if matches!(step.action, Action::Acquire(_) | Action::Release(_)) {
            assert_eq!(step.new.generation(), step.old.generation());
            assert_eq!(step.new.registrants(), step.old.registrants());
        } else {
            assert_eq!(step.new.generation(), step.old.generation() + 1);
        }
    }
}

#[test]
fn without_its_key_a_host_can_only_register() {
    for step in steps().filter(|step| !matches!(step.action, Action::Register { .. })) {
        if step.old.key_of(&step.host) != Some(step.keys[0]) {
            assert_eq!(step.status(), Status::RESERVATION_CONFLICT);
        }
    }
}

#[test]
fn another_host_loses_its_key_only_to_clear_or_preempt_and_is_told() {
    let mut losses = 0;
    for step in steps().filter(|step| step.result.is_ok()) {
        for host in HOSTS.iter().filter(|host| **host != step.host) {
            let (key, victim) = (step.old.key_of(host), step.keys[1]);
            let all = victim == 0 && report::header(&step.old).rtype >= 5;
            let loss = key.and(match step.action {
                Action::Clear => Some(Notice::ReservationPreempted),
                Action::Preempt { .. } if all || key == Some(victim) => {
                    Some(Notice::RegistrationPreempted)
                }
                _ => None,
            });
            assert_eq!(step.new.key_of(host), key.filter(|_| loss.is_none()));
            let told = step.notice(host);
            assert_eq!(told.filter(|n| *n != Notice::ReservationReleased), loss);
            losses += usize::from(loss.is_some());
        }
    }
    assert!(losses > 1000);
}

#[test]
fn remaining_registrants_hear_when_a_shared_reservation_ends_or_any_changes_its_type() {
    for step in steps().filter(|step| step.result.is_ok()) {
        let [old, new] = [&step.old, &step.new].map(|table| report::header(table).rtype);
        let released = if new == 0 {
            old >= 3
        } else {
            old != 0 && old != new
        };
        for host in HOSTS.iter().filter(|host| **host != step.host) {
            if step.new.key_of(host).is_some() {
                assert_eq!(
                    step.notice(host),
                    released.then_some(Notice::ReservationReleased)
                );
            }
        }
    }
}

#[test]
fn acquire_never_takes_a_reservation_away_and_preempting_its_key_does() {
    for step in steps().filter(|step| step.old.key_of(&step.host) == Some(step.keys[0])) {
        let (old, host) = (&step.old, &step.host);
        let holder = old.registrants().iter().find(|r| old.is_holder(&r.host));
        let key = holder.map(|r| {
            if report::header(old).rtype < 5 {
                r.key.get()
            } else {
                0
            }
        });
        let taken = match step.action {
            Action::Acquire(kind) => {
                let free = old.kind().is_none_or(|k| k == kind && old.is_holder(host));
                assert_eq!(step.result.is_ok(), free);
                free.then_some(kind)
            }
            Action::Preempt { kind, .. } => (key == Some(step.keys[1])).then_some(kind),
            _ => None,
        };
        if taken.is_some() {
            assert!(step.new.kind() == taken && step.new.is_holder(host));
        } else if step.new.kind().is_some() {
            assert_eq!(step.new.kind(), old.kind());
            assert!(!step.new.is_holder(host) || old.is_holder(host));
        }
    }
}

#[test]
fn release_ends_only_the_hosts_own_reservation_of_that_type() {
    for step in steps().filter(|step| step.old.key_of(&step.host) == Some(step.keys[0])) {
        if let Action::Release(kind) = step.action {
            let expected = match (step.old.is_holder(&step.host), step.old.kind()) {
                (false, held) => (Status::SUCCESS, held),
                (true, held) if held == kind => (Status::SUCCESS, None),
                (true, held) => (Status::INVALID_FIELD, held),
            };
            assert_eq!((step.status(), step.new.kind()), expected);
        }
    }
}

fn full_table() -> Table {
    (1..=MAX_REGISTRANTS as u128).fold(Table::default(), |table, number| {
        Step::new(
            &table,
            number.to_le_bytes(),
            register(Registration::Add),
            [0, 1],
        )
        .new
    })
}

#[test]
fn a_full_table_takes_new_keys_but_no_new_host() {
    let table = full_table();
    assert_eq!(table.registrants().len(), MAX_REGISTRANTS);
    let step = Step::new(&table, HOSTS[0], register(Registration::Add), [0, 1]);
    assert_eq!((step.status(), &step.new), (Status::INTERNAL_ERROR, &table));
    let known = 7u128.to_le_bytes();
    let step = Step::new(&table, known, register(Registration::Replace), [1, 2]);
    assert_eq!(step.new.key_of(&known), Some(2));
}

#[test]
fn the_log_keeps_the_oldest_notices_and_counts_the_lost() {
    let mut log = notice::Log::default();
    (1..=40).for_each(|nsid| log.push(Notice::ReservationReleased, nsid));
    for nsid in 1..=32 {
        let entry = log.first().unwrap();
        let count = if nsid == 32 { 40 } else { nsid.into() };
        assert_eq!((entry.count.get(), entry.nsid.get()), (count, nsid));
        assert_eq!((entry.kind, u32::from(entry.available)), (2, 32 - nsid));
        log.remove_first();
    }
    assert!(log.first().is_none());
}
