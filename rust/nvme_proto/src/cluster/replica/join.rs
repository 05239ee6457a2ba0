// SPDX-License-Identifier: GPL-2.0

//! Becoming a member, of a cluster that runs or as its first.

use super::{Replica, Server, Standing};
use crate::{
    cluster::{
        description::Mismatch,
        lock::{Lock, Mode, Step},
        value::{Update, VERSION},
        Lineage, Node, Nodes,
    },
    reservation::{notice::Notices, table::Table},
};

/// What the other servers' records say.
#[derive(Default)]
struct Survey {
    members: Nodes,
    /// Those that wait, and whose files do not speak against ours being the newest.
    consenting: Nodes,
    /// Those that wait, and whose files do.
    newer: Nodes,
}

impl<S: Server, L: Lock> Replica<S, L> {
    /// It needs the token. After an error it holds no slot.
    pub(super) async fn join(&mut self) -> Result<(), Standing> {
        self.description = self.server.describe().ok_or(Standing::Joining)?;
        let joined = self.try_to_join().await;
        match joined {
            Ok(()) => self.publish_record(Some(true)).await,
            Err(standing) => {
                self.release_slot(false).await;
                self.release_slot(true).await;
                let is_fit = !matches!(standing, Standing::Refused(..));
                self.publish_record(is_fit.then_some(false)).await;
            }
        }
        joined
    }

    async fn try_to_join(&mut self) -> Result<(), Standing> {
        // Before the survey: a member that is found afterwards has kept its slot's value valid.
        let first = self.read_slot(false).await.unwrap_or_default();
        let second = self.read_slot(true).await.unwrap_or_default();
        self.current = second.sequence > first.sequence;
        let known = (self.server.nodes().union(self.lineage.members))
            .union(first.members)
            .union(second.members);
        let survey = self.survey(known).await?;
        let is_first = survey.members == Nodes(0);
        let mut update = match is_first {
            true => self.found(&survey)?,
            false => self.catch_up()?,
        };
        // This brings on the members that missed the end of the last update.
        self.release_slot(!self.current).await;
        self.step_slot(!self.current, Step::Convert(Mode::Exclusive))
            .await;
        let (_, size) = self.call_roll(survey.members).await;
        // Also those that have just stopped: they may start again without waiting for this server.
        let members = survey.members.with(self.node);
        let newest = update.table.lineage.sequence.max(self.lineage.sequence);
        update.table.lineage = Lineage {
            sequence: newest.saturating_add(1),
            members,
        };
        (update.size, update.notices) = (size, Notices::default());
        self.save(&update)?;
        self.commit(update).await;
        let mark = self.server.begin_drain();
        self.await_drain(Some(mark)).await;
        // If all the others have stopped meanwhile, none may know of this server, and they would
        // start again without it.
        if !is_first {
            let (left, _) = self.call_roll(members).await;
            if left.without(self.node) == Nodes(0) {
                return Err(Standing::Joining);
            }
        }
        Ok(())
    }

    async fn survey(&mut self, nodes: Nodes) -> Result<Survey, Standing> {
        let mut survey = Survey::default();
        let (mut has_equal, mut other_size) = (false, None);
        for node in nodes.without(self.node).iter() {
            let Some(record) = self.record_of(node).await else {
                continue;
            };
            let mismatch = match record.version.get() {
                VERSION => self.description.mismatch(&record.description),
                _ => Some(Mismatch::Version),
            };
            if let Some(mismatch) = mismatch {
                return Err(Standing::Refused(mismatch, node));
            }
            if record.is_member() {
                survey.members = survey.members.with(node);
                // While the disk grows, the members see different sizes.
                has_equal |= record.description.size == self.description.size;
                other_size = Some(node);
            } else if record.lineage().is_shared() {
                let group = match self.is_behind(node, record.lineage()) {
                    true => &mut survey.newer,
                    false => &mut survey.consenting,
                };
                *group = group.with(node);
            }
        }
        match other_size.filter(|_| !has_equal) {
            Some(node) => Err(Standing::Refused(Mismatch::Size, node)),
            None => Ok(survey),
        }
    }

    /// Tells whether the file of `node` shows that the cluster has gone on after ours was written.
    fn is_behind(&self, node: Node, other: Lineage) -> bool {
        !self.lineage.is_shared()
            || self.lineage.members.contains(node)
                && (other.sequence > self.lineage.sequence || !other.members.contains(self.node))
    }

    /// Starts from this server's own table, unless another's may be newer.
    fn found(&mut self, survey: &Survey) -> Result<Update<S::Slots>, Standing> {
        let others = self.lineage.members.without(self.node);
        let mut table = self.server.draft().ok_or(Standing::Failed)?;
        if self.description.has_file() {
            let is_forced = self.server.is_forced();
            let is_silent = |node: &Node| !is_forced && !survey.consenting.contains(*node);
            let mut awaited = survey.newer.iter().chain(others.iter().filter(is_silent));
            if let Some(node) = awaited.next() {
                return Err(Standing::Awaits(node));
            }
        } else if others != Nodes(0) {
            // They went on without this server, and what they had is lost with them.
            table = Table::default();
        }
        Ok(Update {
            table,
            size: 0,
            notice_mask: self.notice_mask,
            notices: Notices::default(),
            origin: [0; 16],
            drains: false,
        })
    }

    /// Starts from the members' table.
    fn catch_up(&mut self) -> Result<Update<S::Slots>, Standing> {
        let mut update = self.update_in(self.current).ok_or(Standing::Failed)?;
        update.drains = false;
        // A single server becomes one of a cluster, and another was the first to start.
        if !self.lineage.is_shared() && update.table.is_blank() {
            let lineage = update.table.lineage;
            update.table = self.server.draft().ok_or(Standing::Failed)?;
            update.drains = update.table.kind().is_some();
            update.table.lineage = lineage;
        }
        Ok(update)
    }
}
