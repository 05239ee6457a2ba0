// SPDX-License-Identifier: GPL-2.0

//! From receive buffers to commands.
//!
//! All that a command needs is copied out of its capsule at once, so no backend and no host can
//! keep a buffer that other connections may be waiting for.

use super::{host_buffers::HostBuffers, NoMemory, QueuePair};
use crate::{
    model::request::Request,
    queue::{Queue, Untaken},
};
use kernel_ext::{rdma::Message, task::Next};
use nvme_proto::{
    capsule::Sqe,
    rdma::sgl::{self, Block, List, Sgl, MAX_LIST_LEN},
    status::{Error, Status},
};
use zerocopy::{FromZeros, IntoBytes};

/// How many capsules are taken before responses and other queues have their turn.
const BUDGET: usize = 64;
/// Where data or descriptors start in a capsule.
const TAIL: usize = size_of::<Sqe>();

pub(super) struct Receiver {
    /// The command of the oldest message, if there was no memory for its data.
    delayed: Option<Request>,
    depth: u16,
}

impl Receiver {
    pub(super) fn new(depth: u16) -> Self {
        let delayed = None;
        Self { delayed, depth }
    }

    /// Hands what has arrived to `queue`.
    #[inline]
    pub(super) fn receive(
        &mut self,
        pair: &mut QueuePair,
        queue: &mut Queue,
        buffers: &mut HostBuffers,
    ) -> Result<Next, NoMemory> {
        for _ in 0..BUDGET {
            let Some(capsule) = pair.message() else {
                return Ok(Next::OnWake);
            };
            if let Err(NoMemory) = self.take(capsule, queue, buffers) {
                // The queue has not counted these, and they may hold buffers that are shared.
                if pair.waiting_messages() > self.depth.into() {
                    queue.fatal_error("the host overran a submission queue");
                }
                return Err(NoMemory);
            }
            pair.consume();
        }
        Ok(Next::Soon)
    }

    #[inline]
    fn take(
        &mut self,
        capsule: Message<'_>,
        queue: &mut Queue,
        buffers: &mut HostBuffers,
    ) -> Result<(), NoMemory> {
        let request = match self.delayed.take() {
            Some(request) => Some(request),
            None => arrive(capsule, queue, buffers)?,
        };
        self.delayed =
            request.and_then(|request| locate_data(request, capsule, queue, buffers).err());
        self.delayed.as_ref().map_or(Ok(()), |_| Err(NoMemory))
    }
}

/// Returns `None` if the capsule is to be ignored.
#[inline]
fn arrive(
    capsule: Message<'_>,
    queue: &mut Queue,
    buffers: &mut HostBuffers,
) -> Result<Option<Request>, NoMemory> {
    let mut sqe = Sqe::new_zeroed();
    if !capsule.read_at(0, sqe.as_mut_bytes()) {
        queue.fatal_error("the host sent a capsule that is shorter than a command");
        return Ok(None);
    }
    let tag = buffers.take_tag()?;
    match queue.arrive(&sqe).inspect_err(|_| buffers.release(tag)) {
        Ok(mut request) => {
            request.tag = tag;
            Ok(Some(request))
        }
        Err(Untaken::Never) => Ok(None),
        Err(Untaken::Later) => Err(NoMemory),
    }
}

/// Passes the command on as its SGL says. Gives it back if there is no memory.
#[inline]
fn locate_data(
    mut request: Request,
    capsule: Message<'_>,
    queue: &mut Queue,
    buffers: &mut HostBuffers,
) -> Result<(), Request> {
    match Sgl::decode(&request.sqe, capsule.len().saturating_sub(TAIL)) {
        Ok(Sgl::Keyed(block)) => return submit(request, &[block], queue, buffers),
        Ok(Sgl::List { len }) => match read_list(capsule, len) {
            Ok(list) => return submit(request, list.blocks(), queue, buffers),
            Err(error) => queue.fail(request, error),
        },
        Ok(Sgl::InCapsule { offset, len }) => {
            if queue.reserve(&mut request, len).is_err() {
                return Err(request);
            }
            if capsule.read_pages(TAIL.saturating_add(offset), &mut request.data) {
                queue.execute(request);
            } else {
                queue.fail(request, Status::DATA_SGL_LENGTH_INVALID.into());
            }
        }
        Err(error) => queue.fail(request, error),
    }
    Ok(())
}

#[inline(never)]
fn read_list(capsule: Message<'_>, len: usize) -> Result<List, Error> {
    let mut bytes = [0; MAX_LIST_LEN];
    let list = bytes
        .get_mut(..len)
        .ok_or(Status::INVALID_NUMBER_OF_SGL_DESCRIPTORS)?;
    if !capsule.read_at(TAIL, list) {
        return Err(Status::INVALID_SGL_SEGMENT_DESCRIPTOR.into());
    }
    List::decode(list)
}

#[inline]
fn submit(
    request: Request,
    blocks: &[Block],
    queue: &mut Queue,
    buffers: &mut HostBuffers,
) -> Result<(), Request> {
    if buffers.set(request.tag, blocks).is_err() {
        return Err(request);
    }
    queue.submit(request, sgl::total_len(blocks));
    Ok(())
}
