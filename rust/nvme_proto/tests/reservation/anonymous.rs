// SPDX-License-Identifier: GPL-2.0

//! Hosts whose identifier is zero.

use super::{draft, file, history_of, register, Step, Table, HOSTS};
use nvme_proto::reservation::{
    anonymous::{is_stand_in, resolve},
    command::Registration,
    report, HostId,
};

fn stand_in(serial: u64) -> HostId {
    resolve(&[0; 16], || serial)
}

fn tables() -> impl Iterator<Item = Table> {
    let hosts = [stand_in(0), HOSTS[0], stand_in(1), HOSTS[1]];
    history_of(hosts, 0, 5000).map(|step| step.new)
}

#[test]
fn no_host_can_pass_for_an_anonymous_one() {
    assert_ne!(stand_in(0), stand_in(1));
    assert_eq!(resolve(&stand_in(0), || 1), stand_in(1));
    for named in [HOSTS[0], 1u128.to_be_bytes(), 1u128.to_le_bytes()] {
        assert_eq!(resolve(&named, || unreachable!()), named);
    }
}

#[test]
fn the_report_shows_zeroes() {
    for table in tables() {
        for (entry, registrant) in report::entries(&table).zip(table.registrants()) {
            let named = HOSTS.contains(&registrant.host).then_some(registrant.host);
            assert_eq!(entry.hostid, named.unwrap_or_default());
        }
    }
}

#[test]
fn departing_is_as_unregistering() {
    let (host, mut releases) = (stand_in(0), 0);
    for table in tables() {
        let mut left = draft(&table);
        let notice = left.forget(|other| *other == host);
        let keys = [table.key_of(&host).unwrap_or(0), 0];
        let step = Step::new(&table, host, register(Registration::Remove), keys);
        assert_eq!(left, step.new);
        if let Some(other) = left.registrants().first() {
            let told = step.result.ok().and_then(|_| step.notice(&other.host));
            assert_eq!(notice, told);
            releases += usize::from(told.is_some());
        }
    }
    assert!(releases > 10);
}

#[test]
fn the_file_has_what_is_left_when_they_have_gone() {
    for mut table in tables().filter(|table| table.persistent) {
        let saved = file::decode(&file::encode(&table));
        table.forget(is_stand_in);
        assert_eq!(saved, Ok(table));
    }
}
