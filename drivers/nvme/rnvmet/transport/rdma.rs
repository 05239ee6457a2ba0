// SPDX-License-Identifier: GPL-2.0

//! NVMe over RDMA. Section numbers here refer to NVMe-oF 1.1a.

mod connection;
mod host_buffers;
mod listener;
mod receive;
mod send;

use super::Resources;
use crate::{
    model::{
        endpoint::Endpoint,
        request::Request,
        transport::{Capabilities, Listener, Transport},
    },
    refusal::Verdict,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    page::PageBuffer,
    rdma,
    workqueue::{Handle, Kind, Workqueue},
};
use nvme_proto::{
    capsule::Sqe, discovery::TransportType, identify::controller::SGLS_KEYED, rdma::sgl::MAX_BLOCKS,
};

struct Rdma {
    /// Runs the queues below the priority at which completions are polled, so that these gather
    /// into batches.
    workers: Handle,
}

pub(super) fn load(_: &Handle, resources: &mut Resources) -> Result<KBox<dyn Transport>> {
    let workers = resources.keep(|| Workqueue::new(c"rnvmet_rdma", Kind::PerCpu))?;
    Ok(KBox::new(Rdma { workers }, GFP_KERNEL)?)
}

impl Transport for Rdma {
    fn kind(&self) -> TransportType {
        TransportType::Rdma
    }

    fn capabilities(&self) -> Capabilities {
        // Every entry of a queue has a receive buffer, so both sizes cost memory all the time.
        Capabilities {
            default_inline_data: 4 << 10,
            max_inline_data: 16 << 10,
            default_queue_size: 128,
            max_queue_size: 256,
            max_mdts: 8,
            sgls: SGLS_KEYED,
            msdbd: MAX_BLOCKS as u8,
            queue_deletion: true,
            is_local: false,
        }
    }

    fn listen(&self, endpoint: &Arc<Endpoint>) -> Verdict<KBox<dyn Listener>> {
        listener::start(endpoint, &self.workers)
    }
}

/// Returns the length of the largest capsule on a queue. Admin capsules hold no data (§7.3.2).
fn capsule_len(endpoint: &Endpoint, io_queue: bool) -> usize {
    let data_len = if io_queue {
        endpoint.inline_data_len()
    } else {
        0
    };
    size_of::<Sqe>().saturating_add(data_len as usize)
}

type QueuePair = rdma::Connection<InFlight>;

/// A request while the adapter has its buffer.
enum InFlight {
    /// Its data is being read from the host.
    Fetch(Request),
    /// Its data and its completion are on their way to the host.
    Response(Request),
}

impl InFlight {
    fn into_request(self) -> Request {
        let (Self::Fetch(request) | Self::Response(request)) = self;
        request
    }
}

impl rdma::Payload for InFlight {
    #[inline]
    fn buffer(&mut self) -> &mut PageBuffer {
        let (Self::Fetch(request) | Self::Response(request)) = self;
        &mut request.data
    }
}

/// Something has to wait for memory.
struct NoMemory;
