// SPDX-License-Identifier: GPL-2.0

//! A pair of submission and completion queues: everything that happens to a command between the
//! wire and the backend, for every transport.
//!
//! A transport's job owns the [`Queue`], so its state needs no lock. Each time that it runs, it:
//!
//! 1. calls [`Queue::arrive`] for each capsule, in order, and then one of
//!    - [`Queue::submit`], if the data is in the host or there is none,
//!    - [`Queue::submit_in_place`], if it is in memory that a backend could use,
//!    - [`Queue::reserve`], and [`Queue::execute`] once it has filled in the capsule's data,
//!    - [`Queue::fail`];
//! 2. calls [`Queue::poll`];
//! 3. fetches the data of each [`Queue::next_fetch`], for [`Queue::execute`];
//! 4. sends the data and the [`Queue::completion`] of each [`Queue::next_response`], and passes the
//!    request to [`Queue::recycle`];
//! 5. goes to sleep for no longer than [`Queue::next_run`] says, or, if it can poll, than
//!    [`Queue::busy_wait`] makes of that.
//!
//! When the connection is lost, it calls [`Queue::close`], or [`Queue::close_in_order`] if the host
//! has closed it. Once the queue [is not open](Queue::is_open), for whatever reason, it drops its
//! requests, and polls until the queue [is drained](Queue::is_drained).

mod admission;
mod auth;
mod backend;
mod buffers;
mod cancel;
mod completion;
mod connect;
mod data_len;
mod dispatch;
mod events;
mod fabrics;
mod fused;
mod in_place;
mod keep_alive;
mod lifecycle;
mod loans;
mod polling;
mod shutdown;
mod state;
mod throttle;
mod zone_order;

pub(crate) use state::Membership;

use crate::model::{
    endpoint::{Endpoint, Peer},
    memory::MEMORY_RETRY,
    namespace_ref::NamespaceRefs,
    notifier::Notifier,
    object_counts::{Counted, Kind},
    offload::Batch,
    psk::Psk,
    request::{Request, Slot},
};
use admission::Place;
use buffers::Buffers;
use cancel::Away;
use connect::Delay;
use fused::Fused;
use kernel::{alloc::AllocError, prelude::*, sync::Arc};
use kernel_ext::{
    block,
    mailbox::Mailbox,
    nvme::trace,
    owned::List,
    page::PagePool,
    task::{Next, Waker},
    time::Instant,
};
use nvme_proto::{
    capsule::{Cqe, Direction, Sqe},
    command::{
        fabrics::{fctype, Fabrics},
        Command, QueueKind,
    },
    flow::SubmissionQueue,
    gate::QueueState,
    status::Error,
};
use polling::Polling;
use state::State;
use throttle::Throttle;
use zone_order::ZoneOrder;

/// The queue that a host said it would connect, on a transport that is told beforehand.
#[derive(Clone, Copy)]
pub(crate) struct Announced {
    pub(crate) qid: u16,
    /// The transport has room for no larger queue.
    pub(crate) sqsize: u16,
}

/// Why [`Queue::arrive`] did not take a command.
pub(crate) enum Untaken {
    /// There is no memory. Offer it again after [`MEMORY_RETRY`].
    Later,
    /// The queue takes no more commands. Ignore it.
    Never,
}

/// What a queue's commands can be for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Serves {
    Blocks,
    /// Blocks, of which some are in zones.
    Zones,
    Drive,
}

pub(crate) struct Queue {
    pub(crate) endpoint: Arc<Endpoint>,
    pub(crate) peer: Peer,
    /// What Connect has to agree with.
    pub(crate) announced: Option<Announced>,
    /// Set by a transport that keeps capsules in buffers which other queues need too.
    pub(crate) shares_receives: bool,
    pub(crate) notifier: Arc<Notifier>,
    /// Set by the transport, before any command, if the connection has TLS.
    pub(crate) psk: Option<Psk>,
    mailbox: Arc<Mailbox<Slot>>,
    state: State,
    serves: Serves,
    flow: SubmissionQueue,
    /// Anything longer is up to [`Self::allow_long_transfer`].
    max_transfer: u32,
    buffers: Buffers,
    namespaces: NamespaceRefs,
    /// Requests whose data the transport is to fetch.
    fetches: List<Slot>,
    /// Requests that have all that they need to run.
    ready: List<Slot>,
    /// Requests that are to run again after [`MEMORY_RETRY`].
    postponed: List<Slot>,
    /// Writes that wait for the host's write barrier to come down.
    held_back: List<Slot>,
    /// Requests that have their data and wait for another of the queue's: halves of fused
    /// operations, and what is behind an earlier command for its zone.
    dependents: List<Slot>,
    responses: List<Slot>,
    away: Away,
    fused: Fused,
    zone_order: ZoneOrder,
    throttle: Throttle,
    /// Set if its port polls.
    polling: Option<KBox<Polling>>,
    /// How many commands have arrived.
    arrivals: u32,
    in_backend: u32,
    /// Where the last read or write ended, in bytes.
    stream_end: u64,
    /// The time of the last [`Self::poll`].
    now: Instant,
    /// When the first command since then arrived. The others of its batch share that time.
    batch_arrival: Option<Instant>,
    _counted: Counted,
}

impl Queue {
    /// Creates an unconnected queue for the job of `waker`. Fails with `ESHUTDOWN` if the port
    /// has stopped, and with `EBUSY`, which has been logged, if it has too many such queues.
    pub(crate) fn new(endpoint: &Arc<Endpoint>, peer: Peer, waker: Waker) -> Result<Self> {
        let place = Place::pending(&endpoint.port, &peer)?;
        let mailbox = Arc::new(Mailbox::new(waker.clone()), GFP_KERNEL)?;
        let notifier = Arc::new(Notifier::new(waker), GFP_KERNEL)?;
        let polling = Polling::new(endpoint.settings.poll_usecs)?;
        endpoint.add_queue(&notifier)?;
        let now = Instant::now();
        Ok(Self {
            endpoint: endpoint.clone(),
            peer,
            announced: None,
            shares_receives: false,
            notifier,
            psk: None,
            mailbox,
            state: State::Unconnected {
                place,
                deadline: endpoint.port.limits.connect_timeout.after(now),
                delay: Delay::None,
            },
            serves: Serves::Blocks,
            flow: SubmissionQueue::default(),
            max_transfer: endpoint.max_transfer(false),
            buffers: Buffers::new(&endpoint.target.memory),
            namespaces: NamespaceRefs::default(),
            fetches: List::default(),
            ready: List::default(),
            postponed: List::default(),
            held_back: List::default(),
            dependents: List::default(),
            responses: List::default(),
            away: Away::default(),
            fused: Fused::default(),
            zone_order: ZoneOrder::default(),
            throttle: Throttle::default(),
            polling,
            arrivals: 0,
            in_backend: 0,
            stream_end: 0,
            now,
            batch_arrival: None,
            _counted: Counted::new(Kind::Queue),
        })
    }

    /// Takes a command off the wire.
    #[inline(always)]
    pub(crate) fn arrive(&mut self, sqe: &Sqe) -> Result<Request, Untaken> {
        self.check_notifier();
        if self.serves != Serves::Blocks {
            return self.arrive_slowly(sqe);
        }
        self.take_command(sqe, Command::decode)
    }

    #[inline(never)]
    fn arrive_slowly(&mut self, sqe: &Sqe) -> Result<Request, Untaken> {
        match self.serves {
            Serves::Drive => self.take_command(sqe, nvme_proto::passthru::decode),
            Serves::Blocks | Serves::Zones => self.arrive_in_order(sqe),
        }
    }

    #[inline(always)]
    fn take_command(
        &mut self,
        sqe: &Sqe,
        decode: impl FnOnce(&Sqe, QueueKind) -> Result<Command, Error>,
    ) -> Result<Request, Untaken> {
        let gate = self.state.gate().ok_or(Untaken::Never)?;
        let request = self.buffers.take_slot(&self.mailbox);
        let mut request = request.map_err(|_| Untaken::Later)?;
        if self.flow.arrive().is_err() {
            self.buffers.recycle(request);
            self.fatal_error("the host overran a submission queue");
            return Err(Untaken::Never);
        }
        request.sqe = *sqe;
        request.arrived = *self.batch_arrival.get_or_insert_with(Instant::now);
        request.command = gate.admit_with(sqe, decode);
        self.arrivals = self.arrivals.wrapping_add(1);
        if gate != QueueState::Ready(QueueKind::Io) {
            request = self.screen(request).ok_or(Untaken::Never)?;
        }
        request.serial = self.arrivals;
        let (cntlid, qid) = self.identifiers();
        trace::command(cntlid, qid, zerocopy::transmute_ref!(sqe));
        if sqe.half().is_some() || self.fused.is_open() {
            self.sequence(&mut request);
        }
        Ok(request)
    }

    /// Looks at a new command of any queue but a live I/O queue. Gives `None` if it closes the queue.
    #[inline(never)]
    fn screen(&mut self, request: Request) -> Option<Request> {
        match &self.state {
            State::Admin(admin) if admin.only_lingers => self.turn_away(request),
            _ => self.ration(request),
        }
    }

    /// Goes on with a command whose `len` bytes of data are in the host, or are wanted there.
    #[inline(always)]
    pub(crate) fn submit(&mut self, mut request: Request, len: u32) {
        let mut checked = self.check_length(&mut request, len);
        if checked.is_ok() && len != 0 && request.sqe.direction() == Direction::ToController {
            checked = self.check_before_fetch(&request);
        }
        match checked {
            Ok(()) => {
                if let Some(request) = self.buffers.provide(request, &self.dependents) {
                    self.proceed(request);
                }
            }
            Err(error) => self.fail(request, error),
        }
    }

    /// Gives a command a buffer for the `len` bytes in its capsule.
    ///
    /// If the command is going to fail, the buffer stays empty and the data is to be discarded.
    /// After an error, call it again after [`MEMORY_RETRY`].
    #[inline(always)]
    pub(crate) fn reserve(&mut self, request: &mut Request, len: u32) -> Result<(), AllocError> {
        match self.check_length(request, len) {
            Ok(()) if self.buffers.has_room_for(request) => self.buffers.fill(request),
            Ok(()) => self.reserve_slowly(request),
            Err(error) => {
                request.command = Err(error);
                Ok(())
            }
        }
    }

    /// The transport receives nothing while a capsule waits for its buffer. So the capsule waits
    /// only for buffers that come back without more from the host, and never holds up Keep Alive or
    /// another queue.
    #[cold]
    fn reserve_slowly(&mut self, request: &mut Request) -> Result<(), AllocError> {
        while let Some(request) = self.buffers.next_provided(&self.dependents) {
            self.proceed(request);
        }
        let pinned = if self.is_io_queue() && !self.shares_receives {
            [&self.fetches, &self.dependents]
                .map(buffers::charge_of)
                .into_iter()
                .fold(self.away.charge(), usize::saturating_add)
        } else {
            usize::MAX
        };
        self.buffers.fill_for_capsule(request, pinned)
    }

    /// Goes on with a command whose data has arrived.
    #[inline]
    pub(crate) fn execute(&mut self, request: Request) {
        self.ready.push_back(request);
    }

    /// Fails a command, with `error` unless the command itself is at fault.
    #[inline(never)]
    pub(crate) fn fail(&mut self, request: Request, error: Error) {
        let error = request.command.err().unwrap_or(error);
        if request.sqe.fctype() == Some(fctype::CONNECT) {
            connect::malformed(self, error);
        }
        self.finish(request, Err(error));
    }

    /// Runs the commands that are ready, and gathers those that are done.
    #[inline]
    pub(crate) fn poll(&mut self) {
        (self.now, self.batch_arrival) = (Instant::now(), None);
        self.check_notifier();
        if self.fused.is_open() {
            self.watch_fused();
        }
        if self.throttle.next_due.is_some_and(|due| due <= self.now) {
            self.release_due();
        }
        while let Some(request) = self.buffers.next_provided(&self.dependents) {
            self.proceed(request);
        }
        for request in self.postponed.drain() {
            self.ready.push_back(request);
        }
        if !self.ready.is_empty() {
            if let Some(membership) = self.membership().filter(|m| m.qid != 0) {
                membership.controller.note_traffic();
            }
            self.mailbox.hush();
            block::plugged(|plug| {
                while let Some(request) = self.ready.pop_front() {
                    plug.expect(self.buffers.slots_in_use().wrapping_sub(self.in_backend));
                    self.run(request);
                }
            });
        }
        self.poll_authentication();
        let returned = self.mailbox.collect();
        if !returned.is_empty() {
            // A backend may have completed them inside submission, since the clock was read.
            self.now = Instant::now();
            let mut batch = Batch::default();
            returned.for_each(|request| self.take_back(request, &mut batch));
        }
        self.advance();
        if self.buffers.trim(self.now) && self.buffers.all_returned() {
            self.release_namespaces();
        }
    }

    /// Tells whether [`Self::next_fetch`] would return a command.
    #[inline]
    pub(crate) fn has_fetches(&self) -> bool {
        !self.fetches.is_empty()
    }

    /// Returns a command whose buffer is ready for the host's data.
    #[inline]
    pub(crate) fn next_fetch(&mut self) -> Option<Request> {
        let mut request = self.fetches.pop_front()?;
        // Without the record, the command merely cannot be aborted.
        self.away.track(&mut request);
        Some(request)
    }

    /// Returns the command that [`Self::next_response`] would.
    #[inline]
    pub(crate) fn peek_response(&self) -> Option<&Slot> {
        self.responses.front()
    }

    /// Returns a command that is over.
    #[inline]
    pub(crate) fn next_response(&mut self) -> Option<Request> {
        self.responses.pop_front()
    }

    /// Returns what to tell the host, if anything. Completions must be sent in the order in which
    /// they were asked for.
    #[inline]
    pub(crate) fn completion(&mut self, request: &mut Request) -> Option<Cqe> {
        let sqhd = match (&request.command, &request.outcome) {
            (Ok(Command::Fabrics(Fabrics::Connect(connect))), Ok(_)) => self
                .flow
                .complete_connect(connect.sqsize, !connect.disable_flow_control),
            _ => self.flow.complete(),
        };
        request
            .answer()
            .then(|| Cqe::new(request.sqe.cid.get(), sqhd, request.outcome))
    }

    /// Takes back a request that has been answered. Dropping it does the same more slowly.
    #[inline]
    pub(crate) fn recycle(&mut self, request: Request) {
        self.buffers.recycle(request);
    }

    /// Returns when [`Self::poll`] has to be called at the latest.
    #[inline]
    pub(crate) fn next_run(&self) -> Next {
        if !self.ready.is_empty() {
            return Next::Soon;
        }
        let next = self
            .state
            .next_run()
            .earliest(self.buffers.next_run(self.now, &self.dependents))
            .earliest(self.fused.next_run())
            .earliest(self.throttle.next_due.map_or(Next::OnWake, Next::At));
        if self.postponed.is_empty() {
            next
        } else {
            next.earliest(Next::At(self.now.saturating_add(MEMORY_RETRY)))
        }
    }

    /// Returns the pages of this queue, which have never held another host's data.
    #[inline]
    pub(crate) fn pages(&mut self) -> &mut PagePool {
        &mut self.buffers.pages
    }

    /// Returns the means to leave the data of a Write in its packets.
    #[inline]
    pub(crate) fn loans(&mut self) -> &mut loans::Loans {
        &mut self.buffers.loans
    }

    /// Tells whether no command has come or gone for so long that memory should be given back.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.buffers.is_idle()
    }

    /// Tells whether completions go without a queue head, so that a transport may leave them out.
    #[inline]
    pub(crate) fn flow_control_disabled(&self) -> bool {
        self.flow.flow_control_disabled()
    }

    /// Returns what Connect has made of the queue.
    #[inline]
    pub(crate) fn membership(&self) -> Option<&Membership> {
        self.state.membership()
    }

    #[inline]
    pub(crate) fn is_io_queue(&self) -> bool {
        self.membership().is_some_and(|m| m.qid != 0)
    }

    /// Returns those of the controller and of the queue, or zeroes before Connect.
    #[inline(always)]
    fn identifiers(&self) -> (u16, u16) {
        self.membership()
            .map_or((0, 0), |m| (m.controller.id, m.qid))
    }

    #[inline(always)]
    fn check_length(&mut self, request: &mut Request, len: u32) -> Result<(), Error> {
        let command = request.command.as_ref().map_err(|error| *error)?;
        command.data_len().check(len)?;
        if len > self.max_transfer {
            self.allow_long_transfer(len)?;
        }
        request.data_len = len;
        Ok(())
    }

    /// Goes on with a submitted command that has its buffer.
    #[inline(always)]
    fn proceed(&mut self, request: Request) {
        if request.data_len != 0 && request.sqe.direction() == Direction::ToController {
            self.fetches.push_back(request);
        } else {
            self.ready.push_back(request);
        }
    }
}
