// SPDX-License-Identifier: GPL-2.0

//! Answering requests to connect, and listening again when the address has been away.

use super::{capsule_len, connection::RdmaConnection};
use crate::{
    model::{
        endpoint::{Endpoint, Peer, ADMIN_QUEUE_SIZE},
        subsystem::MAX_QID,
        transport::Listener,
    },
    refusal::{Refusal, Verdict},
    transport::{acceptor, ip},
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    errno::ESHUTDOWN,
    net,
    rdma::{self, Incoming, Parameters, SharedReceives},
    task::{Job, Next, Task, Waker},
    time::{Duration, Instant},
    wait_group::Member,
    workqueue::Handle,
};
use nvme_proto::{
    capsule::Cqe,
    rdma::{
        private_data::{Limits, Request},
        sgl::MAX_BLOCKS,
    },
};

/// How many requests are answered before other work has its turn.
const BUDGET: usize = 4;
/// How often a port without an adapter looks for one. No event says when an address can be used:
/// an adapter learns of it some time after its interface does.
const RETRY_PERIOD: Duration = Duration::from_secs(1);

pub(super) fn start(endpoint: &Arc<Endpoint>, workers: &Handle) -> Verdict<KBox<dyn Listener>> {
    let address = ip::socket_address(&endpoint.settings.address)?;
    let shared_receives = match endpoint.settings.srq_size {
        0 => None,
        size => Some(SharedReceives::new(size, capsule_len(endpoint, true))?),
    };
    let task = Task::new(&endpoint.target.queue_workers)?;
    let waker = task.waker();
    let listener = rdma::Listener::new(address, waker.clone())
        .map_err(|error| Refusal::new(error, "cannot listen on").of(endpoint.settings.address))?;
    acceptor::start(task, |running| Acceptor {
        listener: Some(listener),
        address,
        shared_receives,
        waker,
        workers: workers.clone(),
        endpoint: endpoint.clone(),
        _running: running,
    })
}

struct Acceptor {
    /// `None` while no adapter has the address.
    listener: Option<rdma::Listener>,
    address: net::Address,
    shared_receives: Option<Arc<SharedReceives>>,
    waker: Waker,
    /// For the jobs of connections.
    workers: Handle,
    endpoint: Arc<Endpoint>,
    /// Last, so that the address is free when it goes.
    _running: Member,
}

impl Acceptor {
    /// Lets go of a listener that has ended, since its adapter waits for that, and tries anew.
    fn keep_listening(&mut self) {
        let port = self.endpoint.port.id;
        if self
            .listener
            .take_if(|listener| listener.end().is_some())
            .is_some()
        {
            host_warn!("port {port} has lost its address or its adapter");
        }
        if self.listener.is_none() {
            self.listener = rdma::Listener::new(self.address, self.waker.clone()).ok();
            if self.listener.is_some() {
                host_info!("port {port} listens again");
            }
        }
    }

    fn answer(&self, incoming: Incoming) {
        let endpoint = &self.endpoint;
        let host_traddr = ip::traddr(&incoming.peer_address());
        let limits = Limits {
            max_qid: MAX_QID,
            admin_entries: ADMIN_QUEUE_SIZE,
            io_entries: endpoint.mqes().saturating_add(1),
        };
        let request = match Request::decode(incoming.private_data(), incoming.read_depth(), &limits)
        {
            Ok(request) => request,
            Err(rejection) => {
                host_warn!(
                    "connection from {host_traddr} refused: {}",
                    rejection.message()
                );
                return incoming.reject(&rejection.encode());
            }
        };
        let wildcard = self.address.ip().is_unspecified();
        let peer = Peer {
            host_traddr,
            local_traddr: wildcard.then(|| ip::traddr(&incoming.local_address())),
        };
        let io_queue = request.qid != 0;
        let parameters = Parameters {
            depth: request.entries,
            receive_len: capsule_len(endpoint, io_queue),
            send_len: size_of::<Cqe>(),
            max_transfer: endpoint
                .max_transfer(false)
                .max(endpoint.max_transfer(true)),
            max_regions: if io_queue { MAX_BLOCKS as u8 } else { 1 },
            // No burst of I/O may leave Keep Alive without a buffer.
            shared_receives: self.shared_receives.as_ref().filter(|_| io_queue),
        };
        match RdmaConnection::start(
            endpoint,
            &self.workers,
            incoming,
            &parameters,
            peer,
            request,
        ) {
            Ok(()) | Err(ESHUTDOWN | EBUSY) => {}
            Err(error) => host_warn!("cannot accept a connection from {host_traddr}: {error:?}"),
        }
    }
}

impl Job for Acceptor {
    fn run(&mut self) -> Next {
        for _ in 0..BUDGET {
            if self.endpoint.is_closed() {
                return Next::Done;
            }
            self.keep_listening();
            match self.listener.as_mut().map(rdma::Listener::next_request) {
                Some(Some(incoming)) => self.answer(incoming),
                Some(None) => return Next::OnWake,
                None => return Next::At(Instant::now().saturating_add(RETRY_PERIOD)),
            }
        }
        Next::Soon
    }
}
