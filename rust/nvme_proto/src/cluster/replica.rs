// SPDX-License-Identifier: GPL-2.0

//! One server's copy of what the servers of a namespace share.
//!
//! Every member holds a read lock on the slot that has the newest update. The holder of the token
//! writes the next update to the other slot, and then asks for the first one exclusively. That
//! tells the members, and each lets go of it once it has saved and enforced the update. So the grant
//! says that every server has done so, or has been fenced.

mod join;
mod member;

use super::{
    description::{Description, Mismatch},
    lock::{perform, when, Lock, Mode, Resource, Step},
    value::{self, Record, Update},
    Lineage, Node, Nodes,
};
use crate::{
    reservation::{
        command::{Action, Keys},
        table::{Slots, Table},
        HostId,
    },
    status::Error,
    wire::IntoBytes,
};
use zerocopy::FromZeros;

/// How a server stands with the others of a namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It has not heard from them yet, or is about to ask again.
    Joining,
    /// It enforces the newest update. In no other standing may it admit a command.
    Member,
    /// No server is a member, and this one may have a newer file.
    Awaits(Node),
    /// It cannot export the namespace together with this one.
    Refused(Mismatch, Node),
    /// It cannot keep a copy, for want of its file or of memory.
    Failed,
}

/// What a host or the administrator wants changed.
#[derive(Clone, Copy)]
pub enum Change {
    /// One of the commands.
    Command(Action, Keys),
    /// The Reservation Persistence feature.
    Persist(bool),
    /// The Reservation Notification Mask feature.
    NoticeMask(u32),
    /// Remove the host's registration.
    Expel,
}

/// What a [`Replica`] needs of its server. The server polls it whenever an answer may have changed.
pub trait Server {
    /// Room for registrants.
    type Slots: Slots + Default;

    /// Returns the nodes of the cluster, as far as it has heard.
    fn nodes(&self) -> Nodes;

    /// Returns how the namespace is configured now, unless the server is leaving.
    fn describe(&self) -> Option<Description>;

    /// Returns room for `count` registrants.
    fn allocate(&self, count: usize) -> Option<Self::Slots>;

    /// Returns a [draft](Table::draft) of the table in force. At first that is the file's.
    fn draft(&self) -> Option<Table<Self::Slots>>;

    /// Returns whether `table` is on stable media, or there is no file.
    fn save(&mut self, table: &Table<Self::Slots>) -> bool;

    /// Makes `update` the rule for new commands, and tells hosts.
    fn enforce(&mut self, update: Update<Self::Slots>);

    /// Returns a mark for the commands that have been admitted so far.
    fn begin_drain(&mut self) -> u64;

    /// Tells whether all of those have left the disk.
    fn is_drained(&self, mark: u64) -> bool;

    /// Takes effect before it returns.
    fn set_standing(&mut self, standing: Standing);

    /// Tells whether [`Self::take_change`] would return one.
    fn has_change(&self) -> bool;

    /// Returns the oldest change that waits, with its host.
    fn take_change(&mut self) -> Option<(HostId, Change)>;

    /// Ends the change that was taken. It is not called if the server stops being a member first.
    fn finish_change(&mut self, outcome: Result<(), Error>);

    /// Tells whether a node may have failed, or the description changed, since the last call.
    fn take_doubt(&mut self) -> bool;

    /// Tells whether it is time for another attempt to join.
    fn may_retry(&mut self) -> bool;

    /// Tells whether the administrator has said that absent servers are not to be waited for.
    fn is_forced(&self) -> bool;

    /// Tells whether the namespace is disabled, and none of its commands is left.
    fn is_leaving(&self) -> bool;
}

/// The locks of a replica. All but the token need values.
#[allow(missing_docs)]
pub struct Locks<L> {
    pub token: L,
    pub slots: (L, L),
    pub own_record: L,
    pub other_record: L,
}

/// One server's part in the protocol.
pub struct Replica<S, L> {
    server: S,
    locks: Locks<L>,
    node: Node,
    /// The slot that it holds as a member.
    current: bool,
    /// That of the last table that it saved.
    lineage: Lineage,
    size: u64,
    notice_mask: u32,
    /// What its record says.
    description: Description,
}

impl<S: Server, L: Lock> Replica<S, L> {
    /// `lineage` is that of the server's file.
    pub fn new(server: S, locks: Locks<L>, node: Node, lineage: Lineage) -> Self {
        Self {
            description: Description::new_zeroed(),
            server,
            locks,
            node,
            current: false,
            lineage,
            size: 0,
            notice_mask: 0,
        }
    }

    /// Joins, and joins again, until the server leaves. It then holds no lock.
    pub async fn run(&mut self) {
        self.apply_to_all(Step::Convert(Mode::Null)).await;
        while !self.server.is_leaving() {
            self.convert_token(Mode::Exclusive).await;
            let joined = self.join().await;
            self.convert_token(Mode::Null).await;
            let standing = match joined {
                Ok(()) => self.serve().await,
                Err(standing) => standing,
            };
            self.server.set_standing(standing);
            if standing != Standing::Joining {
                when(|| self.server.is_leaving() || self.server.may_retry()).await;
            }
        }
        self.publish_record(None).await;
        // The others then find out that they are fewer, and their files say so.
        self.step_slot(self.current, Step::Nudge).await;
        self.release_slot(self.current).await;
        self.apply_to_all(Step::Unlock).await;
    }

    async fn apply_to_all(&mut self, step: Step) {
        perform(&mut self.locks.token, Resource::Token, step).await;
        self.step_slot(false, step).await;
        self.step_slot(true, step).await;
        self.step_record(step).await;
    }

    async fn convert_token(&mut self, mode: Mode) {
        perform(&mut self.locks.token, Resource::Token, Step::Convert(mode)).await;
    }

    fn slot(&mut self, which: bool) -> &mut L {
        match which {
            false => &mut self.locks.slots.0,
            true => &mut self.locks.slots.1,
        }
    }

    async fn step_slot(&mut self, which: bool, step: Step) -> bool {
        perform(self.slot(which), Resource::Slot(which), step).await
    }

    /// Takes a read lock on a slot, and returns the lineage of its update.
    async fn read_slot(&mut self, which: bool) -> Option<Lineage> {
        value::clear(self.slot(which));
        self.step_slot(which, Step::Convert(Mode::ProtectedRead))
            .await;
        Update::<S::Slots>::lineage_in(self.slot(which))
    }

    /// Lets go of a slot. If it was held exclusively, it is left empty.
    async fn release_slot(&mut self, which: bool) {
        value::clear(self.slot(which));
        self.step_slot(which, Step::Convert(Mode::Null)).await;
    }

    fn update_in(&self, which: bool) -> Option<Update<S::Slots>> {
        let slots = &self.locks.slots;
        let slot = if which { &slots.1 } else { &slots.0 };
        Update::read(slot, |count| self.server.allocate(count))
    }

    async fn step_record(&mut self, step: Step) {
        let resource = Resource::record_of(self.node);
        perform(&mut self.locks.own_record, resource, step).await;
    }

    /// Says whether it is a member, or with `None` withdraws the record.
    ///
    /// It keeps a write lock, so that the lock manager voids the record when the server fails.
    async fn publish_record(&mut self, is_member: Option<bool>) {
        self.step_record(Step::Convert(Mode::Exclusive)).await;
        let lock = &mut self.locks.own_record;
        match is_member.map(|is| Record::new(is, self.lineage, self.description)) {
            Some(record) => lock.write(0, record.as_bytes()),
            None => value::clear(lock),
        }
        self.step_record(Step::Convert(Mode::ProtectedWrite)).await;
    }

    async fn record_of(&mut self, node: Node) -> Option<Record> {
        let (lock, resource) = (&mut self.locks.other_record, Resource::record_of(node));
        value::clear(lock);
        perform(lock, resource, Step::Convert(Mode::ConcurrentRead)).await;
        let record = Record::read(lock);
        perform(lock, resource, Step::Unlock).await;
        record
    }

    /// Returns which of `candidates` are members, with this server, and the least of their sizes.
    async fn call_roll(&mut self, candidates: Nodes) -> (Nodes, u64) {
        let (mut members, mut size) = (Nodes(0).with(self.node), self.description.size.get());
        for node in candidates.without(self.node).iter() {
            if let Some(record) = self.record_of(node).await.filter(Record::is_member) {
                members = members.with(node);
                size = size.min(record.description.size.get());
            }
        }
        (members, size)
    }

    fn save(&mut self, update: &Update<S::Slots>) -> Result<(), Standing> {
        if !self.server.save(&update.table) {
            return Err(Standing::Failed);
        }
        self.lineage = update.table.lineage;
        Ok(())
    }

    /// Enforces an update that has been saved. Returns the mark of the drain, if it needs one.
    fn enforce(&mut self, update: Update<S::Slots>) -> Option<u64> {
        let drains = update.drains;
        (self.size, self.notice_mask) = (update.size, update.notice_mask);
        self.server.enforce(update);
        drains.then(|| self.server.begin_drain())
    }

    async fn await_drain(&mut self, mark: Option<u64>) {
        let server = &mut self.server;
        when(move || mark.is_none_or(|mark| server.is_drained(mark))).await;
    }

    /// Puts a saved update in force on every member. It needs the token, and the spare slot.
    async fn commit(&mut self, update: Update<S::Slots>) {
        let old = self.current;
        self.current = !old;
        update.write(self.slot(!old));
        self.step_slot(!old, Step::Convert(Mode::ProtectedRead))
            .await;
        let mark = self.enforce(update);
        self.step_slot(old, Step::Convert(Mode::Exclusive)).await;
        self.await_drain(mark).await;
        self.release_slot(old).await;
    }
}
