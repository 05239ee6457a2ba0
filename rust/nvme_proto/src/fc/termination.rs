// SPDX-License-Identifier: GPL-2.0

//! The target's termination process for an association (§4.3.4).

use super::link::Answer;
use crate::time::Timestamp;
use core::time::Duration;

/// How long the answer to a link service may take: twice the default R_A_TOV (§8.1).
pub const LINK_TIMEOUT: Duration = Duration::from_secs(20);

/// How far the connections of an association have got with closing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    /// Some still have exchanges.
    Open,
    /// None has an exchange, but some still have commands at storage.
    Aborted,
    /// Nothing is left of them.
    Drained,
}

/// What the target is to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Close every connection, which aborts its exchanges.
    Abort,
    /// Send a Disconnect, if the host can still be reached.
    SendDisconnect,
    /// Abort the exchange of that Disconnect, and send it again in a new one.
    RepeatDisconnect,
    /// Abort the exchange of the last Disconnect. The standard has the target log the host out.
    GiveUp,
    /// Accept the host's Disconnect. No command of the association can take effect any more.
    AcceptDisconnect,
    /// Forget the association. This step is the last.
    Forget,
}

#[derive(Clone, Copy, Debug)]
enum Stage<I> {
    New,
    Aborting,
    /// Our Disconnect was first sent at `since`.
    Waiting {
        since: I,
        may_repeat: bool,
    },
    /// There is nothing more to expect of the host.
    Settled,
    Over,
}

/// An association that is ending. An `I` is a time.
#[derive(Debug)]
pub struct Termination<I> {
    stage: Stage<I>,
    /// The host has shown that it, too, has given up the association's exchanges (§4.3.5).
    confirmed: bool,
    owes_accept: bool,
    cut_off: bool,
}

impl<I: Timestamp> Default for Termination<I> {
    fn default() -> Self {
        Self {
            stage: Stage::New,
            confirmed: false,
            owes_accept: false,
            cut_off: false,
        }
    }
}

impl<I: Timestamp> Termination<I> {
    /// Notes a Disconnect from the host.
    pub fn host_disconnected(&mut self) {
        self.confirmed = true;
        self.owes_accept = true;
    }

    /// Notes the host's answer to the target's Disconnect.
    pub fn answered(&mut self, answer: Answer) {
        match (answer, &mut self.stage) {
            (Answer::Accepted | Answer::UnknownAssociation, _) => self.confirmed = true,
            (Answer::Rejected, Stage::Waiting { may_repeat, .. }) => *may_repeat = false,
            (Answer::Rejected, _) => {}
        }
    }

    /// Waits for neither the host nor storage from now on, as when the host has logged out.
    pub fn cut_off(&mut self) {
        self.cut_off = true;
    }

    /// Returns when the next step is due without any event, if the target waits for the host.
    pub fn deadline(&self) -> Option<I> {
        match self.stage {
            Stage::Waiting { since, may_repeat } => Some(since.later_by(match may_repeat {
                true => LINK_TIMEOUT,
                false => LINK_TIMEOUT.saturating_mul(2),
            })),
            _ => None,
        }
    }

    /// Returns the next step if it is due, and takes it to be done.
    pub fn next_step(&mut self, progress: Progress, now: I) -> Option<Step> {
        if matches!(self.stage, Stage::Waiting { .. }) && (self.confirmed || self.cut_off) {
            self.stage = Stage::Settled;
        }
        let drained = progress == Progress::Drained;
        let overdue = self.deadline().is_some_and(|deadline| now >= deadline);
        let waiting = |since, may_repeat| Stage::Waiting { since, may_repeat };
        let (step, stage) = match self.stage {
            Stage::New => (Step::Abort, Stage::Aborting),
            Stage::Aborting if progress != Progress::Open => {
                (Step::SendDisconnect, waiting(now, true))
            }
            Stage::Waiting { since, may_repeat } if overdue => match may_repeat {
                true => (Step::RepeatDisconnect, waiting(since, false)),
                false => (Step::GiveUp, Stage::Settled),
            },
            Stage::Settled if drained && self.owes_accept => {
                self.owes_accept = false;
                (Step::AcceptDisconnect, Stage::Settled)
            }
            Stage::Settled if drained || self.cut_off => (Step::Forget, Stage::Over),
            _ => return None,
        };
        self.stage = stage;
        Some(step)
    }
}
