// SPDX-License-Identifier: GPL-2.0

//! Answering requests to connect, and listening again when the address has been away.

use super::{
    capsule_len,
    connection::{NotAccepted, RdmaConnection},
};
use crate::{
    model::{
        endpoint::{Endpoint, Peer, ADMIN_QUEUE_SIZE},
        subsystem::MAX_QID,
        transport::Listener,
    },
    refusal::{Refusal, Verdict},
    transport::{acceptor, ip},
};
use kernel::{fmt, prelude::*, sync::Arc};
use kernel_ext::{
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
        private_data::{Limits, Rejection, Request},
        sgl::MAX_BLOCKS,
    },
};

/// How many requests are answered before other work has its turn.
const BUDGET: usize = 4;
/// How often a port without an adapter looks for one. No event says when an address can be used:
/// an adapter learns of it some time after its interface does.
const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// The transfers and responses that an admin queue has on the wire at once. Its send queue is made
/// before anyone knows the peer and cannot grow, so it does not follow the size of the queue.
const ADMIN_SEND_DEPTH: u16 = 8;
/// How many waiting requests get an answer of their own when a port stops listening.
const LAST_REFUSALS: usize = 16;
const STOPPING: &str = "the port is stopping";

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
        if self.listener.as_ref().is_some_and(|l| l.end().is_some()) {
            host_warn!("port {port} has lost its address or its adapter");
            self.stop_listening("the port has lost its address or its adapter");
        }
        if self.listener.is_none() {
            self.listener = rdma::Listener::new(self.address, self.waker.clone()).ok();
            if self.listener.is_some() {
                host_info!("port {port} listens again");
            }
        }
    }

    /// Drops the listener, and refuses the requests that were waiting for an answer.
    fn stop_listening(&mut self, cause: &str) {
        let Some(mut listener) = self.listener.take() else {
            return;
        };
        // The rest go with the listener. The log's rate limit would have left them out.
        for incoming in core::iter::from_fn(|| listener.next_request()).take(LAST_REFUSALS) {
            self.log_refusal(&incoming.peer_address(), fmt!("{cause}"));
            incoming.reject(&Rejection::NoResources.encode());
        }
    }

    fn log_refusal(&self, peer: &net::Address, cause: fmt::Arguments<'_>) {
        let (port, address) = (self.endpoint.port.id, ip::traddr(peer));
        host_warn!("port {port} refuses {address}: {cause}");
    }

    fn answer(&self, incoming: Incoming) {
        let endpoint = &self.endpoint;
        let address = incoming.peer_address();
        let limits = Limits {
            max_qid: MAX_QID,
            admin_entries: ADMIN_QUEUE_SIZE,
            io_entries: endpoint.mqes().saturating_add(1),
            strict: endpoint.settings.strict,
        };
        let request = match Request::decode(incoming.private_data(), incoming.read_depth(), &limits)
        {
            Ok(request) => request,
            Err(rejection) => {
                self.log_refusal(&address, fmt!("{}", rejection.message()));
                return incoming.reject(&rejection.encode());
            }
        };
        let wildcard = self.address.ip().is_unspecified();
        let peer = Peer {
            host_traddr: ip::traddr(&address),
            local_traddr: wildcard.then(|| ip::traddr(&incoming.local_address())),
        };
        let io_queue = request.qid != 0;
        let parameters = Parameters {
            receive_depth: request.entries,
            send_depth: if io_queue {
                request.entries
            } else {
                request.entries.min(ADMIN_SEND_DEPTH)
            },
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
            Ok(()) | Err(NotAccepted::OverLimit) => {}
            Err(NotAccepted::PortStopped) => self.log_refusal(&address, fmt!("{STOPPING}")),
            Err(NotAccepted::Failed(error)) => {
                self.log_refusal(&address, fmt!("cannot set up a queue pair: {error:?}"))
            }
        }
    }
}

impl Job for Acceptor {
    fn run(&mut self) -> Next {
        match self.listener.as_mut().and_then(|l| l.take_refused()) {
            Some((peer, EBUSY)) => self.log_refusal(&peer, fmt!("too many requests are waiting")),
            Some((peer, error)) => self.log_refusal(&peer, fmt!("{error:?}")),
            None => {}
        }
        for _ in 0..BUDGET {
            if self.endpoint.is_closed() {
                self.stop_listening(STOPPING);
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
