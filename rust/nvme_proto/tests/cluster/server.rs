// SPDX-License-Identifier: GPL-2.0

//! A server as the protocol sees it, and the single table against which all are checked.

use super::manager::Life;
use fastrand::Rng;
use nvme_proto::{
    cluster::{
        description::Description,
        replica::{self, Change, Standing},
        stripes::{Access, Writers},
        value::Update,
        Nodes, MAX_REGISTRANTS,
    },
    nqn::Nqn,
    reservation::{file::Codec, table, HostId, Registrant},
    status::{Error, Status},
};
use std::{cell::RefCell, collections::VecDeque, rc::Rc};

pub type Table = table::Table<Vec<Registrant>>;

pub fn copy(table: &table::Table<impl table::Slots>) -> Table {
    let slots = |count| Ok::<_, ()>(vec![Registrant::default(); count]);
    table.draft(slots).unwrap()
}

fn with_codec<T>(work: impl FnOnce(Codec<'_>) -> T) -> T {
    work(Codec {
        subnqn: &Nqn::new(b"testnqn").unwrap(),
        nsid: 1,
        crc32c: |crc, _| crc,
    })
}

/// Returns what comes back from a file.
pub fn persisted(table: &Table) -> Table {
    let mut file = Vec::new();
    let write = |piece: &[u8]| std::io::Write::write_all(&mut file, piece);
    with_codec(|codec| codec.encode(table, write)).unwrap();
    with_codec(|codec| copy(&codec.decode(&mut file).unwrap()))
}

/// A write that a server has admitted.
pub struct Write {
    pub access: Access,
    mark: u64,
    /// The table under which it was admitted.
    rules: Table,
    of_batch: bool,
}

/// What a server loses when it stops.
#[derive(Default)]
pub struct Memory {
    pub table: Table,
    pub size: u64,
    pub standing: Option<Standing>,
    pub changes: VecDeque<(HostId, Change)>,
    taken: Option<(HostId, Change)>,
    pub waiting: Vec<Access>,
    pub batch: Vec<Access>,
    pub writes: Vec<Write>,
    access: Access,
    marks: u64,
    pub doubt: bool,
    pub may_retry: bool,
    pub is_forced: bool,
    pub is_leaving: bool,
}

impl Memory {
    pub fn new(table: Table) -> Self {
        Self {
            table,
            ..Self::default()
        }
    }

    pub fn is_member(&self) -> bool {
        self.standing == Some(Standing::Member)
    }

    pub fn write(&mut self, access: Access, of_batch: bool) {
        if !self.is_member() || self.is_leaving {
            return;
        }
        if !self.access.covers(access) {
            assert!(!of_batch, "a batch lacks its locks");
            return self.waiting.push(access);
        }
        self.writes.push(Write {
            access,
            mark: self.marks,
            rules: copy(&self.table),
            of_batch,
        });
    }
}

pub struct Machine {
    pub description: Description,
    pub file: Table,
    pub memory: Memory,
    pub life: Option<Rc<Life>>,
}

impl Machine {
    pub fn is_running(&self) -> bool {
        self.life.as_ref().is_some_and(|life| !life.is_over.get())
    }
}

pub struct World {
    pub rng: Rng,
    pub machines: Vec<Machine>,
    /// What the single table can be. A change whose server failed may or may not have been made.
    pub possible: Vec<Table>,
    /// In how many of 256 cases a server fails while it writes its file.
    pub mishaps: u8,
    pub outcomes: Vec<Result<(), Error>>,
}

fn apply(old: &Table, (host, change): (HostId, Change)) -> (Table, Result<(), Error>) {
    let mut table = copy(old);
    let outcome = match change {
        Change::Command(action, keys) => table.apply(&host, action, &keys).map(drop),
        Change::Persist(persist) => {
            table.persistent = persist;
            Ok(())
        }
        Change::NoticeMask(_) => Ok(()),
        Change::Expel => (table.expel(&host).map(drop)).ok_or(Status::RESERVATION_CONFLICT.into()),
    };
    match table.registrants().len() > MAX_REGISTRANTS {
        true => (copy(old), Err(Status::INTERNAL_ERROR.into())),
        false => (table, outcome),
    }
}

impl World {
    fn allow(&mut self, derive: impl Fn(&Table) -> Table) {
        for table in self.possible.iter().map(derive).collect::<Vec<_>>() {
            if !self.possible.contains(&table) {
                self.possible.push(table);
            }
        }
    }

    /// Notes that `node` is no member any more.
    fn lose(&mut self, node: usize) {
        if let Some(change) = self.machines[node].memory.taken.take() {
            self.allow(|table| apply(table, change).0);
        }
        if self.members().next().is_none() {
            self.allow(persisted);
        }
    }

    pub fn crash(&mut self, node: usize) {
        self.machines[node].life.as_ref().unwrap().is_over.set(true);
        self.lose(node);
    }

    pub fn members(&self) -> impl Iterator<Item = &Memory> {
        let running = self.machines.iter().filter(|m| m.is_running());
        running.map(|m| &m.memory).filter(|m| m.is_member())
    }

    /// The writes of a server that has crashed count until it is fenced.
    pub fn check(&self) {
        for member in self.members() {
            let is_taken = |m: &Machine| m.memory.taken.is_some();
            assert!(
                self.machines.iter().any(is_taken) || self.possible.contains(&member.table),
                "{:?} is not among {:?}",
                member.table,
                self.possible
            );
        }
        let in_flight = |machine: &Machine| {
            let writes = machine.memory.writes.iter();
            writes.fold(Access::default(), |all, write| all.union(write.access))
        };
        let all: Vec<_> = self.machines.iter().map(in_flight).collect();
        for (index, own) in all.iter().enumerate() {
            let mut others = all.iter().enumerate().filter(|(other, _)| *other != index);
            assert!(others.all(|(_, other)| other.write & own.exclusive == 0));
        }
    }
}

#[derive(Clone)]
pub struct Server {
    pub world: Rc<RefCell<World>>,
    pub life: Rc<Life>,
}

impl Server {
    pub fn with<T>(&self, work: impl FnOnce(&mut Memory) -> T) -> T {
        work(&mut self.world.borrow_mut().machines[self.life.node].memory)
    }
}

impl replica::Server for Server {
    type Slots = Vec<Registrant>;

    fn nodes(&self) -> Nodes {
        Nodes((1 << self.world.borrow().machines.len()) - 1)
    }

    fn describe(&self) -> Option<Description> {
        Some(self.world.borrow().machines[self.life.node].description)
    }

    fn allocate(&self, count: usize) -> Option<Self::Slots> {
        Some(vec![Registrant::default(); count])
    }

    fn draft(&self) -> Option<Table> {
        Some(self.with(|memory| copy(&memory.table)))
    }

    fn save(&mut self, table: &Table) -> bool {
        let world = &mut *self.world.borrow_mut();
        let (has_mishap, node) = (world.rng.u8(..) < world.mishaps, self.life.node);
        if self.life.is_over.get() || has_mishap && world.rng.bool() {
            return false;
        }
        if world.machines[node].description.rescap & 1 != 0 {
            world.machines[node].file = persisted(table);
        }
        if has_mishap {
            world.crash(node);
        }
        true
    }

    fn enforce(&mut self, update: Update<Self::Slots>) {
        self.with(|memory| (memory.table, memory.size) = (update.table, update.size));
    }

    fn begin_drain(&mut self) -> u64 {
        Writers::begin_drain(self)
    }

    fn is_drained(&self, mark: u64) -> bool {
        Writers::is_drained(self, mark)
    }

    fn set_standing(&mut self, standing: Standing) {
        let was_member = self.with(|memory| memory.standing.replace(standing));
        if was_member == Some(Standing::Member) {
            self.world.borrow_mut().lose(self.life.node);
        }
    }

    fn has_change(&self) -> bool {
        self.with(|memory| !memory.changes.is_empty())
    }

    fn take_change(&mut self) -> Option<(HostId, Change)> {
        if self.life.is_over.get() {
            return None;
        }
        let machines = &mut self.world.borrow_mut().machines;
        assert!(machines.iter().all(|m| m.memory.taken.is_none()));
        let memory = &mut machines[self.life.node].memory;
        memory.taken = memory.changes.pop_front();
        memory.taken
    }

    fn finish_change(&mut self, outcome: Result<(), Error>) {
        let Some(change) = self.with(|memory| memory.taken.take()) else {
            return assert!(self.life.is_over.get());
        };
        let world = &mut *self.world.borrow_mut();
        let own = copy(&world.machines[self.life.node].memory.table);
        let explains = |table: &Table| {
            let (table, expected) = apply(table, change);
            table == own && expected == outcome
        };
        assert!(world.possible.iter().any(explains), "{outcome:?} {own:?}");
        assert!(world.members().all(|member| member.table == own));
        // Whoever has lost the right to write has nothing on its way to the disk.
        for write in world.machines.iter().flat_map(|m| &m.memory.writes) {
            let rights = |table: &Table| [1, 2, 3, 4].map(|host| table.rights(&[host; 16]));
            assert_eq!(rights(&write.rules), rights(&own));
        }
        world.possible = vec![own];
        world.outcomes.push(outcome);
    }

    fn take_doubt(&mut self) -> bool {
        self.with(|memory| std::mem::take(&mut memory.doubt))
    }

    fn may_retry(&mut self) -> bool {
        self.with(|memory| std::mem::take(&mut memory.may_retry))
    }

    fn is_forced(&self) -> bool {
        self.with(|memory| memory.is_forced)
    }

    fn is_leaving(&self) -> bool {
        self.with(|memory| memory.is_leaving && memory.writes.is_empty())
    }
}

impl Writers for Server {
    fn set_access(&mut self, access: Access) {
        self.with(|memory| memory.access = access);
    }

    fn begin_drain(&mut self) -> u64 {
        self.with(|memory| {
            memory.marks += 1;
            memory.marks
        })
    }

    fn is_drained(&self, mark: u64) -> bool {
        self.with(|memory| memory.writes.iter().all(|write| write.mark >= mark))
    }

    fn form_batch(&mut self) -> Option<Access> {
        self.with(|memory| {
            memory.batch = std::mem::take(&mut memory.waiting);
            memory.batch.iter().copied().reduce(Access::union)
        })
    }

    fn start_batch(&mut self) {
        self.with(|memory| {
            for access in std::mem::take(&mut memory.batch) {
                memory.write(access, true);
            }
        });
    }

    fn is_batch_over(&self) -> bool {
        self.with(|memory| memory.writes.iter().all(|write| !write.of_batch))
    }
}
