// SPDX-License-Identifier: GPL-2.0

//! The protocol between servers, on a model of the lock manager.

mod manager;
mod server;
mod simulation;

use fastrand::Rng;
use nvme_proto::{
    cluster::{
        description::{Description, Mismatch},
        lock::Resource,
        replica::{Change, Standing},
        stripes::Access,
        Node, Nodes, MAX_REGISTRANTS,
    },
    nqn::Nqn,
    reservation::{
        command::{Action, Keys, Registration},
        HostId, Kind,
    },
};
use server::copy;
use simulation::Simulation;

fn command(host: u8, action: Action, other: u8) -> (HostId, Change) {
    let (current, other) = (u64::from(host).into(), u64::from(other).into());
    ([host; 16], Change::Command(action, Keys { current, other }))
}

fn register(host: u8, persist: Option<bool>) -> (HostId, Change) {
    let action = Action::Register {
        how: Registration::Add,
        ignore_key: false,
        persist,
    };
    command(host, action, host)
}

fn random_change(rng: &mut Rng, has_files: bool) -> (HostId, Change) {
    let (host, kind) = (rng.u8(1..=4), Kind::from_code(rng.u8(1..=6)).unwrap());
    let abort = rng.bool();
    match rng.u8(..20) {
        0..=7 => register(host, has_files.then_some(true)),
        8..=10 => command(host, Action::Acquire(kind), 0),
        11..=14 => command(host, Action::Preempt { kind, abort }, rng.u8(..=4)),
        15 => command(host, Action::Release(Some(kind)), 0),
        16 => command(host, Action::Clear, 0),
        17 => ([host; 16], Change::Expel),
        18 => ([host; 16], Change::NoticeMask(rng.u32(..16))),
        _ => ([host; 16], Change::Persist(has_files && rng.bool())),
    }
}

fn random_write(rng: &mut Rng) -> Access {
    let start = rng.u64(..3 << 20);
    let len = [4096, 4096, 4096, 2 << 20][rng.usize(..4)];
    Access::to(&(start..start + len), rng.u8(..3) == 0)
}

/// Returns how many changes were completed, and how many servers crashed.
fn run_seed(seed: u64) -> (usize, usize) {
    let (servers, has_files) = (2 + seed as usize % 4, seed % 5 != 0);
    let mut sim = Simulation::new(seed, servers, has_files);
    // A server that has never been a member knows of no other, and would start by itself.
    (0..servers).for_each(|node| sim.start(node));
    sim.settle();
    sim.world().mishaps = [0, 4, 30][seed as usize % 3];
    let (mut rng, mut crashes) = (sim.rng.fork(), 0);
    for _ in 0..6000 {
        let node = rng.usize(..servers);
        let is_running = sim.world().machines[node].is_running();
        match rng.u16(..1000) {
            0..=2 if is_running => {
                sim.world().crash(node);
                crashes += 1;
            }
            3 if is_running => sim.memory(node).is_leaving = true,
            4..=60 => sim.fence(),
            61..=80 if sim.is_stopped(node) => sim.start(node),
            81..=90 => sim.memory(node).may_retry = true,
            91..=110 if sim.memory(node).is_member() => {
                let change = random_change(&mut rng, has_files);
                sim.memory(node).changes.push_back(change);
            }
            111..=130 if is_running => sim.memory(node).write(random_write(&mut rng), false),
            131..=200 if is_running => drop(sim.memory(node).writes.pop()),
            201..=600 => drop(sim.deliver()),
            _ => sim.poll(node),
        }
    }
    sim.world().mishaps = 0;
    sim.settle();
    for node in 0..servers {
        if sim.is_stopped(node) {
            sim.start(node);
        }
    }
    sim.settle();
    for node in 0..servers {
        let first = copy(&sim.memory(0).table);
        let memory = sim.memory(node);
        assert_eq!(memory.standing, Some(Standing::Member));
        assert_eq!(memory.table, first);
        assert_eq!(memory.table.lineage.members, Nodes((1 << servers) - 1));
        assert!(memory.changes.is_empty() && memory.waiting.is_empty() && memory.batch.is_empty());
    }
    (0..servers).for_each(|node| sim.memory(node).is_leaving = true);
    sim.settle();
    assert!(sim.manager.borrow().is_empty());
    let completed = sim.world().outcomes.len();
    (completed, crashes)
}

/// `RNVMET_SEEDS` sets another number of runs.
#[test]
fn servers_that_crash_and_rejoin_keep_a_single_table() {
    let seeds = std::env::var("RNVMET_SEEDS").map_or(300, |count| count.parse().unwrap());
    let (mut changes, mut crashes) = (0, 0);
    for seed in 0..seeds {
        let counts = std::panic::catch_unwind(|| run_seed(seed));
        let counts = counts.unwrap_or_else(|_| panic!("seed {seed}"));
        (changes, crashes) = (changes + counts.0, crashes + counts.1);
    }
    println!("{changes} changes, {crashes} crashes");
    assert!(changes > 5 * seeds as usize && crashes > 5 * seeds as usize);
}

fn pair() -> Simulation {
    let mut sim = Simulation::new(1, 2, true);
    (0..2).for_each(|node| sim.start(node));
    sim.settle();
    sim
}

fn ask(sim: &mut Simulation, node: usize, change: (HostId, Change)) {
    sim.memory(node).changes.push_back(change);
    sim.settle();
}

fn crash(sim: &mut Simulation, node: usize) {
    sim.world().crash(node);
    sim.settle();
}

fn standing_after_start(sim: &mut Simulation, node: usize) -> Standing {
    sim.start(node);
    sim.settle();
    let standing = sim.memory(node).standing;
    standing.unwrap()
}

fn node(id: u32) -> Node {
    Node::new(id).unwrap()
}

#[test]
fn an_old_file_waits_for_the_server_that_went_on() {
    let mut sim = pair();
    ask(&mut sim, 0, register(1, Some(true)));
    crash(&mut sim, 0);
    ask(&mut sim, 1, register(2, None));
    crash(&mut sim, 1);
    assert_eq!(standing_after_start(&mut sim, 0), Standing::Awaits(node(2)));
    assert_eq!(standing_after_start(&mut sim, 1), Standing::Member);
    assert!(sim.memory(0).is_member());
    assert_eq!(sim.memory(0).table.registrants().len(), 2);
}

#[test]
fn the_last_to_stop_starts_alone() {
    let mut sim = pair();
    for node in 0..2 {
        sim.memory(node).is_leaving = true;
        sim.settle();
    }
    assert_eq!(standing_after_start(&mut sim, 1), Standing::Member);
}

#[test]
fn a_lost_file_needs_the_administrator_and_never_wins() {
    let mut sim = pair();
    ask(&mut sim, 0, register(1, Some(true)));
    (0..2).for_each(|node| sim.world().crash(node));
    sim.settle();
    sim.world().machines[1].file = Default::default();
    assert_eq!(standing_after_start(&mut sim, 0), Standing::Awaits(node(2)));
    assert_eq!(standing_after_start(&mut sim, 1), Standing::Awaits(node(1)));
    sim.memory(1).is_forced = true;
    sim.settle();
    assert_eq!(sim.world().members().count(), 0);
    sim.memory(0).is_forced = true;
    sim.settle();
    assert_eq!(sim.memory(1).table.registrants().len(), 1);
}

#[test]
fn a_single_servers_file_is_taken_over_whichever_starts_first() {
    for first in 0..2 {
        let mut sim = Simulation::new(1, 2, true);
        let mut table = copy(&server::Table::default());
        let (host, Change::Command(action, keys)) = register(1, Some(true)) else {
            unreachable!()
        };
        table.apply(&host, action, &keys).unwrap();
        sim.world().possible.push(copy(&table));
        sim.world().machines[0].file = copy(&table);
        for node in [first, 1 - first] {
            assert_eq!(standing_after_start(&mut sim, node), Standing::Member);
        }
        assert!(sim.world().members().all(|member| member.table == table));
    }
}

#[test]
fn each_mistake_is_refused_and_names_the_other_server() {
    type Mistake = (Mismatch, fn(&mut Description));
    let mistakes: [Mistake; 10] = [
        (Mismatch::ControllerIds, |d| d.cntlid_min = 10.into()),
        (Mismatch::Subsystem, |d| d.serial[0] = 1),
        (Mismatch::Subsystem, |d| d.model[0] = 1),
        (Mismatch::Namespace, |d| d.uuid[0] = 1),
        (Mismatch::Namespace, |d| d.nguid[0] = 1),
        (Mismatch::Namespace, |d| d.eui64[0] = 1),
        (Mismatch::BlockSize, |d| d.block_shift = 12),
        (Mismatch::Protection, |d| d.protection = 1),
        (Mismatch::Reservations, |d| d.rescap = 0xfe),
        (Mismatch::Size, |d| d.size = 999.into()),
    ];
    for (mismatch, mistake) in mistakes {
        let mut sim = Simulation::new(1, 2, true);
        standing_after_start(&mut sim, 0);
        mistake(&mut sim.world().machines[1].description);
        let refused = Standing::Refused(mismatch, node(1));
        assert_eq!(standing_after_start(&mut sim, 1), refused);
        assert_eq!(sim.memory(0).table.lineage.members, Nodes(1));
    }
}

#[test]
fn a_server_does_not_join_one_of_another_version() {
    let mut sim = Simulation::new(1, 2, true);
    standing_after_start(&mut sim, 0);
    (sim.manager.borrow_mut()).forge(Resource::Record(1), |value| value[0] += 1);
    let refused = Standing::Refused(Mismatch::Version, node(1));
    assert_eq!(standing_after_start(&mut sim, 1), refused);
}

#[test]
fn hosts_see_a_new_size_once_every_disk_has_it() {
    let mut sim = pair();
    for (sizes, seen) in [
        ([2000, 1000], 1000),
        ([3000, 3000], 3000),
        ([500, 3000], 500),
    ] {
        for (machine, size) in sim.world().machines.iter_mut().zip(sizes) {
            machine.description.size = size.into();
        }
        sim.memory(0).doubt = true;
        sim.settle();
        assert!(sim.world().members().all(|member| member.size == seen));
    }
}

#[test]
fn a_change_waits_for_the_writes_of_another_server() {
    let mut sim = pair();
    ask(&mut sim, 0, register(1, None));
    sim.memory(1).write(Access::to(&(0..512), false), false);
    sim.run(false);
    let acquire = command(1, Action::Acquire(Kind::WriteExclusive), 0);
    sim.memory(0).changes.push_back(acquire);
    sim.run(false);
    assert_eq!(sim.world().outcomes.len(), 1);
    sim.run(true);
    assert_eq!(sim.world().outcomes, [Ok(()), Ok(())]);
}

#[test]
fn no_more_register_than_a_value_holds() {
    let mut sim = pair();
    for host in 1..=MAX_REGISTRANTS as u8 {
        ask(&mut sim, usize::from(host % 2), register(host, Some(true)));
    }
    let full = copy(&sim.memory(0).table);
    assert_eq!(full.registrants().len(), MAX_REGISTRANTS);
    ask(&mut sim, 0, register(200, None));
    assert!(sim.world().outcomes.last().unwrap().is_err());
    assert!(sim.world().members().all(|member| member.table == full));
}

#[test]
fn locks_stay_cached_until_another_server_wants_them() {
    let mut sim = pair();
    let mut steps_for = |node: usize, access: Access| {
        let before = sim.manager.borrow().steps;
        sim.memory(node).write(access, false);
        sim.run(true);
        let after = sim.manager.borrow().steps;
        after - before
    };
    let (everything, lock) = (0..u64::MAX, Access::to(&(0..512), true));
    let elsewhere = Access::to(&(1 << 20..2 << 20), false);
    for node in 0..2 {
        assert_eq!(steps_for(node, Access::to(&everything, false)), 128);
    }
    assert_eq!(steps_for(0, Access::to(&everything, false)), 0);
    assert_eq!(steps_for(0, lock), 3);
    assert_eq!(steps_for(0, lock), 0);
    assert_eq!(steps_for(1, elsewhere), 0);
    assert_eq!(steps_for(1, lock), 2);
}

#[test]
fn stripes_wrap_around() {
    let of = |start: u64, end: u64| Access::to(&(start..end), false).write;
    assert_eq!(of(0, 1 << 20), 1);
    assert_eq!(of((1 << 20) - 512, (1 << 20) + 512), 0b11);
    assert_eq!(of(127 << 20, 129 << 20), (1 << 63) | 1);
    assert_eq!(of(5 << 20, 68 << 20), !(1 << 4));
    assert_eq!(of(5 << 20, u64::MAX), u64::MAX);
}

/// Servers of every version have to meet at the same locks.
#[test]
fn the_names_of_locks_stay() {
    let name = Resource::Stripe(63).name(&Nqn::new(b"a").unwrap(), u32::MAX);
    let expected = b"d228cb696f1a8caf78912b704e4a8964.4294967295.stripe.63";
    assert_eq!(name.as_bytes(), expected);
}
