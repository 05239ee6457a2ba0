// SPDX-License-Identifier: GPL-2.0

//! An association as its port's job keeps it, and what that shares with the connections' jobs.

use super::{address_of, connection::FcConnection};
use crate::model::{
    controller::Controller,
    endpoint::{Endpoint, Peer, ADMIN_QUEUE_SIZE},
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, AtomicFlag, Full, Relaxed, Release},
        Arc, SetOnce,
    },
};
use kernel_ext::{
    errno::ESHUTDOWN,
    nvme::fc::{Host, LinkRequest, TargetPort},
    task::Waker,
};
use nvme_proto::{
    fc::{
        self, disconnect_request, Binding, CreateAssociation, Message, Progress, QueueLimits,
        QueueRequest, Reject, Step,
    },
    property::Phase,
    text::Text,
};

/// What all jobs of an association see. On the way of a command, they only read `ending`.
pub(super) struct Shared {
    pub(super) controller: SetOnce<Arc<Controller>>,
    ending: AtomicFlag,
    /// How many connections have not yet reached [`Progress::Aborted`].
    open: Atomic<u32>,
    /// The same for [`Progress::Drained`].
    undrained: Atomic<u32>,
    port: Waker,
}

impl Shared {
    /// Starts to end the association.
    pub(super) fn end(&self) {
        self.ending.store(true, Release);
        self.port.wake();
    }

    #[inline]
    pub(super) fn is_ending(&self) -> bool {
        self.ending.load(Acquire)
    }

    fn short_of(&self, progress: Progress) -> &Atomic<u32> {
        match progress {
            Progress::Open | Progress::Aborted => &self.open,
            Progress::Drained => &self.undrained,
        }
    }

    fn progress(&self) -> Progress {
        match (self.open.load(Acquire), self.undrained.load(Acquire)) {
            (0, 0) => Progress::Drained,
            (0, _) => Progress::Aborted,
            _ => Progress::Open,
        }
    }
}

/// Counts a connection that has not reached a step of the termination. The association takes that
/// step when the last of these has been dropped.
pub(super) struct Hold(Arc<Shared>, Progress);

impl Hold {
    pub(super) fn new(shared: &Arc<Shared>, progress: Progress) -> Self {
        shared.short_of(progress).add(1, Relaxed);
        Self(shared.clone(), progress)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.0.short_of(self.1).fetch_sub(1, Full) == 1 {
            self.0.port.wake();
        }
    }
}

pub(super) struct Association {
    pub(super) id: u64,
    pub(super) host: Host,
    protocol: fc::Association,
    connections: Connections,
    /// The host's Disconnect, which is answered last.
    disconnect: Option<LinkRequest>,
    /// The adapter waits for the host's handle or for the port, and not for storage.
    cut_off: bool,
}

struct Connections {
    endpoint: Arc<Endpoint>,
    host_traddr: Text<64>,
    shared: Arc<Shared>,
    wakers: KVec<Waker>,
}

impl Connections {
    /// Starts a connection, and returns its identifier.
    fn add(&mut self, adapter: &TargetPort, binding: Binding) -> Result<u64, Reject> {
        let peer = Peer {
            host_traddr: self.host_traddr,
            local_traddr: None,
        };
        let reserved = self.wakers.reserve(1, GFP_KERNEL).map_err(Error::from);
        let started = reserved.and_then(|()| {
            FcConnection::start(&self.endpoint, peer, adapter, binding, &self.shared)
        });
        let (id, waker) = started.map_err(|error| match error {
            ESHUTDOWN => Reject::Unable,
            _ => Reject::InsufficientResources,
        })?;
        // Cannot fail: the room was reserved above.
        let _ = self.wakers.push_within_capacity(waker);
        Ok(id)
    }

    fn limits(&self) -> Option<QueueLimits> {
        let controller = self.shared.controller.as_ref()?;
        let enabled = controller.lock().registers().phase() == Phase::Ready;
        enabled.then(|| QueueLimits {
            cntlid: controller.id,
            max_qid: controller.max_qid,
            max_sqsize: self.endpoint.mqes(),
        })
    }
}

impl Association {
    /// Returns the association and the identifier of its admin connection.
    pub(super) fn new(
        id: u64,
        request: &LinkRequest,
        create: &CreateAssociation,
        endpoint: Arc<Endpoint>,
        adapter: &TargetPort,
        port: &Waker,
    ) -> Result<(KBox<Self>, u64), Reject> {
        let (protocol, binding) = fc::Association::new(create, ADMIN_QUEUE_SIZE.saturating_sub(1))?;
        let shared = Shared {
            controller: SetOnce::new(),
            ending: AtomicFlag::new(false),
            open: Atomic::new(0),
            undrained: Atomic::new(0),
            port: port.clone(),
        };
        let host_address = request.host_names().map(address_of);
        let association = Self {
            id,
            host: request.host().clone(),
            protocol,
            connections: Connections {
                endpoint,
                host_traddr: host_address.map_or(Text::EMPTY, Text::formatted),
                shared: Arc::new(shared, GFP_KERNEL).map_err(|_| Reject::InsufficientResources)?,
                wakers: KVec::new(),
            },
            disconnect: None,
            cut_off: false,
        };
        let mut association =
            KBox::new(association, GFP_KERNEL).map_err(|_| Reject::InsufficientResources)?;
        let admin = association.connections.add(adapter, binding)?;
        Ok((association, admin))
    }

    /// Returns the identifier of the new connection.
    pub(super) fn add_connection(
        &mut self,
        adapter: &TargetPort,
        queue: QueueRequest,
    ) -> Result<u64, Reject> {
        self.heed_connections();
        let limits = self.connections.limits();
        let add = |binding| self.connections.add(adapter, binding);
        self.protocol.add_connection(queue, limits, add)
    }

    /// Takes the host's Disconnect. It sends a second when it has given up on the first (§4.3.2),
    /// which is then refused.
    pub(super) fn disconnect(&mut self, request: LinkRequest) {
        self.protocol.terminate();
        self.disconnect = Some(request);
    }

    /// Ends the association because the host or the port is gone.
    pub(super) fn cut_off(&mut self) {
        self.protocol.terminate();
        self.cut_off = true;
    }

    fn heed_connections(&mut self) {
        if self.connections.shared.is_ending() {
            self.protocol.terminate();
        }
    }

    /// Takes the steps of the termination that are due. Tells whether any are left.
    pub(super) fn advance(&mut self) -> bool {
        self.heed_connections();
        let shared = &self.connections.shared;
        let progress = shared.progress();
        while let Some(step) = self.protocol.next_step(progress) {
            match step {
                Step::Abort => {
                    shared.end();
                    self.connections.wakers.iter().for_each(Waker::wake);
                }
                Step::SendDisconnect => {
                    // If it cannot be sent, the host learns from its next command.
                    let _ = self.host.notify(disconnect_request(self.id).as_bytes());
                }
                Step::Finish => {
                    if let Some(request) = self.disconnect.take() {
                        let accept = Message::disconnected(request.payload());
                        request.respond(accept.as_bytes());
                    }
                    return false;
                }
            }
        }
        !self.cut_off || progress == Progress::Open
    }
}
