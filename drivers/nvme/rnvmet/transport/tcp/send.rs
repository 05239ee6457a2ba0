// SPDX-License-Identifier: GPL-2.0

//! From finished commands to the socket: one send for all that is ready, and no copy of data.

use super::{transfers::Transfers, MAX_H2C_DATA};
use crate::{model::request::Request, queue::Queue};
use kernel::prelude::*;
use kernel_ext::{
    errno::ENOBUFS,
    net::{SendQueue, Sent, Stream},
    util,
};
use nvme_proto::tcp::{Encoder, Fatal, Header, Parameters, MAX_HEADER_LEN};

/// A batch takes no more responses once it has this many bytes.
const BATCH_LEN: usize = 256 << 10;
/// The most that a response needs besides its data: C2HData, a digest, and CapsuleResp.
const OVERHEAD: usize = MAX_HEADER_LEN + 32;

/// Where [`Sender::send`] left off.
pub(super) enum Progress {
    Idle,
    /// There is more, after others have had their turn.
    More,
    /// The socket is full, and wakes the job when it has room.
    Blocked,
    NoMemory,
}

pub(super) struct Sender {
    encoder: Encoder,
    out: SendQueue,
}

impl Sender {
    pub(super) fn new() -> Self {
        Self {
            encoder: Encoder::new(util::crc32c, Parameters::default()),
            out: SendQueue::default(),
        }
    }

    pub(super) fn initialize(&mut self, parameters: Parameters, queue: &mut Queue) -> Result {
        self.encoder = Encoder::new(util::crc32c, parameters);
        let response = self.encoder.initialize(MAX_H2C_DATA);
        self.out.reserve(response.len(), 0, queue.pages())?;
        self.out.push_bytes(&response)
    }

    /// Adds C2HTermReq, after the PDUs that are on their way.
    pub(super) fn terminate(&mut self, fatal: Fatal, header: &[u8], queue: &mut Queue) -> Result {
        self.out.reserve(OVERHEAD, 0, queue.pages())?;
        self.out
            .push_bytes(&Encoder::terminate(fatal, header.len()))?;
        self.out.push_bytes(header)
    }

    /// Frees its memory, unless something waits to be sent.
    #[cold]
    pub(super) fn shrink(&mut self) {
        if self.out.is_empty() {
            self.out = SendQueue::default();
        }
    }

    /// Sends what has been added, and nothing else.
    #[inline]
    pub(super) fn flush(&mut self, stream: &mut Stream, queue: &mut Queue) -> Result<Progress> {
        if self.out.is_empty() {
            return Ok(Progress::Idle);
        }
        match self.out.send(stream, queue.pages()) {
            Ok(Sent::Everything) => Ok(Progress::Idle),
            Ok(Sent::Blocked) => Ok(Progress::Blocked),
            Err(ENOMEM | ENOBUFS) => Ok(Progress::NoMemory),
            Err(error) => Err(error),
        }
    }

    /// Sends one batch of what `queue` has for the host.
    ///
    /// Commands stay outstanding until the previous batch is in the socket, so a host that does
    /// not read cannot make us hold more than its queue.
    #[inline]
    pub(super) fn send(
        &mut self,
        stream: &mut Stream,
        queue: &mut Queue,
        transfers: &mut Transfers,
    ) -> Result<Progress> {
        match self.flush(stream, queue)? {
            Progress::Idle => {}
            stalled => return Ok(stalled),
        }
        let gathered = self.gather(queue, transfers)?;
        Ok(match self.flush(stream, queue)? {
            Progress::Idle => gathered,
            stalled => stalled,
        })
    }

    #[inline]
    fn gather(&mut self, queue: &mut Queue, transfers: &mut Transfers) -> Result<Progress> {
        while queue.has_fetches() {
            if self
                .out
                .reserve(OVERHEAD, 0, queue.pages())
                .and(transfers.reserve())
                .is_err()
            {
                return Ok(Progress::NoMemory);
            }
            if let Some(request) = queue.next_fetch() {
                let (cid, len) = (request.sqe.cid.get(), request.data_len);
                let tag = transfers.insert(request).ok_or(ENOBUFS)?;
                self.push_header(self.encoder.ready_to_transfer(cid, tag, len))?;
            }
        }
        while let Some(next) = queue.peek_response() {
            if self.out.len() >= BATCH_LEN {
                return Ok(Progress::More);
            }
            let data_len = if next.has_data_for_host() {
                next.data.len()
            } else {
                0
            };
            if self.out.reserve(OVERHEAD, data_len, queue.pages()).is_err() {
                return Ok(Progress::NoMemory);
            }
            if let Some(mut request) = queue.next_response() {
                self.respond(queue, &mut request, data_len != 0)?;
                queue.recycle(request);
            }
        }
        Ok(Progress::Idle)
    }

    #[inline]
    fn push_header(&mut self, header: Header) -> Result {
        self.out.push_bytes(&header.bytes)?;
        header
            .digest
            .map_or(Ok(()), |digest| self.out.push_bytes(&digest))
    }

    #[inline]
    fn respond(&mut self, queue: &mut Queue, request: &mut Request, with_data: bool) -> Result {
        let Some(cqe) = queue.completion(request) else {
            return Ok(());
        };
        // Without a queue head to report, the data can stand for the response (§3.3.2.1).
        let implied = with_data && queue.flow_control_disabled() && cqe.is_plain_success();
        if with_data {
            let (header, padding) = self.encoder.data(cqe.cid.get(), request.data_len, implied);
            let digest = self.encoder.data_digest(request.data.chunks());
            self.push_header(header)?;
            self.out.push_bytes(padding)?;
            self.out.push_buffer(&mut request.data)?;
            if let Some(digest) = digest {
                self.out.push_bytes(&digest)?;
            }
        }
        if !implied {
            self.push_header(self.encoder.response(cqe))?;
        }
        Ok(())
    }
}
