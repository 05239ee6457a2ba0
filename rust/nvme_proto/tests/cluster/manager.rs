// SPDX-License-Identifier: GPL-2.0

//! A model of Linux's DLM, whose messages arrive when the test says.

use fastrand::Rng;
use nvme_proto::cluster::{
    lock::{self, Mode, Resource, Step},
    value::LEN,
};
use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, VecDeque},
    rc::Rc,
};

/// One run of a server, from its start to its crash.
pub struct Life {
    pub node: usize,
    pub is_over: Cell<bool>,
}

struct Client {
    life: Rc<Life>,
    /// The mode that the client believes in. It goes down before the master hears of that.
    mode: Option<Mode>,
    outcome: Option<bool>,
    wanted: bool,
    value: Vec<u8>,
    is_valid: bool,
}

struct Grant {
    mode: Mode,
    was_told: bool,
}

#[derive(Default)]
struct Master {
    node: usize,
    /// With the value that the step writes, if it goes down.
    inbox: VecDeque<(usize, Step, Option<Vec<u8>>)>,
    granted: BTreeMap<usize, Grant>,
    queue: VecDeque<(usize, Mode)>,
    value: Option<Vec<u8>>,
    is_lost: bool,
}

#[derive(Default)]
pub struct Manager {
    clients: Vec<Client>,
    masters: BTreeMap<Resource, Master>,
    /// How many steps have been started.
    pub steps: usize,
}

fn are_compatible(a: Mode, b: Mode) -> bool {
    use Mode::*;
    match (a.min(b), a.max(b)) {
        (Null, _) => true,
        (_, Exclusive) => false,
        (ConcurrentRead, _) => true,
        (low, high) => low == high && low != ProtectedWrite,
    }
}

impl Master {
    fn is_free_for(&self, id: usize, mode: Mode) -> bool {
        let mut others = self.granted.iter().filter(|(other, _)| **other != id);
        others.all(|(_, grant)| are_compatible(grant.mode, mode))
    }

    fn grant(&mut self, clients: &mut [Client], id: usize, mode: Mode) {
        let was_told = false;
        self.granted.insert(id, Grant { mode, was_told });
        let client = &mut clients[id];
        if let Some(value) = &self.value {
            client.value.clone_from(value);
        }
        (client.mode, client.outcome, client.is_valid) = (Some(mode), Some(true), !self.is_lost);
    }

    fn tell_those_in_the_way(&mut self, clients: &mut [Client], id: usize, mode: Mode) {
        for (other, grant) in self.granted.iter_mut().filter(|(other, _)| **other != id) {
            if !are_compatible(grant.mode, mode) && !std::mem::replace(&mut grant.was_told, true) {
                clients[*other].wanted = true;
            }
        }
    }

    fn grant_what_waits(&mut self, clients: &mut [Client]) {
        while let Some(&(id, mode)) = self.queue.front() {
            if !self.is_free_for(id, mode) {
                return self.tell_those_in_the_way(clients, id, mode);
            }
            self.queue.pop_front();
            self.grant(clients, id, mode);
        }
    }

    fn receive(&mut self, clients: &mut [Client]) {
        let (id, step, written) = self.inbox.pop_front().unwrap();
        let held = self.granted.get(&id).map(|grant| grant.mode);
        match (step, written) {
            (Step::Convert(mode), Some(value)) => {
                if held >= Some(Mode::ProtectedWrite) {
                    (self.value, self.is_lost) = (Some(value), false);
                }
                let was_told = false;
                self.granted.insert(id, Grant { mode, was_told });
            }
            (Step::Convert(mode), None) if mode == Mode::Null || held == Some(mode) => {
                self.grant(clients, id, mode);
            }
            (Step::Convert(mode), None) => self.queue.push_back((id, mode)),
            (Step::Try | Step::Nudge, _) if self.is_free_for(id, Mode::Exclusive) => {
                self.grant(clients, id, Mode::Exclusive);
            }
            (Step::Try | Step::Nudge, _) => {
                clients[id].outcome = Some(false);
                if step == Step::Nudge {
                    self.tell_those_in_the_way(clients, id, Mode::Exclusive);
                }
            }
            (Step::Unlock, _) => {
                assert!(self.granted.remove(&id).is_some());
                (clients[id].mode, clients[id].outcome) = (None, Some(true));
            }
        }
        self.grant_what_waits(clients);
    }
}

impl Manager {
    /// Delivers one message, and returns whether there was one.
    pub fn deliver(&mut self, rng: &mut Rng) -> bool {
        let busy = self.masters.values_mut().filter(|m| !m.inbox.is_empty());
        let master = rng.choice(busy.collect::<Vec<_>>());
        master.map(|m| m.receive(&mut self.clients)).is_some()
    }

    /// Removes the locks of the servers that have crashed, now that they are fenced.
    pub fn recover(&mut self, failed: &[usize], rng: &mut Rng) {
        let clients = &mut self.clients;
        for master in self.masters.values_mut() {
            let is_alive = |id: &usize| !clients[*id].life.is_over.get();
            master.inbox.retain(|(id, ..)| is_alive(id));
            master.queue.retain(|(id, _)| is_alive(id));
            master.granted.retain(|id, grant| {
                master.is_lost |= !is_alive(id) && grant.mode >= Mode::ProtectedWrite;
                is_alive(id)
            });
            if failed.contains(&master.node) {
                master.node = rng.usize(..5);
                let mut grants = master.granted.values();
                master.is_lost |= !grants.any(|grant| grant.mode > Mode::ConcurrentRead);
            }
            master.grant_what_waits(clients);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.masters.values().all(|m| m.granted.is_empty())
    }

    /// Changes the value of `resource`, as a server of another version would.
    pub fn forge(&mut self, resource: Resource, change: impl FnOnce(&mut [u8])) {
        let master = self.masters.get_mut(&resource).unwrap();
        change(master.value.as_mut().unwrap());
    }
}

pub struct Lock {
    manager: Rc<RefCell<Manager>>,
    id: usize,
}

impl Lock {
    pub fn new(manager: &Rc<RefCell<Manager>>, life: &Rc<Life>) -> Self {
        let clients = &mut manager.borrow_mut().clients;
        clients.push(Client {
            life: life.clone(),
            mode: None,
            outcome: Some(true),
            wanted: false,
            value: vec![0; LEN],
            is_valid: true,
        });
        let (manager, id) = (manager.clone(), clients.len() - 1);
        Self { manager, id }
    }
}

impl lock::Lock for Lock {
    fn start(&mut self, resource: Resource, step: Step) {
        let manager = &mut *self.manager.borrow_mut();
        let client = &mut manager.clients[self.id];
        assert!(client.outcome.take().is_some(), "{resource:?} is busy");
        client.wanted = false;
        if client.life.is_over.get() {
            return;
        }
        let mut written = None;
        match step {
            Step::Convert(mode) if Some(mode) < client.mode => {
                (client.mode, client.outcome) = (Some(mode), Some(true));
                written = Some(client.value.clone());
            }
            _ => {}
        }
        let node = client.life.node;
        let master = manager.masters.entry(resource).or_insert(Master {
            node,
            ..Master::default()
        });
        master.inbox.push_back((self.id, step, written));
        manager.steps += 1;
    }

    fn outcome(&mut self) -> Option<bool> {
        self.manager.borrow().clients[self.id].outcome
    }

    fn is_wanted(&self) -> bool {
        self.manager.borrow().clients[self.id].wanted
    }

    fn read(&self, offset: usize, into: &mut [u8]) -> bool {
        let client = &self.manager.borrow().clients[self.id];
        into.copy_from_slice(&client.value[offset..][..into.len()]);
        client.is_valid
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let client = &mut self.manager.borrow_mut().clients[self.id];
        client.value[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}
