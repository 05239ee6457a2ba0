// SPDX-License-Identifier: GPL-2.0

//! From the queue to the adapter: Reads for the data of writes, and Writes and a Send for each
//! command that is over (§7.3.4).

use super::{host_buffers::HostBuffers, InFlight, NoMemory, QueuePair};
use crate::{model::request::Request, queue::Queue};
use kernel_ext::rdma::{Outgoing, Refusal, Region};
use nvme_proto::{
    capsule::Cqe,
    rdma::sgl::{self, Block, MAX_BLOCKS},
};
use zerocopy::IntoBytes;

/// What is to go to the send queue.
enum Step {
    Fetch(Request),
    Respond(Request, Cqe),
}

#[derive(Default)]
pub(super) struct Sender {
    /// What the send queue had no room for. It goes first, so completions stay in their order.
    delayed: Option<Step>,
    /// It changes whenever the send queue is full, so that neither kind starves the other.
    fetches_first: bool,
}

impl Sender {
    /// Adds what `queue` has for the host to the send queue, until that is full.
    ///
    /// Commands stay outstanding until then, so a host that takes no responses cannot make us
    /// hold more than its queue and the send queue.
    #[inline]
    pub(super) fn send(
        &mut self,
        pair: &mut QueuePair,
        queue: &mut Queue,
        buffers: &mut HostBuffers,
    ) -> Result<(), NoMemory> {
        while let Some(step) = self
            .delayed
            .take()
            .or_else(|| self.next_step(queue, buffers))
        {
            let Err((step, refusal)) = start(step, pair, buffers) else {
                continue;
            };
            self.delayed = Some(step);
            match refusal {
                // A completion is going to wake the job.
                Refusal::Full => self.fetches_first = !self.fetches_first,
                Refusal::NoMemory => return Err(NoMemory),
                Refusal::Invalid => queue.fatal_error("the adapter cannot map a buffer"),
            }
            break;
        }
        Ok(())
    }

    #[inline]
    fn next_step(&self, queue: &mut Queue, buffers: &mut HostBuffers) -> Option<Step> {
        while !(self.fetches_first && queue.has_fetches()) {
            let Some(mut request) = queue.next_response() else {
                break;
            };
            match queue.completion(&mut request) {
                Some(cqe) => return Some(Step::Respond(request, cqe)),
                None => {
                    buffers.release(request.tag);
                    queue.recycle(request);
                }
            }
        }
        queue.next_fetch().map(Step::Fetch)
    }
}

#[inline]
fn start(
    step: Step,
    pair: &mut QueuePair,
    buffers: &mut HostBuffers,
) -> Result<(), (Step, Refusal)> {
    let mut room = [Region::default(); MAX_BLOCKS];
    match step {
        Step::Fetch(request) => {
            let regions = regions(buffers.get(request.tag), &mut room);
            pair.read(InFlight::Fetch(request), regions)
                .map_err(|(refused, why)| (Step::Fetch(refused.into_request()), why))?;
            // Its own completion lets the write start while the next data is being read.
            pair.post();
            Ok(())
        }
        Step::Respond(request, cqe) => {
            let tag = request.tag;
            let message = Outgoing {
                bytes: cqe.as_bytes(),
                invalidate: sgl::key_to_invalidate(buffers.get(request.tag)),
            };
            let regions = if request.has_data_for_host() {
                regions(buffers.get(request.tag), &mut room)
            } else {
                &[]
            };
            pair.write_and_send(InFlight::Response(request), regions, message)
                .map_err(|(refused, why)| (Step::Respond(refused.into_request(), cqe), why))?;
            buffers.release(tag);
            Ok(())
        }
    }
}

#[inline]
fn regions<'a>(blocks: &[Block], room: &'a mut [Region; MAX_BLOCKS]) -> &'a [Region] {
    for (
        region,
        &Block {
            address, len, key, ..
        },
    ) in room.iter_mut().zip(blocks)
    {
        *region = Region { address, len, key };
    }
    room.get(..blocks.len()).unwrap_or(room)
}
