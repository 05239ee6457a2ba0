// SPDX-License-Identifier: GPL-2.0

//! A reliable connection.

use super::{
    address_watch::AddressWatch,
    device::{Device, Domain},
    listener::Incoming,
    monitor::{End, Monitor},
    operation::Region,
    queue_pair::{QueuePair, Shape, DRAIN_REQUESTS},
    receive::{Buffers, Chain, Layout, Message},
    send::{Demand, Outgoing, Payload, Refusal, SendQueue},
    shared_receive::{SharedReceives, Subscription},
};
use crate::task::Waker;
use kernel::{
    error::to_result,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

/// The RNR retry count that stands for no limit.
const RETRY_FOR_EVER: u8 = 7;

/// What a connection must be able to do.
pub struct Parameters<'a> {
    /// How many messages the peer may have on their way.
    pub receive_depth: u16,
    /// How many operations we may have on their way.
    pub send_depth: u16,
    /// The length of the longest message from the peer. A longer one ends the connection.
    pub receive_len: usize,
    /// The length of our longest message.
    pub send_len: usize,
    /// The most bytes that one operation moves.
    pub max_transfer: u32,
    /// The most regions that one operation has.
    pub max_regions: u8,
    /// Where to draw receive buffers from, if their length fits and the adapter can share them.
    pub shared_receives: Option<&'a Arc<SharedReceives>>,
}

/// Where receive buffers come from, and with them the protection domain.
enum Receives {
    /// With a domain of its own, no other peer can reach what is registered for this one.
    Own(Buffers, Domain),
    Shared(Subscription),
}

impl Receives {
    fn new(device: Device, parameters: &Parameters<'_>, vector: u32) -> Result<Self> {
        let shared = parameters.shared_receives;
        if let Some(set) = shared.filter(|set| set.message_len == parameters.receive_len) {
            if let Some(subscription) = Subscription::new(set, device, vector)? {
                return Ok(Self::Shared(subscription));
            }
        }
        let layout = Layout::new(parameters.receive_len, device.limits().max_recv_sge)?;
        Ok(Self::Own(Buffers::new(layout), Domain::new(device)?))
    }

    fn domain(&self) -> &Domain {
        match self {
            Self::Own(_, domain) => domain,
            Self::Shared(subscription) => &subscription.queue().domain,
        }
    }

    fn shape(&self, demand: &Demand, depth: u16, vector: u32) -> Shape {
        let mut capabilities = bindings::ib_qp_cap {
            max_send_wr: demand.requests,
            max_recv_wr: 0,
            max_send_sge: demand.elements,
            max_recv_sge: 0,
            max_inline_data: 0,
            // The queue pair allocates its memory regions when it needs them.
            max_rdma_ctxs: 0,
        };
        let (receives, shared_receives) = match self {
            Self::Own(buffers, _) => {
                capabilities.max_recv_wr = u32::from(depth).saturating_add(DRAIN_REQUESTS);
                capabilities.max_recv_sge = buffers.layout.pieces();
                (capabilities.max_recv_wr, core::ptr::null_mut())
            }
            // One peer can use every buffer, and must not overflow a queue that others share.
            Self::Shared(subscription) => {
                (subscription.queue().size, subscription.queue().as_ptr())
            }
        };
        Shape {
            capabilities,
            shared_receives,
            completions: demand.requests.saturating_add(receives),
            vector,
            registrations: demand.registrations,
        }
    }
}

/// A connection that moves the buffers of objects of type `T`.
///
/// Operations and spent receive buffers collect until [`Self::post`]. Dropping the connection
/// disconnects, waits until the adapter has let go of all memory, and drops the payloads.
///
/// # Invariants
///
/// - `pair` is the queue pair of the ID in `incoming`, and `sends` is used with no other.
/// - The buffers in `received` and `spent` belong to `receives`.
/// - The fields are in the order in which they must be dropped.
///
/// # Examples
///
/// One turn of the job that owns a connection:
///
/// ```
/// use kernel_ext::rdma::{Connection, Payload};
/// use kernel_ext::task::Next;
///
/// fn turn<T: Payload>(connection: &mut Connection<T>, finished: impl Fn(T)) -> Next {
///     while let Some(payload) = connection.next_finished() {
///         finished(payload);
///     }
///     while let Some(message) = connection.message() {
///         pr_info!("a message of {} bytes\n", message.len());
///         connection.consume();
///     }
///     connection.post();
///     connection.end().map_or(Next::OnWake, |_| Next::Done)
/// }
/// ```
pub struct Connection<T: Payload> {
    pair: QueuePair,
    sends: SendQueue<T>,
    received: Chain,
    spent: Chain,
    /// How many messages were consumed, modulo 2<sup>32</sup>.
    consumed: u32,
    receive_depth: u16,
    receives: Receives,
    _watch: AddressWatch,
    incoming: Incoming,
}

// SAFETY: The C objects are not tied to a thread, and `T` is `Send`.
unsafe impl<T: Payload> Send for Connection<T> {}

impl<T: Payload> Connection<T> {
    /// Creates a connection, or gives `incoming` back with the error. Receive buffers of its own
    /// come from [`Self::provide_receives`].
    ///
    /// `waker` is woken by messages, by completions, and when the connection ends.
    pub fn new(
        mut incoming: Incoming,
        parameters: &Parameters<'_>,
        waker: Waker,
    ) -> Result<Self, (Incoming, Error)> {
        static NEXT_VECTOR: Atomic<u32> = Atomic::new(0);

        let create = || {
            // SAFETY: The ID came with a request, and is dropped after all that is made here.
            let device = unsafe { incoming.id.device() };
            let monitor = Monitor::for_queue_pair(waker, device);
            incoming.set_monitor(Arc::new(monitor, GFP_KERNEL)?);
            let Incoming { id, monitor, .. } = &incoming;
            let vector = NEXT_VECTOR
                .fetch_add(1, Relaxed)
                .checked_rem(device.vectors());
            let vector = vector.unwrap_or(0);
            let watch = AddressWatch::new(id, monitor.clone())?;
            let demand = Demand::new(device, parameters)?;
            let receives = Receives::new(device, parameters, vector)?;
            let sends = SendQueue::new(receives.domain(), &demand, parameters)?;
            let shape = receives.shape(&demand, parameters.receive_depth, vector);
            // SAFETY: An `Incoming` has no queue pair. Our invariants and destructor do the rest.
            let pair = unsafe { QueuePair::new(id, receives.domain(), &shape, monitor.clone()) }?;
            Ok((pair, sends, receives, watch))
        };
        match create() {
            Ok((pair, sends, receives, watch)) => Ok(Self {
                pair,
                sends,
                received: Chain::EMPTY,
                spent: Chain::EMPTY,
                consumed: 0,
                receive_depth: parameters.receive_depth,
                receives,
                _watch: watch,
                incoming,
            }),
            Err(error) => Err((incoming, error)),
        }
    }

    /// Posts new receive buffers until the connection has `count`, but no more than its depth.
    ///
    /// It does nothing where buffers are shared.
    pub fn provide_receives(&mut self, count: u16) -> Result {
        let Receives::Own(buffers, domain) = &mut self.receives else {
            return Ok(());
        };
        let count = count.min(self.receive_depth).into();
        let grown = buffers.grow(domain, count, &mut self.spent);
        self.post_receives();
        grown
    }

    /// Accepts the request, and tells the peer `private_data`. The peer may not read our memory.
    pub fn accept(&mut self, private_data: &[u8]) -> Result {
        let Incoming {
            id, rnr_retries, ..
        } = &self.incoming;
        // By default, a peer that finds no buffer pauses for 655 ms. One that tries only a few times
        // is better off with that.
        if *rnr_retries == RETRY_FOR_EVER {
            let pause = bindings::ib_rnr_timeout_IB_RNR_TIMER_001_28 as u8;
            // SAFETY: The ID is valid, and is that of a reliable connection.
            to_result(unsafe { bindings::rdma_set_min_rnr_timer(id.as_ptr(), pause) })?;
        }
        let limit = u8::try_from(self.pair.device.limits().max_qp_init_rd_atom);
        let mut answer = bindings::rdma_conn_param {
            private_data: private_data.as_ptr().cast(),
            private_data_len: u8::try_from(private_data.len())?,
            responder_resources: 0,
            initiator_depth: self.incoming.read_depth().min(limit.unwrap_or(u8::MAX)),
            flow_control: 1,
            rnr_retry_count: *rnr_retries,
            // SAFETY: It has only integers and a pointer.
            ..unsafe { core::mem::zeroed() }
        };
        to_result(id.with_handler_locked(|| {
            // SAFETY: The ID is valid and locked, as the function requires. It checks the state.
            unsafe { bindings::rdma_accept(id.as_ptr(), &mut answer) }
        }))
    }

    /// Refuses the request after all, and tells the peer `private_data`.
    pub fn reject(self, private_data: &[u8]) {
        self.incoming.send_rejection(private_data);
    }

    /// Tells why the connection is of no more use, if so.
    #[inline]
    pub fn end(&self) -> Option<End> {
        self.incoming.monitor.end()
    }

    /// Returns the oldest message that has not been [consumed](Self::consume).
    ///
    /// Messages that follow the [end](Self::end) of the connection are withheld.
    #[inline]
    pub fn message(&mut self) -> Option<Message<'_>> {
        if self.received.first().is_none() {
            self.received = self.pair.context.arrivals.collect();
        }
        // A failed receive reports the end before it is collected.
        self.received.first().filter(|_| self.end().is_none())
    }

    /// Releases the message that [`Self::message`] returned, so that its buffer can be posted
    /// again.
    #[inline]
    pub fn consume(&mut self) {
        if self.received.recycle_first(&mut self.spent) {
            self.consumed = self.consumed.wrapping_add(1);
        }
    }

    /// Returns how many messages have arrived and have not been consumed.
    #[inline]
    pub fn waiting_messages(&self) -> u32 {
        self.pair
            .context
            .arrivals
            .count()
            .wrapping_sub(self.consumed)
    }

    /// Tells whether a message has not been consumed, or a Read has not been taken back.
    pub fn is_receiving(&self) -> bool {
        self.waiting_messages() != 0 || self.sends.has_reads()
    }

    /// Adds an operation that fills the buffer of `payload`, from its start, from `regions`, and
    /// [posts](Self::post) it.
    #[inline]
    pub fn read(&mut self, payload: T, regions: &[Region]) -> Result<(), (T, Refusal)> {
        // This also posts the Sends that were added before. They let the peer send more, so the
        // receive buffers must be there first.
        self.post_receives();
        self.sends.add(&self.pair, payload, regions, None)
    }

    /// Adds an operation that fills `regions` from the buffer of `payload`, then sends `message`.
    #[inline]
    pub fn write_and_send(
        &mut self,
        payload: T,
        regions: &[Region],
        message: Outgoing<'_>,
    ) -> Result<(), (T, Refusal)> {
        self.sends.add(&self.pair, payload, regions, Some(message))
    }

    /// Posts the spent receive buffers, and then the new operations, which finish together.
    #[inline]
    pub fn post(&mut self) {
        self.post_receives();
        self.sends.post(&self.pair);
    }

    #[inline]
    fn post_receives(&mut self) {
        // SAFETY: By the invariants, the buffers belong to the queue that they are posted to and
        // outlive it. It has room for them all.
        self.pair.check_posted(unsafe {
            match &self.receives {
                Receives::Shared(subscription) => subscription.queue().post(&mut self.spent),
                Receives::Own(..) => self
                    .spent
                    .post(|requests| bindings::ib_post_recv(self.pair.as_ptr(), requests)),
            }
        });
    }

    /// Takes the payload of the oldest operation, if that has succeeded.
    #[inline]
    pub fn next_finished(&mut self) -> Option<T> {
        self.sends.next_finished(&self.pair)
    }
}

impl<T: Payload> Drop for Connection<T> {
    fn drop(&mut self) {
        // SAFETY: The ID is valid. If this fails there is no connection, or no adapter to end it.
        unsafe { bindings::rdma_disconnect(self.incoming.id.as_ptr()) };
        self.pair.drain();
        // SAFETY: The queue pair is drained. It wants its registrations back before it goes.
        unsafe { self.sends.unmap_all(&self.pair) };
        if let Receives::Shared(_) = self.receives {
            while self.received.recycle_first(&mut self.spent) {}
            self.received = self.pair.context.arrivals.collect();
            while self.received.recycle_first(&mut self.spent) {}
            self.post_receives();
        }
    }
}
