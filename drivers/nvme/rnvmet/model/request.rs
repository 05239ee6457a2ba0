// SPDX-License-Identifier: GPL-2.0

//! A command on its way through the target.

mod stage;

pub(crate) use stage::{complete, defer, defer_with_copy, Stage};

use super::{
    backend::Storage,
    cluster::Permit,
    limit::Booking,
    namespace_ref::NamespaceRef,
    object_counts::{Counted, Kind},
    operation::Operation,
    ranges::Claim,
    traffic::Throttled,
};
use kernel::{prelude::KVec, sync::Arc};
use kernel_ext::{
    block::RequestPages,
    io::Payload,
    mailbox::Mailbox,
    net::Loan,
    owned::{List, Owned},
    page::PageBuffer,
    time::{Duration, Instant},
};
use nvme_proto::{
    capsule::{Direction, Sqe},
    command::Command,
    status::{Error, Outcome, Status},
    zoned::order::Footprint,
};
use zerocopy::FromZeros;

/// A backend may lack memory for good, as a tmpfs in a full cgroup does. The host then gets an
/// error before its own time-out, and the namespace can still be disabled.
const BACKEND_PATIENCE: Duration = Duration::from_secs(20);

/// A command with its one owner.
///
/// Dropping it, in any context, returns it to its queue. Its [`Stage`] says what happens then.
pub(crate) type Request = Owned<Slot>;

/// The state of one command. A queue keeps slots for reuse.
pub(crate) struct Slot {
    pub(crate) sqe: Sqe,
    /// The checked form of `sqe`, or why there is none.
    pub(crate) command: Result<Command, Error>,
    pub(crate) data: PageBuffer,
    /// Unless it is empty, the data of a Write is here, and `data` is only room for a copy.
    pub(crate) loan: Loan,
    /// Unless it is empty, the data is in this memory of the host's, and `data` is empty.
    pub(crate) pages: RequestPages,
    /// The protection information of its blocks, while that is apart from them.
    pub(crate) tuples: KVec<u8>,
    /// The length of the data, as the host's SGL gives it.
    pub(crate) data_len: u32,
    pub(crate) outcome: Outcome,
    stage: Stage,
    /// Keeps the namespace enabled while a backend has the request.
    pub(crate) namespace: Option<Arc<NamespaceRef>>,
    /// What is to be done while it holds `namespace`.
    pub(crate) operation: Operation,
    /// Whether a worker has had it, so that it may have had an effect.
    pub(crate) begun: bool,
    /// While it waits for a worker, whose turn it takes.
    pub(super) flow: usize,
    /// While it is the first of its flow to wait, the others.
    pub(super) followers: List<Slot>,
    /// The number by which the transport finds what it keeps about the command.
    pub(crate) tag: u16,
    /// What the buffer takes of the queue's budget, in bytes.
    pub(crate) charge: usize,
    /// The Write that is fused to this Compare, once both have their data.
    pub(crate) partner: Option<Request>,
    pub(crate) claim: Option<Claim>,
    /// Set if it had to wait for other servers, and has its turn now.
    pub(crate) permit: Option<Permit>,
    /// Its place in the queue's order of arrival.
    pub(crate) serial: u32,
    /// Set while it has a place in the order of a zone.
    pub(crate) footprint: Option<Footprint>,
    /// Whether the queue keeps a record by which to cancel it.
    pub(crate) tracked: bool,
    /// When rate limits let it start, once they have been asked.
    pub(crate) due: Option<Instant>,
    /// With `due`, its places under the limits of the namespace and of the host.
    pub(crate) bookings: [Option<Booking>; 2],
    /// Set while it waits for a rate limit.
    pub(crate) throttled: Option<Throttled>,
    /// How long it has waited for them before.
    pub(crate) throttled_micros: u64,
    /// When the transport took it off the wire.
    pub(crate) arrived: Instant,
    /// When it was given to the backend.
    pub(crate) started: Instant,
    /// Whether the backend's last attempt at it lacked memory.
    pub(crate) short_of_memory: bool,
    /// While it is parked, the last epoch that has to go first.
    pub(super) awaited_epoch: u64,
    home: Arc<Mailbox<Slot>>,
    _counted: Counted,
}

impl Slot {
    pub(crate) const UNDECIDED: Error = Error {
        status: Status::INTERNAL_ERROR,
        location: None,
        result: 0,
    };

    pub(crate) fn new(home: Arc<Mailbox<Slot>>) -> Self {
        Self {
            sqe: Sqe::new_zeroed(),
            command: Err(Self::UNDECIDED),
            data: PageBuffer::default(),
            loan: Loan::default(),
            pages: RequestPages::default(),
            tuples: KVec::new(),
            data_len: 0,
            outcome: Err(Self::UNDECIDED),
            stage: Stage::Pooled,
            namespace: None,
            operation: Operation::Flush,
            begun: false,
            flow: 0,
            followers: List::default(),
            tag: 0,
            charge: 0,
            partner: None,
            claim: None,
            permit: None,
            serial: 0,
            footprint: None,
            tracked: false,
            due: None,
            bookings: [None, None],
            throttled: None,
            throttled_micros: 0,
            arrived: Instant::BOOT,
            started: Instant::BOOT,
            short_of_memory: false,
            awaited_epoch: 0,
            home,
            _counted: Counted::new(Kind::Request),
        }
    }

    /// Returns the storage that the request keeps open, with the memory that has its data.
    #[inline]
    pub(crate) fn storage(&mut self) -> Option<(Storage<'_>, Payload<'_>)> {
        let storage = self.namespace.as_ref()?.backend.storage();
        Some((storage, memory(&mut self.data, &self.loan, &mut self.pages)))
    }

    /// Returns the memory that has its data.
    #[inline]
    pub(crate) fn memory(&mut self) -> Payload<'_> {
        memory(&mut self.data, &self.loan, &mut self.pages)
    }

    /// Returns until when a backend that lacks memory is asked again.
    pub(crate) fn patience(&self) -> Instant {
        self.started.saturating_add(BACKEND_PATIENCE)
    }

    pub(crate) fn belongs_to(&self, mailbox: &Arc<Mailbox<Slot>>) -> bool {
        Arc::ptr_eq(&self.home, mailbox)
    }

    /// Tells whether `data` is to be sent to the host ahead of the completion.
    #[inline]
    pub(crate) fn has_data_for_host(&self) -> bool {
        self.stage != Stage::Abandoned
            && self.outcome.is_ok()
            && !self.data.is_empty()
            && self.sqe.direction() == Direction::ToHost
    }
}

#[inline]
fn memory<'a>(
    data: &'a mut PageBuffer,
    loan: &'a Loan,
    pages: &'a mut RequestPages,
) -> Payload<'a> {
    if !loan.is_empty() {
        loan.into()
    } else if pages.is_empty() {
        data.into()
    } else {
        pages.into()
    }
}
