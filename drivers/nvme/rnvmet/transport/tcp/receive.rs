// SPDX-License-Identifier: GPL-2.0

//! From the socket's buffers to commands, with one copy of their data at most.

#[cfg(CONFIG_RNVMET_TCP_TLS)]
use super::plaintext::Plaintext;
use super::{
    transfers::{Transfer, Transfers},
    MAX_H2C_DATA,
};
use crate::{
    model::request::Request,
    queue::{Queue, Untaken},
};
use core::ops::ControlFlow;
use kernel::prelude::*;
#[cfg(CONFIG_RNVMET_TCP_TLS)]
use kernel_ext::tls::Decrypted;
use kernel_ext::{
    net::{Loan, Received, Segment, Stream, Terms},
    util,
};
use nvme_proto::{
    status::Status,
    tcp::{self, DataHeader, Decoder, Event, Fatal, Limits, Location, Parameters, Source},
};

/// How many bytes are taken from the socket before responses and other queues have their turn.
const BUDGET: usize = 256 << 10;

/// Why receiving stopped before the socket was empty.
pub(super) enum Pause {
    /// ICReq has arrived, and is to be answered.
    Initialized(Parameters),
    Budget,
    NoMemory,
    Fatal(Fatal),
    /// All that the host will ever send has been read.
    Closed,
    /// The host has sent H2CTermReq.
    Terminated,
    /// The queue has closed.
    Ended,
    /// The socket has failed.
    Broken(Error),
}

impl From<Fatal> for Pause {
    fn from(fatal: Fatal) -> Self {
        Self::Fatal(fatal)
    }
}

/// What to do with the bytes that come next.
enum Current {
    /// Decode a header.
    Header,
    /// The decoder holds a command with this much data, for which there was no slot.
    NeedsSlot(u32),
    /// There were no pages for this much data in the capsule.
    NeedsBuffer(Request, u32),
    /// Fill the command's buffer from its capsule. It has none if it is going to fail.
    Capsule { request: Request, offset: usize },
    /// Fill the buffer of a transfer from H2CData.
    Transfer { tag: u16, offset: usize },
    /// Discard the data of a command that has been dealt with.
    Discard,
}

/// Bytes that have arrived, and that may be able to stay where they are.
trait Input: Source {
    /// As [`Segment::lend`].
    fn lend(&mut self, _len: usize, _loan: &mut Loan, _terms: &mut Terms<'_>) -> Option<&[u8]> {
        None
    }
}

#[cfg(CONFIG_RNVMET_TCP_TLS)]
impl Input for Plaintext {}

struct Wire<'a, 'b>(&'a mut Segment<'b>);

impl Source for Wire<'_, '_> {
    #[inline]
    fn read(&mut self, out: &mut [u8]) -> usize {
        self.0.read(out)
    }
}

impl Input for Wire<'_, '_> {
    #[inline]
    fn lend(&mut self, len: usize, loan: &mut Loan, terms: &mut Terms<'_>) -> Option<&[u8]> {
        self.0.lend(len, loan, terms)
    }
}

pub(super) struct Receiver {
    decoder: Decoder,
    current: Current,
    pub(super) transfers: Transfers,
    #[cfg(CONFIG_RNVMET_TCP_TLS)]
    plaintext: Plaintext,
}

impl Receiver {
    pub(super) fn new() -> Self {
        Self {
            decoder: Decoder::new(util::crc32c),
            current: Current::Header,
            transfers: Transfers::default(),
            #[cfg(CONFIG_RNVMET_TCP_TLS)]
            plaintext: Plaintext::default(),
        }
    }

    /// Frees the memory that is not in use.
    #[cold]
    pub(super) fn shrink(&mut self) {
        self.transfers.shrink();
        #[cfg(CONFIG_RNVMET_TCP_TLS)]
        self.plaintext.shrink();
    }

    /// Tells whether no PDU has arrived in part.
    pub(super) fn is_between_pdus(&self) -> bool {
        self.decoder.is_between_pdus()
    }

    /// Returns the header that caused a fatal error.
    pub(super) fn last_header(&self) -> &[u8] {
        self.decoder.header()
    }

    /// Hands what has arrived to `queue`.
    #[inline]
    pub(super) fn receive(&mut self, stream: &mut Stream, queue: &mut Queue) -> Result<(), Pause> {
        self.resume(queue)?;
        let limits = Limits {
            in_capsule: if queue.is_io_queue() {
                queue.endpoint.inline_data_len()
            } else {
                tcp::ADMIN_IN_CAPSULE_LEN
            },
            h2c_data: MAX_H2C_DATA,
        };
        #[cfg(CONFIG_RNVMET_TCP_TLS)]
        if queue.psk.is_some() {
            let mut plaintext = core::mem::take(&mut self.plaintext);
            let received = self.decrypt(&mut plaintext, stream, queue, limits);
            self.plaintext = plaintext;
            return received;
        }
        let (mut budget, mut pause) = (BUDGET, None);
        let received = stream.receive(|segment| {
            budget = budget.saturating_sub(segment.remaining());
            pause = self.consume(&mut Wire(segment), queue, limits).err();
            if pause.is_some() || budget == 0 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        match (received, pause) {
            (_, Some(pause)) => Err(pause),
            (Ok(Received::Everything), None) => Ok(()),
            (Ok(Received::Stopped), None) => Err(Pause::Budget),
            (Ok(Received::End), None) => Err(Pause::Closed),
            (Err(error), None) => Err(Pause::Broken(error)),
        }
    }

    #[cfg(CONFIG_RNVMET_TCP_TLS)]
    #[inline(never)]
    fn decrypt(
        &mut self,
        plaintext: &mut Plaintext,
        stream: &mut Stream,
        queue: &mut Queue,
        limits: Limits,
    ) -> Result<(), Pause> {
        let mut budget = BUDGET;
        loop {
            budget = budget.saturating_sub(plaintext.len());
            self.consume(plaintext, queue, limits)?;
            if budget == 0 || plaintext.len() != 0 {
                return Err(Pause::Budget);
            }
            if !stream.is_readable() {
                return Ok(());
            }
            let is_busy = queue.is_io_queue() && !queue.is_idle();
            let reserved = plaintext.reserve(queue.pages(), is_busy);
            reserved.map_err(|_| Pause::NoMemory)?;
            match plaintext.refill(stream).map_err(Pause::Broken)? {
                Decrypted::Bytes(_) => {}
                Decrypted::Nothing => return Ok(()),
                Decrypted::End => return Err(Pause::Closed),
            }
        }
    }

    /// Goes on with what had to wait for memory.
    #[inline]
    fn resume(&mut self, queue: &mut Queue) -> Result<(), Pause> {
        match core::mem::replace(&mut self.current, Current::Header) {
            Current::NeedsSlot(len) => self.capsule(queue, len),
            Current::NeedsBuffer(request, len) => self.reserve(queue, request, len),
            current => {
                self.current = current;
                Ok(())
            }
        }
    }

    #[inline]
    fn consume(
        &mut self,
        wire: &mut impl Input,
        queue: &mut Queue,
        limits: Limits,
    ) -> Result<(), Pause> {
        while let Some(event) = self.decoder.next(wire, limits)? {
            match event {
                Event::Capsule(len) => self.capsule(queue, len)?,
                Event::Data(header) => self.data(&header)?,
                Event::DataWaiting if self.take_data(wire, queue) == 0 => break,
                Event::DataWaiting => {}
                Event::DataEnd { intact } => self.end_data(queue, intact),
                Event::Initialize(parameters) => return Err(Pause::Initialized(parameters)),
                Event::Terminate => return Err(Pause::Terminated),
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn capsule(&mut self, queue: &mut Queue, len: u32) -> Result<(), Pause> {
        self.current = Current::Discard;
        let request = match queue.arrive(self.decoder.sqe()?) {
            Ok(request) => request,
            Err(Untaken::Never) if queue.is_open() => return Ok(()),
            Err(Untaken::Never) => return Err(Pause::Ended),
            Err(Untaken::Later) => {
                self.current = Current::NeedsSlot(len);
                return Err(Pause::NoMemory);
            }
        };
        match tcp::locate_data(&request.sqe, len) {
            Ok(Location::Host(len)) => queue.submit(request, len),
            Ok(Location::InCapsule(len)) => return self.reserve(queue, request, len),
            Err(error) => queue.fail(request, error),
        }
        Ok(())
    }

    #[inline(always)]
    fn reserve(&mut self, queue: &mut Queue, mut request: Request, len: u32) -> Result<(), Pause> {
        if queue.reserve(&mut request, len).is_err() {
            self.current = Current::NeedsBuffer(request, len);
            return Err(Pause::NoMemory);
        }
        self.current = Current::Capsule { request, offset: 0 };
        Ok(())
    }

    fn data(&mut self, header: &DataHeader) -> Result<(), Fatal> {
        self.transfers.accept(header)?;
        self.current = Current::Transfer {
            tag: header.ttag,
            offset: header.offset as usize,
        };
        Ok(())
    }

    /// Returns the number of bytes that were taken.
    #[inline]
    fn take_data(&mut self, wire: &mut impl Input, queue: &mut Queue) -> usize {
        let destination = match &mut self.current {
            Current::Capsule { request, offset } => Some((request, offset)),
            Current::Transfer { tag, offset } => self
                .transfers
                .get(*tag)
                .and_then(|t| t.request.as_mut())
                .zip(Some(offset)),
            _ => None,
        };
        let Some((request, offset)) = destination.filter(|(r, _)| !r.data.is_empty()) else {
            return self.discard_data(wire);
        };
        let start = *offset;
        // The data is borrowed from its first byte to its last, or else all of it is copied.
        if start == 0 || !request.loan.is_empty() {
            if let Some(mut terms) = queue.loans().terms(request) {
                let (loan, decoder) = (&mut request.loan, &mut self.decoder);
                while let Some(piece) = wire.lend(decoder.data_left(), loan, &mut terms) {
                    *offset = offset.wrapping_add(piece.len());
                    decoder.pass_data(piece);
                    if piece.is_empty() || decoder.data_left() == 0 {
                        return offset.wrapping_sub(start);
                    }
                }
            }
            if !request.loan.is_empty() {
                queue.loans().settle(request);
            }
        }
        loop {
            let len = (self.decoder).read_data(wire, request.data.chunk_mut(*offset));
            *offset = offset.wrapping_add(len);
            if len == 0 || self.decoder.data_left() == 0 {
                return offset.wrapping_sub(start);
            }
        }
    }

    #[cold]
    fn discard_data(&mut self, wire: &mut impl Input) -> usize {
        self.decoder.read_data(wire, &mut [0; 256])
    }

    #[inline(always)]
    fn end_data(&mut self, queue: &mut Queue, intact: bool) {
        let (request, intact) = match core::mem::replace(&mut self.current, Current::Header) {
            Current::Capsule { request, .. } => (request, intact),
            Current::Transfer { tag, .. } => {
                let complete = self.transfers.get(tag).is_some_and(|transfer| {
                    transfer.intact &= intact;
                    transfer.progress.is_complete()
                });
                match complete.then(|| self.transfers.remove(tag)).flatten() {
                    Some(Transfer {
                        request: Some(request),
                        intact,
                        ..
                    }) => (request, intact),
                    _ => return,
                }
            }
            _ => return,
        };
        if intact {
            queue.execute(request);
        } else {
            // Only the command fails (§3.5.2).
            queue.fail(request, Status::TRANSIENT_TRANSPORT_ERROR.into());
        }
    }
}
