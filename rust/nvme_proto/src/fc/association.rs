// SPDX-License-Identifier: GPL-2.0

//! An association from its creation to its termination (§4.3), and its connections (§4.4).

use super::{
    link::{CreateAssociation, QueueRequest, Reject},
    termination::Termination,
};
use crate::{
    capsule::Sqe,
    command::fabrics::fctype,
    connect::{Connect, ConnectData},
    time::Timestamp,
};

/// One more than the highest queue identifier that an association keeps track of.
const QUEUES: usize = 1024;

/// What an enabled controller allows of I/O queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueLimits {
    /// The controller's identifier.
    pub cntlid: u16,
    /// The highest queue identifier.
    pub max_qid: u16,
    /// The highest SQSIZE.
    pub max_sqsize: u16,
}

/// What the link services have promised of the Connect on one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The queue.
    pub queue: QueueRequest,
    data: ConnectData,
}

impl Binding {
    /// Tells whether `sqe` is anything but a Connect that breaks the promise.
    #[inline]
    pub fn allows_command(&self, sqe: &Sqe) -> bool {
        let promised = |c: Connect| (c.qid, c.sqsize) == (self.queue.qid, self.queue.sqsize);
        !is_connect(sqe) || Connect::decode(sqe).is_ok_and(promised)
    }

    /// As [`Self::allows_command`], for the command's data.
    #[inline]
    pub fn allows_data(&self, sqe: &Sqe, data: &[u8]) -> bool {
        !is_connect(sqe) || ConnectData::decode(data) == Ok(self.data)
    }
}

/// A Connect in another format has no fields that we could compare, and fails in any case.
#[inline]
fn is_connect(sqe: &Sqe) -> bool {
    sqe.fctype() == Some(fctype::CONNECT) && sqe.cdw10.get() as u16 == 0
}

#[derive(Debug)]
enum State<I> {
    /// With a bit for each queue that has a connection.
    Active([u64; QUEUES / 64]),
    Terminating(Termination<I>),
}

/// The state of one association. An `I` is a time.
#[derive(Debug)]
pub struct Association<I> {
    connect: ConnectData,
    state: State<I>,
}

impl<I: Timestamp> Association<I> {
    /// Returns the association and the binding of its admin connection.
    ///
    /// `strict` also refuses what hosts do against the letter of §8.2.3 and §8.2.4.
    pub fn new(
        request: &CreateAssociation,
        max_sqsize: u16,
        strict: bool,
    ) -> Result<(Self, Binding), Reject> {
        if strict && !request.has_standard_len {
            return Err(Reject::InvalidLength);
        }
        if strict && request.connect.host.id == [0; 16] {
            return Err(Reject::InvalidHostId);
        }
        if request.queue.sqsize > max_sqsize {
            return Err(Reject::InvalidQueueSize);
        }
        let association = Self {
            connect: request.connect,
            state: State::Active([0; QUEUES / 64]),
        };
        let binding = Binding {
            queue: request.queue,
            data: request.connect,
        };
        Ok((association, binding))
    }

    /// Checks a Create I/O Connection, and has `create` make the connection.
    ///
    /// `limits` is `None` unless the association has an enabled I/O controller.
    pub fn add_connection<T, E: From<Reject>>(
        &mut self,
        queue: QueueRequest,
        limits: Option<QueueLimits>,
        create: impl FnOnce(Binding) -> Result<T, E>,
    ) -> Result<T, E> {
        let State::Active(queues) = &mut self.state else {
            return Err(Reject::InvalidAssociation.into());
        };
        let limits = limits.filter(|limits| (1..=limits.max_qid).contains(&queue.qid));
        let limits = limits.ok_or(Reject::InvalidQueueId)?;
        let bit = 1 << (queue.qid % 64);
        let word = queues.get_mut(usize::from(queue.qid / 64));
        let word = word
            .filter(|word| **word & bit == 0)
            .ok_or(Reject::InvalidQueueId)?;
        if queue.sqsize > limits.max_sqsize {
            return Err(Reject::InvalidQueueSize.into());
        }
        let data = ConnectData {
            cntlid: limits.cntlid,
            ..self.connect
        };
        let connection = create(Binding { queue, data })?;
        *word |= bit;
        Ok(connection)
    }

    /// Starts the termination, unless it has started: the host sent a Disconnect or is gone, or
    /// one of the connections has ended (§4.3.1).
    pub fn terminate(&mut self) {
        if self.is_active() {
            self.state = State::Terminating(Termination::default());
        }
    }

    /// Tells whether termination has not started.
    pub fn is_active(&self) -> bool {
        matches!(self.state, State::Active(_))
    }

    /// Returns the termination, if it has started.
    pub fn termination(&mut self) -> Option<&mut Termination<I>> {
        match &mut self.state {
            State::Active(_) => None,
            State::Terminating(termination) => Some(termination),
        }
    }
}
