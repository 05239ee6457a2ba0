// SPDX-License-Identifier: GPL-2.0

//! Accepting connections.

use super::connection::TcpConnection;
use crate::{
    model::{
        endpoint::{Endpoint, Peer},
        memory::MEMORY_RETRY,
        transport::Listener,
    },
    refusal::{Refusal, Verdict},
    transport::{acceptor, ip},
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    errno::{ECONNABORTED, ENOTCONN, ESHUTDOWN},
    net::{self, Stream},
    task::{Job, Next, Task},
    time::Instant,
    wait_group::Member,
};

const BACKLOG: u16 = 4096;
/// How many connections are accepted before other work has its turn.
const BUDGET: usize = 16;

pub(super) fn start(endpoint: &Arc<Endpoint>) -> Verdict<KBox<dyn Listener>> {
    let address = ip::socket_address(&endpoint.settings.address)?;
    let task = Task::new(&endpoint.target.queue_workers)?;
    let mut socket = net::Listener::bind(address, BACKLOG, task.waker())
        .map_err(|error| Refusal::new(error, "cannot listen on").of(endpoint.settings.address))?;
    socket.set_priority(endpoint.settings.so_priority);
    acceptor::start(task, |running| Acceptor {
        socket,
        wildcard: address.ip().is_unspecified(),
        endpoint: endpoint.clone(),
        _running: running,
    })
}

struct Acceptor {
    socket: net::Listener,
    wildcard: bool,
    endpoint: Arc<Endpoint>,
    /// Last, so that the socket is closed when it goes.
    _running: Member,
}

impl Acceptor {
    fn serve(&self, mut stream: Stream) -> Result {
        // Lossless networks sort traffic by these. The first sets a priority too.
        stream.reflect_traffic_class()?;
        if self.endpoint.settings.so_priority != 0 {
            stream.set_priority(self.endpoint.settings.so_priority);
        }
        let peer = Peer {
            host_traddr: ip::traddr(&stream.peer_address()?),
            local_traddr: self
                .wildcard
                .then_some(ip::traddr(&stream.local_address()?)),
        };
        TcpConnection::start(&self.endpoint, stream, peer)
    }
}

impl Job for Acceptor {
    fn run(&mut self) -> Next {
        for _ in 0..BUDGET {
            if self.endpoint.is_closed() {
                return Next::Done;
            }
            match self.socket.accept().and_then(|stream| self.serve(stream)) {
                // The host has gone again, or the port is stopping or full.
                Ok(()) | Err(ENOTCONN | ECONNABORTED | ESHUTDOWN | EBUSY) => {}
                Err(EAGAIN) => return Next::OnWake,
                Err(error) => {
                    host_warn!("port {} cannot accept: {error:?}", self.endpoint.port.id);
                    return Next::At(Instant::now().saturating_add(MEMORY_RETRY));
                }
            }
        }
        Next::Soon
    }
}
