// SPDX-License-Identifier: GPL-2.0

//! The send queue: RDMA Reads, and RDMA Writes that a Send follows.

use super::{
    connection::Parameters,
    device::{Device, Domain, Mapping},
    operation::{Operation, Region},
    queue_pair::{QueuePair, Registrations, Signal, DRAIN_REQUESTS},
};
use crate::page::{PageBuffer, PAGE_SIZE};
use core::{num::NonZero, ptr};
use kernel::prelude::*;

/// More elements in a request would only make every entry of the send queue larger.
const MAX_ELEMENTS: u32 = 32;

/// An object that holds a buffer. The connection owns it while the adapter uses the buffer.
///
/// It borrows nothing, since forgetting the connection would end the borrow but not the transfer.
pub trait Payload: Send + 'static {
    /// Returns the buffer.
    fn buffer(&mut self) -> &mut PageBuffer;
}

/// Why an operation was not started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// The send queue or the memory registrations are used up until other operations complete.
    Full,
    /// Memory or DMA addresses are short.
    NoMemory,
    /// It exceeds the buffer or the connection's [`Parameters`], or the adapter cannot map it.
    Invalid,
}

/// A message for the peer.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    /// What it says.
    pub bytes: &'a [u8],
    /// A key of the peer that its arrival invalidates.
    pub invalidate: Option<u32>,
}

/// What a send queue asks of the adapter.
pub(super) struct Demand {
    pub(super) requests: u32,
    pub(super) elements: u32,
    pub(super) registrations: Registrations,
    /// The requests of the largest operation.
    largest: u32,
}

impl Demand {
    /// Makes room for `send_depth` small operations, or for fewer and larger ones.
    pub(super) fn new(device: Device, parameters: &Parameters<'_>) -> Result<Self> {
        let limits = device.limits();
        let elements = limits.max_send_sge.min(MAX_ELEMENTS);
        let per_request = NonZero::new(elements.min(limits.max_sge_rd)).ok_or(ENOTSUPP)?;
        let registers = device.pages_per_registration();
        let per_transfer = NonZero::new(registers.unwrap_or(u32::MAX)).ok_or(ENOTSUPP)?;
        let (depth, regions) = (
            u32::from(parameters.send_depth),
            u32::from(parameters.max_regions),
        );
        // Each region may start within a page, and ends a transfer. Each transfer ends a request.
        let pages = parameters
            .max_transfer
            .div_ceil(PAGE_SIZE as u32)
            .saturating_add(regions);
        let transfers = (pages / per_transfer).saturating_add(regions);
        let direct = (pages / per_request).saturating_add(transfers);
        let largest = direct.max(device.requests_for(transfers)).saturating_add(1);
        let limit = depth.max(transfers);
        let requests = depth
            .saturating_add(device.requests_for(limit))
            .saturating_add(largest)
            .saturating_add(DRAIN_REQUESTS);
        Ok(Self {
            requests: requests.min(limits.max_qp_wr),
            elements,
            registrations: Registrations {
                limit,
                pages: per_transfer,
            },
            largest,
        })
    }
}

/// A ring of operations, which are given back in the order in which they were added.
///
/// # Invariants
///
/// - The `len` operations from `oldest` on have a payload and are mapped for one queue pair,
///   which every method is given. The others are not mapped.
/// - The last `staged` of them have not been posted, and the adapter is done with the first
///   `finished`.
/// - Reads end the chain that they are posted in, so they have a completion of their own.
/// - `messages` has `message_len` bytes for each operation.
pub(super) struct SendQueue<T> {
    operations: KVVec<Operation<T>>,
    oldest: usize,
    len: usize,
    staged: usize,
    finished: usize,
    /// How many completions of each [`Signal`] have been accounted for.
    reads_seen: u32,
    sends_seen: u32,
    free_requests: u32,
    largest: u32,
    messages: Mapping,
    message_len: usize,
}

impl<T: Payload> SendQueue<T> {
    pub(super) fn new(
        domain: &Domain,
        demand: &Demand,
        parameters: &Parameters<'_>,
    ) -> Result<Self> {
        let free_requests = demand.requests.saturating_sub(DRAIN_REQUESTS);
        if free_requests < demand.largest {
            return Err(ENOSPC);
        }
        let depth = usize::from(parameters.send_depth);
        let mut operations = KVVec::with_capacity(depth, GFP_KERNEL)?;
        for _ in 0..depth {
            operations.push(Operation::new(), GFP_KERNEL)?;
        }
        let bytes = depth.checked_mul(parameters.send_len).ok_or(EINVAL)?;
        Ok(Self {
            operations,
            oldest: 0,
            len: 0,
            staged: 0,
            finished: 0,
            reads_seen: 0,
            sends_seen: 0,
            free_requests,
            largest: demand.largest,
            messages: Mapping::new(domain, bytes, bindings::dma_data_direction::DMA_TO_DEVICE)?,
            message_len: parameters.send_len,
        })
    }

    /// Returns the index of the operation that has `age` older ones.
    #[inline]
    fn index(&self, age: usize) -> usize {
        let index = self.oldest.wrapping_add(age);
        index.checked_sub(self.operations.len()).unwrap_or(index)
    }

    /// Stages Writes to `regions` and a Send of `message`, or posts Reads if there is no message.
    #[inline]
    pub(super) fn add(
        &mut self,
        pair: &QueuePair,
        mut payload: T,
        regions: &[Region],
        message: Option<Outgoing<'_>>,
    ) -> Result<(), (T, Refusal)> {
        let has_room = self.len < self.operations.len() && self.free_requests >= self.largest;
        let index = self.index(self.len);
        let Some(operation) = self.operations.get_mut(index).filter(|_| has_room) else {
            return Err((payload, Refusal::Full));
        };
        match message {
            Some(Outgoing { bytes, invalidate })
                if (1..=self.message_len).contains(&bytes.len()) =>
            {
                let offset = index.wrapping_mul(self.message_len);
                // SAFETY: By the invariants this range is the operation's, which is not in flight.
                unsafe { self.messages.write(offset, bytes) };
                operation.prepare_send(self.messages.element(offset, bytes.len()), invalidate);
            }
            Some(_) => return Err((payload, Refusal::Invalid)),
            None => operation.prepare_read(),
        }
        // SAFETY: The operation was not in use. It is unmapped below or keeps the payload, which
        // nobody touches until then.
        let refusal = match unsafe { operation.map(pair, payload.buffer(), regions) } {
            Ok(()) if (1..=self.largest).contains(&operation.requests) => {
                operation.payload = Some(payload);
                self.free_requests = self.free_requests.wrapping_sub(operation.requests);
                self.len = self.len.wrapping_add(1);
                self.staged = self.staged.wrapping_add(1);
                if message.is_none() {
                    // INVARIANT: If this posts nothing, nothing is ever posted again.
                    self.post(pair);
                }
                return Ok(());
            }
            // Registrations come back only from other operations.
            Err(EAGAIN) if self.len != 0 => Refusal::Full,
            // The DMA API reports any shortage of addresses for a list of pages as `EIO`.
            Err(ENOMEM | EIO) => Refusal::NoMemory,
            _ => Refusal::Invalid,
        };
        // SAFETY: Nothing of it was posted.
        unsafe { operation.unmap(pair) };
        Err((payload, refusal))
    }

    /// Posts the staged operations as one chain with one completion.
    #[inline]
    pub(super) fn post(&mut self, pair: &QueuePair) {
        // After a chain that was refused, the next one's completion would be taken for its own.
        if self.staged == 0 || pair.context.monitor.end().is_some() {
            return;
        }
        let mut chain = ptr::null_mut();
        let operations = self.operations.as_mut_ptr();
        for age in (self.len.wrapping_sub(self.staged)..self.len).rev() {
            // SAFETY: By the invariants, the index is that of a mapped and staged operation.
            chain = unsafe { (*operations.add(self.index(age))).link(pair, chain) };
        }
        self.staged = 0;
        // SAFETY: The requests are ours until they are posted, and the memory that they name stays
        // mapped until they are over. `free_requests` has kept room for them.
        pair.check_posted(unsafe { bindings::ib_post_send(pair.as_ptr(), chain) });
    }

    /// Accounts for the completion of the oldest chain, and returns its number of operations.
    #[inline]
    fn finish_chain(&mut self, pair: &QueuePair) -> Option<usize> {
        let has_read = pair.succeeded(Signal::Read) != self.reads_seen;
        let has_send = pair.succeeded(Signal::Send) != self.sends_seen;
        if !has_read && !has_send {
            return None;
        }
        let posted = self.len.wrapping_sub(self.staged);
        let (age, signal) = (0..posted).find_map(|age| {
            let operation = self.operations.get(self.index(age))?;
            operation.signalled.then(|| (age, operation.signal()))
        })?;
        let seen = match signal {
            Signal::Read if has_read => &mut self.reads_seen,
            Signal::Send if has_send => &mut self.sends_seen,
            _ => return None,
        };
        *seen = seen.wrapping_add(1);
        Some(age.wrapping_add(1))
    }

    /// Tells whether any Read has not been [given back](Self::next_finished).
    pub(super) fn has_reads(&self) -> bool {
        (0..self.len)
            .filter_map(|age| self.operations.get(self.index(age)))
            .any(|operation| matches!(operation.signal(), Signal::Read))
    }

    /// Takes the payload of the oldest operation, if that has succeeded.
    #[inline]
    pub(super) fn next_finished(&mut self, pair: &QueuePair) -> Option<T> {
        if self.finished == 0 {
            self.finished = self.finish_chain(pair)?;
        }
        self.finished = self.finished.wrapping_sub(1);
        let index = self.oldest;
        self.oldest = self.index(1);
        self.len = self.len.wrapping_sub(1);
        let operation = self.operations.get_mut(index)?;
        self.free_requests = self.free_requests.wrapping_add(operation.requests);
        // SAFETY: The last request of its chain has succeeded. Either that request is its own, or
        // the operation is Writes and a Send, which no later request overtakes.
        unsafe { operation.unmap(pair) };
        operation.payload.take()
    }

    /// # Safety
    ///
    /// The queue pair has been drained, and the queue is only dropped afterwards.
    pub(super) unsafe fn unmap_all(&mut self, pair: &QueuePair) {
        for operation in self.operations.iter_mut() {
            // SAFETY: All requests are over.
            unsafe { operation.unmap(pair) };
        }
    }
}
