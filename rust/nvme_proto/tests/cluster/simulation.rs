// SPDX-License-Identifier: GPL-2.0

//! Servers that start, stop and crash, and the scheduler that runs them.

use super::{
    manager::{Life, Lock, Manager},
    server::{copy, Machine, Memory, Server, Table, World},
};
use fastrand::Rng;
use nvme_proto::cluster::{
    description::Description,
    replica::{self, Locks, Replica},
    stripes::{Stripe, Stripes, COUNT},
    Node,
};
use std::{
    cell::{Cell, RefCell, RefMut},
    future::Future,
    pin::Pin,
    rc::Rc,
    task::{Context, Waker},
};
use zerocopy::FromZeros;

struct Process {
    server: Server,
    replica: Option<Pin<Box<dyn Future<Output = ()>>>>,
    stripes: (Stripes, Vec<Stripe<Lock>>),
}

pub struct Simulation {
    pub rng: Rng,
    pub manager: Rc<RefCell<Manager>>,
    world: Rc<RefCell<World>>,
    processes: Vec<Option<Process>>,
}

impl Simulation {
    pub fn new(seed: u64, servers: usize, has_files: bool) -> Self {
        let machine = |node: usize| Machine {
            description: Description {
                size: 1000.into(),
                cntlid_min: (node as u16 * 10 + 1).into(),
                cntlid_max: (node as u16 * 10 + 10).into(),
                rescap: nvme_proto::reservation::capabilities(has_files),
                ..FromZeros::new_zeroed()
            },
            file: Table::default(),
            memory: Memory::default(),
            life: None,
        };
        let mut rng = Rng::with_seed(seed);
        let world = World {
            rng: rng.fork(),
            machines: (0..servers).map(machine).collect(),
            possible: vec![Table::default()],
            mishaps: 0,
            outcomes: Vec::new(),
        };
        Self {
            rng,
            manager: Rc::default(),
            world: Rc::new(RefCell::new(world)),
            processes: (0..servers).map(|_| None).collect(),
        }
    }

    pub fn world(&self) -> RefMut<'_, World> {
        self.world.borrow_mut()
    }

    pub fn memory(&self, node: usize) -> RefMut<'_, Memory> {
        RefMut::map(self.world(), |world| &mut world.machines[node].memory)
    }

    pub fn is_stopped(&self, node: usize) -> bool {
        self.processes[node].is_none()
    }

    pub fn start(&mut self, node: usize) {
        let is_over = Cell::new(false);
        let life = Rc::new(Life { node, is_over });
        let table = copy(&self.world().machines[node].file);
        let lineage = table.lineage;
        *self.memory(node) = Memory::new(table);
        self.world().machines[node].life = Some(life.clone());
        let lock = || Lock::new(&self.manager, &life);
        let locks = Locks {
            token: lock(),
            slots: (lock(), lock()),
            own_record: lock(),
            other_record: lock(),
        };
        let stripes = (0..COUNT).map(|_| Stripe::new(lock())).collect();
        let world = self.world.clone();
        let server = Server { world, life };
        let id = Node::new(node as u32 + 1).unwrap();
        let mut replica = Replica::new(server.clone(), locks, id, lineage);
        self.processes[node] = Some(Process {
            server,
            replica: Some(Box::pin(async move { replica.run().await })),
            stripes: (Stripes::default(), stripes),
        });
    }

    pub fn poll(&mut self, node: usize) {
        let process = self.processes[node].as_mut();
        let Some(process) = process.filter(|p| !p.server.life.is_over.get()) else {
            return;
        };
        let context = &mut Context::from_waker(Waker::noop());
        (process.replica).take_if(|replica| replica.as_mut().poll(context).is_ready());
        let (stripes, locks) = &mut process.stripes;
        if !replica::Server::is_leaving(&process.server) {
            stripes.poll(locks, &mut process.server);
        } else if Stripes::leave(locks, &process.server) && process.replica.is_none() {
            self.world().crash(node);
            self.processes[node] = None;
        }
        self.world().check();
    }

    fn failed(&self) -> Vec<usize> {
        let running = self.processes.iter().flatten().map(|p| &p.server.life);
        let over = running.filter(|life| life.is_over.get());
        over.map(|life| life.node).collect()
    }

    /// Delivers a message, unless the lock manager waits for a server to be fenced.
    pub fn deliver(&mut self) -> bool {
        self.failed().is_empty() && self.manager.borrow_mut().deliver(&mut self.rng)
    }

    pub fn fence(&mut self) {
        let failed = self.failed();
        if failed.is_empty() {
            return;
        }
        self.manager.borrow_mut().recover(&failed, &mut self.rng);
        for node in 0..self.processes.len() {
            self.memory(node).doubt = true;
        }
        for node in failed {
            self.processes[node] = None;
            self.memory(node).writes.clear();
        }
    }

    /// Runs until nothing is left to do but to try again. The disk ends its writes if it `works`.
    pub fn run(&mut self, works: bool) {
        for _ in 0..100_000 {
            let steps = self.manager.borrow().steps;
            let mut is_busy = false;
            for node in 0..self.processes.len() {
                self.poll(node);
                is_busy |= works && !std::mem::take(&mut self.memory(node).writes).is_empty();
            }
            if !(self.deliver() || is_busy || steps != self.manager.borrow().steps) {
                return;
            }
        }
        panic!("the servers never come to rest");
    }

    /// Fences, and runs until every server that waits has had its chances.
    pub fn settle(&mut self) {
        self.fence();
        for _ in 0..3 {
            (0..self.processes.len()).for_each(|node| self.memory(node).may_retry = true);
            self.run(true);
        }
    }
}
