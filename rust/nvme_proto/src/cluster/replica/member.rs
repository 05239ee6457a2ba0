// SPDX-License-Identifier: GPL-2.0

//! What a member does: it follows the others' updates, and makes its own.

use super::{Change, Replica, Server, Standing};
use crate::{
    capsule::field,
    cluster::{
        lock::{until, Lock, Mode, Resource, Step},
        value::Update,
        Lineage, MAX_REGISTRANTS,
    },
    reservation::{command::Action, notice::Notices, HostId},
    status::{Error, Status},
};

enum Event {
    Leave,
    /// Another server wants the slot.
    Follow,
    Granted,
    /// There is a reason to ask for the token.
    Ask,
}

impl<S: Server, L: Lock> Replica<S, L> {
    /// Returns when it is a member no more, and holds neither a slot nor the token.
    pub(super) async fn serve(&mut self) -> Standing {
        self.server.set_standing(Standing::Member);
        let (mut has_asked, mut in_doubt) = (false, false);
        let standing = loop {
            let outcome = match until(|| self.next_event(has_asked, &mut in_doubt)).await {
                Event::Leave => Err(Standing::Joining),
                Event::Follow => self.follow().await.map(|moved| {
                    in_doubt |= !moved || self.server.describe() != Some(self.description);
                }),
                Event::Ask => {
                    let step = Step::Convert(Mode::Exclusive);
                    self.locks.token.start(Resource::Token, step);
                    has_asked = true;
                    Ok(())
                }
                Event::Granted => {
                    (has_asked, in_doubt) = (false, false);
                    let led = self.lead().await;
                    self.convert_token(Mode::Null).await;
                    led
                }
            };
            if let Err(standing) = outcome {
                break standing;
            }
        };
        self.server.set_standing(standing);
        let mark = self.server.begin_drain();
        self.await_drain(Some(mark)).await;
        // The record goes first: a server that is found to be a member has saved every update.
        self.publish_record(Some(false)).await;
        self.release_slot(false).await;
        self.release_slot(true).await;
        if has_asked {
            until(|| self.locks.token.outcome()).await;
            self.convert_token(Mode::Null).await;
        }
        standing
    }

    fn next_event(&mut self, has_asked: bool, in_doubt: &mut bool) -> Option<Event> {
        *in_doubt |= self.server.take_doubt();
        if self.server.is_leaving() {
            Some(Event::Leave)
        } else if has_asked && self.locks.token.outcome().is_some() {
            Some(Event::Granted)
        } else if self.slot(self.current).is_wanted() {
            Some(Event::Follow)
        } else {
            (!has_asked && (*in_doubt || self.server.has_change())).then_some(Event::Ask)
        }
    }

    /// Moves to the other slot if that has a newer update, and returns whether it had.
    async fn follow(&mut self) -> Result<bool, Standing> {
        let old = self.current;
        let lineage = self.read_slot(!old).await.unwrap_or_default();
        if lineage.sequence <= self.lineage.sequence {
            self.release_slot(!old).await;
            // The lock manager says only once that a lock is wanted, until it is converted.
            self.step_slot(old, Step::Convert(Mode::ProtectedRead))
                .await;
            return Ok(false);
        }
        let update = self.update_in(!old).ok_or(Standing::Failed)?;
        self.save(&update)?;
        let mark = self.enforce(update);
        self.await_drain(mark).await;
        self.current = !old;
        self.release_slot(old).await;
        Ok(true)
    }

    /// Has the token: makes the next change, and records who is left and how large the disk is.
    async fn lead(&mut self) -> Result<(), Standing> {
        // Somebody has the other slot only if a server failed in the middle of an update.
        if !self.step_slot(!self.current, Step::Try).await {
            self.follow().await?;
            self.step_slot(!self.current, Step::Convert(Mode::Exclusive))
                .await;
        }
        let description = self.server.describe();
        let description = description.filter(|new| new.is_same_export(&self.description));
        let description = description.ok_or(Standing::Joining)?;
        // The others look at their own disks when they follow.
        let is_resized = description != self.description;
        if is_resized {
            self.description = description;
            self.publish_record(Some(true)).await;
        }
        let (members, size) = self.call_roll(self.lineage.members).await;
        let mut update = Update {
            table: self.server.draft().ok_or(Standing::Failed)?,
            size,
            notice_mask: self.notice_mask,
            notices: Notices::default(),
            origin: [0; 16],
            drains: false,
        };
        let change = self.server.take_change();
        let outcome = change.map(|(host, change)| self.apply(&mut update, host, change));
        if let Some(Err(_)) = outcome {
            update.table = self.server.draft().ok_or(Standing::Failed)?;
        }
        let is_changed = outcome == Some(Ok(true));
        if is_changed || is_resized || members != self.lineage.members || size != self.size {
            let sequence = self.lineage.sequence.saturating_add(1);
            update.table.lineage = Lineage { sequence, members };
            self.save(&update)?;
            self.commit(update).await;
        } else {
            self.release_slot(!self.current).await;
        }
        if let Some(outcome) = outcome {
            self.server.finish_change(outcome.map(drop));
        }
        Ok(())
    }

    /// Returns whether the others have to hear of it. After an error, only the table has changed.
    fn apply(
        &self,
        update: &mut Update<S::Slots>,
        host: HostId,
        change: Change,
    ) -> Result<bool, Error> {
        let table = &mut update.table;
        let (before, was_reserved) = (table.summary(), table.kind().is_some());
        let (mut origin, mut aborts, mut mask) = (host, false, update.notice_mask);
        let mut notices = Notices::default();
        match change {
            Change::Command(action, keys) => {
                aborts = matches!(action, Action::Preempt { abort: true, .. });
                notices = table.apply(&host, action, &keys)?;
            }
            Change::Persist(persist) => table.persistent = persist,
            Change::NoticeMask(new) => mask = new,
            Change::Expel => {
                origin = [0; 16];
                notices = table.expel(&host).ok_or(Status::RESERVATION_CONFLICT)?;
            }
        }
        if table.registrants().len() > MAX_REGISTRANTS {
            return Err(Status::INTERNAL_ERROR.into());
        }
        if table.persistent && !self.description.has_file() {
            return Err(Status::INVALID_FIELD.at(field::CDW10));
        }
        // Every change of the registrants shows in the generation.
        let is_changed = table.summary() != before || mask != update.notice_mask;
        update.drains = is_changed && (aborts || was_reserved || table.kind().is_some());
        (update.origin, update.notices, update.notice_mask) = (origin, notices, mask);
        Ok(is_changed)
    }
}
