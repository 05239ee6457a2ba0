// SPDX-License-Identifier: GPL-2.0

//! An association as its port's job keeps it, and what that shares with the connections' jobs.

use super::{address_of, connection::FcConnection, refusal::Refusal};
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
    nvme::fc::{Host, LinkRequest, SentRequest, TargetPort},
    task::{Next, Waker},
    time::Instant,
};
use nvme_proto::{
    fc::{
        self, disconnect_request, Answer, Binding, CreateAssociation, Message, Progress,
        QueueLimits, QueueRequest, Reject, Step, Termination,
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
    host_traddr: Text<64>,
    protocol: fc::Association<Instant>,
    /// Dropped once they have drained, so that waiting for the host keeps no port or controller.
    connections: Option<Connections>,
    /// The host's Disconnect, which is answered last.
    disconnect: Option<LinkRequest>,
    /// Our Disconnect, until it has been answered.
    sent: Option<SentRequest>,
}

struct Connections {
    endpoint: Arc<Endpoint>,
    shared: Arc<Shared>,
    wakers: KVec<Waker>,
}

impl Connections {
    /// Starts a connection, and returns its identifier.
    fn add(
        &mut self,
        adapter: &TargetPort,
        host_traddr: Text<64>,
        binding: Binding,
    ) -> Result<u64, Refusal> {
        let peer = Peer {
            host_traddr,
            local_traddr: None,
        };
        let reserved = self.wakers.reserve(1, GFP_KERNEL).map_err(Error::from);
        let started = reserved.and_then(|()| {
            FcConnection::start(&self.endpoint, peer, adapter, binding, &self.shared)
        });
        let (id, waker) = started.map_err(|error| match error {
            ESHUTDOWN => Refusal::unable("the port is stopping"),
            EBUSY => Refusal {
                reject: Reject::InsufficientResources,
                cause: None,
            },
            _ => Reject::InsufficientResources.into(),
        })?;
        // Cannot fail: the room was reserved above.
        let _ = self.wakers.push_within_capacity(waker);
        Ok(id)
    }

    fn abort(&self) {
        self.shared.end();
        self.wakers.iter().for_each(Waker::wake);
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
    ) -> Result<(KBox<Self>, u64), Refusal> {
        let max_sqsize = ADMIN_QUEUE_SIZE.saturating_sub(1);
        let (protocol, binding) =
            fc::Association::new(create, max_sqsize, endpoint.settings.strict)?;
        let shared = Shared {
            controller: SetOnce::new(),
            ending: AtomicFlag::new(false),
            open: Atomic::new(0),
            undrained: Atomic::new(0),
            port: port.clone(),
        };
        let host_address = request.host_names().map(address_of);
        let host_traddr = host_address.map_or(Text::EMPTY, Text::formatted);
        let no_memory = |_| Reject::InsufficientResources;
        let mut connections = Connections {
            endpoint,
            shared: Arc::new(shared, GFP_KERNEL).map_err(no_memory)?,
            wakers: KVec::new(),
        };
        let association = KBox::new_uninit(GFP_KERNEL).map_err(no_memory)?;
        let admin = connections.add(adapter, host_traddr, binding)?;
        let association = association.write(Self {
            id,
            host: request.host().clone(),
            host_traddr,
            protocol,
            connections: Some(connections),
            disconnect: None,
            sent: None,
        });
        Ok((association, admin))
    }

    /// Returns the identifier of the new connection.
    pub(super) fn add_connection(
        &mut self,
        adapter: &TargetPort,
        queue: QueueRequest,
    ) -> Result<u64, Refusal> {
        self.heed_connections();
        let connections = self.connections.as_mut();
        let connections = connections.ok_or(Reject::InvalidAssociation)?;
        let limits = connections.limits();
        let add = |binding| connections.add(adapter, self.host_traddr, binding);
        self.protocol.add_connection(queue, limits, add)
    }

    /// Takes the host's Disconnect. It sends a second when it has given up on the first (§4.3.2),
    /// which is then returned.
    pub(super) fn disconnect(&mut self, request: LinkRequest) -> Option<LinkRequest> {
        self.terminate(Termination::host_disconnected);
        self.disconnect.replace(request)
    }

    /// Ends the association as soon as the adapter has its exchanges back.
    pub(super) fn cut_off(&mut self) {
        self.terminate(Termination::cut_off);
    }

    fn terminate(&mut self, event: impl FnOnce(&mut Termination<Instant>)) {
        self.protocol.terminate();
        if let Some(termination) = self.protocol.termination() {
            event(termination);
        }
    }

    fn heed_connections(&mut self) {
        if self
            .connections
            .as_ref()
            .is_some_and(|c| c.shared.is_ending())
        {
            self.protocol.terminate();
        }
    }

    /// Takes the host's answer to our Disconnect, if it has come.
    pub(super) fn heed_answer(&mut self) {
        let payload = self.sent.as_ref().and_then(SentRequest::answer);
        if let Some(answer) = payload.and_then(|payload| Answer::decode(&payload)) {
            self.sent = None;
            self.terminate(|termination| termination.answered(answer));
        }
    }

    /// Tells whether nothing is left of it but the wait for the host.
    pub(super) fn lingers(&self) -> bool {
        self.connections.is_none()
    }

    /// Takes the steps of the termination that are due. Returns when `port` is to call it again,
    /// or [`Next::Done`] if none are left.
    pub(super) fn advance(&mut self, port: &Waker, now: Instant) -> Next {
        self.heed_connections();
        let Some(termination) = self.protocol.termination() else {
            return Next::OnWake;
        };
        let connections = self.connections.as_ref();
        let progress = connections.map_or(Progress::Drained, |c| c.shared.progress());
        while let Some(step) = termination.next_step(progress, now) {
            match step {
                Step::Abort => connections.into_iter().for_each(Connections::abort),
                Step::SendDisconnect | Step::RepeatDisconnect => {
                    self.sent.take().into_iter().for_each(SentRequest::abort);
                    // One that cannot be sent is as one that got lost. lpfc sends none while it
                    // clears the login of any host.
                    let request = disconnect_request(self.id);
                    self.sent = self.host.send(request.as_bytes(), port).ok();
                }
                Step::GiveUp => {
                    self.sent.take().into_iter().for_each(SentRequest::abort);
                    host_warn!("{} has not confirmed a Disconnect", self.host_traddr);
                }
                Step::AcceptDisconnect => {
                    if let Some(request) = self.disconnect.take() {
                        let accept = Message::disconnected(request.payload());
                        request.respond(accept.as_bytes());
                    }
                }
                Step::Forget => return Next::Done,
            }
        }
        if progress == Progress::Drained {
            self.connections = None;
        }
        termination.deadline().map_or(Next::OnWake, Next::At)
    }
}
