// SPDX-License-Identifier: GPL-2.0

//! The choice of controller identifiers (NVMe-oF §3.3, §4.2).

use fastrand::Rng;
use nvme_proto::{
    connect::{HostIdentity, Parameter},
    controller_id::ControllerIds,
    nqn::Nqn,
    status::{Error, Status},
};
use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
};

const ANY_DYNAMIC: u16 = 0xffff;
const ANY_STATIC: u16 = 0xfffe;

/// The name and the identifier of a host.
type Host = (&'static str, u8);
const ALICE: Host = ("alice", 1);
const BOB: Host = ("bob", 2);

#[derive(Default)]
struct Subsystem {
    ids: ControllerIds,
    present: BTreeSet<u16>,
    allocations: Option<BTreeMap<u16, HostIdentity>>,
}

impl Subsystem {
    fn dynamic(min: u16, max: u16) -> Self {
        let mut subsystem = Self::default();
        (subsystem.ids.min, subsystem.ids.max) = (min, max);
        subsystem
    }

    fn with_static_model(min: u16, max: u16) -> Self {
        Self {
            allocations: Some(BTreeMap::new()),
            ..Self::dynamic(min, max)
        }
    }

    fn connect(&mut self, (name, id): Host, requested: u16) -> Result<u16, Error> {
        let host = HostIdentity {
            nqn: Nqn::new(name.as_bytes()).unwrap(),
            id: [id; 16],
        };
        let in_use = |id| self.present.contains(&id);
        let id = if let Some(allocations) = &mut self.allocations {
            let all = allocations.iter().map(|(id, host)| (*id, host));
            let owner = |id| allocations.get(&id);
            let id = self
                .ids
                .choose_static(requested, &host, in_use, all, owner)?;
            assert_eq!(*allocations.entry(id).or_insert(host), host);
            id
        } else {
            self.ids.choose_dynamic(requested, in_use)?
        };
        assert!(self.present.insert(id), "{id} was given out twice");
        Ok(id)
    }

    fn disconnect(&mut self, id: u16) {
        assert!(self.present.remove(&id));
        self.ids.release(id);
    }
}

fn busy() -> Result<u16, Error> {
    Err(Status::CONTROLLER_BUSY.into())
}

fn invalid() -> Result<u16, Error> {
    Err(Parameter::Cntlid.into())
}

#[test]
fn the_dynamic_model_takes_only_ffff() {
    let mut subsystem = Subsystem::default();
    assert_eq!(subsystem.connect(ALICE, ANY_DYNAMIC), Ok(1));
    for requested in [0, 1, 2, 0xfff0, ANY_STATIC] {
        assert_eq!(subsystem.connect(ALICE, requested), invalid());
    }
}

#[test]
fn the_lowest_free_identifier_is_next_while_the_range_changes() {
    let (mut rng, mut subsystem) = (Rng::with_seed(1), Subsystem::dynamic(1, 12));
    for _ in 0..10_000 {
        match (rng.u8(..10), rng.u16(1..=12)) {
            (0, id) => subsystem.ids.min = id.min(subsystem.ids.max),
            (1, id) => subsystem.ids.max = id.max(subsystem.ids.min),
            (2..7, id) if subsystem.present.contains(&id) => subsystem.disconnect(id),
            _ => {
                let mut range = subsystem.ids.min..=subsystem.ids.max;
                let lowest = range.find(|id| !subsystem.present.contains(id));
                assert_eq!(
                    subsystem.connect(ALICE, ANY_DYNAMIC),
                    lowest.map_or(busy(), Ok)
                );
            }
        }
    }
}

#[test]
fn all_identifiers_are_given_out_without_a_search_and_then_none() {
    let (mut ids, lookups) = (ControllerIds::default(), Cell::new(0));
    for next in 1..=0xffef {
        let in_use = |id| {
            lookups.set(lookups.get() + 1);
            id < next
        };
        assert_eq!(ids.choose_dynamic(ANY_DYNAMIC, in_use), Ok(next));
        assert!(lookups.take() <= 2);
    }
    assert_eq!(ids.choose_dynamic(ANY_DYNAMIC, |id| id <= 0xffef), busy());
    ids.release(700);
    assert_eq!(ids.choose_dynamic(ANY_DYNAMIC, |id| id != 700), Ok(700));
}

#[test]
fn reserved_identifiers_are_never_given_out() {
    for (mut subsystem, any) in [
        (Subsystem::dynamic(0xffef, 0xffff), ANY_DYNAMIC),
        (Subsystem::with_static_model(0xffef, 0xffff), ANY_STATIC),
    ] {
        assert_eq!(subsystem.connect(ALICE, any), Ok(0xffef));
        assert_eq!(subsystem.connect(ALICE, any), busy());
        assert_eq!(subsystem.connect(ALICE, 0xfff0), invalid());
        subsystem.ids.min = 0xffff;
        assert_eq!(subsystem.connect(ALICE, any), busy());
    }
}

#[test]
fn the_static_model_takes_an_identifier_of_its_range_once() {
    let mut subsystem = Subsystem::with_static_model(10, 12);
    for requested in [ANY_DYNAMIC, 0xfff0, 0, 9, 13] {
        assert_eq!(subsystem.connect(ALICE, requested), invalid());
    }
    assert_eq!(subsystem.connect(ALICE, 11), Ok(11));
    assert_eq!(subsystem.connect(ALICE, 11), busy());
    subsystem.disconnect(11);
    assert_eq!(subsystem.connect(ALICE, 11), Ok(11));
    assert_eq!(subsystem.connect(ALICE, ANY_STATIC), Ok(10));
    assert_eq!(subsystem.connect(ALICE, ANY_STATIC), Ok(12));
    assert_eq!(subsystem.connect(ALICE, ANY_STATIC), busy());
}

#[test]
fn a_static_controller_belongs_to_its_host_between_associations() {
    let mut subsystem = Subsystem::with_static_model(10, 11);
    let not_yours = Err(Status::CONNECT_INVALID_HOST.into());
    assert_eq!(subsystem.connect(ALICE, 10), Ok(10));
    assert_eq!(subsystem.connect(BOB, 10), not_yours);
    subsystem.disconnect(10);
    for other in [BOB, (ALICE.0, BOB.1), (BOB.0, ALICE.1)] {
        assert_eq!(subsystem.connect(other, 10), not_yours);
    }
    assert_eq!(subsystem.connect(BOB, ANY_STATIC), Ok(11));
    assert_eq!(subsystem.connect(BOB, ANY_STATIC), busy());
    assert_eq!(subsystem.connect(ALICE, ANY_STATIC), Ok(10));
}

#[test]
fn a_host_gets_its_own_controller_back_if_the_range_still_has_it() {
    let mut subsystem = Subsystem::with_static_model(10, 12);
    assert_eq!(subsystem.connect(ALICE, 12), Ok(12));
    subsystem.disconnect(12);
    assert_eq!(subsystem.connect(ALICE, ANY_STATIC), Ok(12));
    subsystem.disconnect(12);
    subsystem.ids.max = 11;
    assert_eq!(subsystem.connect(ALICE, 12), invalid());
    assert_eq!(subsystem.connect(ALICE, ANY_STATIC), Ok(10));
}

#[test]
fn a_dynamic_controller_that_still_drains_keeps_its_identifier() {
    let mut subsystem = Subsystem::dynamic(2, 3);
    assert_eq!(subsystem.connect(BOB, ANY_DYNAMIC), Ok(2));
    (subsystem.ids.min, subsystem.allocations) = (1, Some(BTreeMap::new()));
    assert_eq!(subsystem.connect(ALICE, 1), Ok(1));
    subsystem.disconnect(1);
    assert_eq!(subsystem.connect(BOB, 2), busy());
    assert_eq!(subsystem.connect(BOB, ANY_STATIC), Ok(3));
}
