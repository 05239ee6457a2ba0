// SPDX-License-Identifier: GPL-2.0

//! The job of one queue pair, which is one queue (§7.3.3).

use super::{
    host_buffers::HostBuffers, receive::Receiver, send::Sender, InFlight, NoMemory, QueuePair,
};
use crate::{
    model::{
        endpoint::{Endpoint, Peer},
        memory::MEMORY_RETRY,
    },
    queue::{Announced, Queue},
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    errno::ESHUTDOWN,
    rdma::{End, Incoming, Parameters},
    task::{Job, Next, Task},
    time::{Duration, Instant},
    workqueue::Handle,
};
use nvme_proto::rdma::private_data::{Rejection, Request};

/// The receive buffers of a queue that belongs to no controller yet. A host has use for only one.
const FIRST_RECEIVES: u16 = 2;
/// How long a queue pair that has stopped waits to hear whether the host closed it in order.
const CAUSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a connection was not accepted.
pub(super) enum NotAccepted {
    /// The port has no place for it, and has logged that.
    OverLimit,
    PortStopped,
    /// Memory is short, or the adapter failed.
    Failed(Error),
}

impl NotAccepted {
    fn by_queue(error: Error) -> Self {
        match error {
            EBUSY => Self::OverLimit,
            ESHUTDOWN => Self::PortStopped,
            _ => Self::Failed(error),
        }
    }
}

pub(super) struct RdmaConnection {
    /// `None` once the queue pair is gone, while the last commands come back from their backends.
    link: Option<Link>,
    queue: Queue,
}

struct Link {
    pair: QueuePair,
    receiver: Receiver,
    sender: Sender,
    host_buffers: HostBuffers,
    /// Whether every entry of the queue has its receive buffer.
    provisioned: bool,
    /// When the queue pair was first seen to be [stopped](End::Stopped).
    stopped: Option<Instant>,
}

impl RdmaConnection {
    /// Accepts `incoming` with its `request`, or rejects it for want of resources.
    pub(super) fn start(
        endpoint: &Arc<Endpoint>,
        workers: &Handle,
        incoming: Incoming,
        parameters: &Parameters<'_>,
        peer: Peer,
        request: Request,
    ) -> Result<(), NotAccepted> {
        let no_resources = Rejection::NoResources.encode();
        let prepare = || {
            let task = Task::new(workers)?;
            let mut queue = Queue::new(endpoint, peer, task.waker())?;
            queue.shares_receives = parameters.shared_receives.is_some();
            queue.announced = Some(Announced {
                qid: request.qid,
                sqsize: request.entries.saturating_sub(1),
            });
            Ok((task, KBox::new(Self { link: None, queue }, GFP_KERNEL)?))
        };
        let (task, mut this) = match prepare() {
            Ok(prepared) => prepared,
            Err(error) => {
                incoming.reject(&no_resources);
                return Err(NotAccepted::by_queue(error));
            }
        };
        let mut pair =
            QueuePair::new(incoming, parameters, task.waker()).map_err(|(incoming, error)| {
                incoming.reject(&no_resources);
                NotAccepted::Failed(error)
            })?;
        if let Err(error) = pair.provide_receives(FIRST_RECEIVES) {
            pair.reject(&no_resources);
            return Err(NotAccepted::Failed(error));
        }
        pair.accept(&request.acceptance())
            .map_err(NotAccepted::Failed)?;
        this.link = Some(Link {
            pair,
            receiver: Receiver::new(parameters.receive_depth),
            sender: Sender::default(),
            host_buffers: HostBuffers::default(),
            provisioned: false,
            stopped: None,
        });
        task.start(this);
        Ok(())
    }
}

impl Job for RdmaConnection {
    fn run(&mut self) -> Next {
        if let Some(link) = &mut self.link {
            let next = match link.pair.end() {
                None => link.run(&mut self.queue),
                Some(end) => link.close(&mut self.queue, end),
            };
            if self.queue.is_open() {
                return next;
            }
            // This waits for the adapter and for no backend, so a stuck disk keeps no adapter.
            self.link = None;
        }
        self.queue.poll();
        if self.queue.is_drained() {
            Next::Done
        } else {
            Next::OnWake
        }
    }
}

impl Link {
    #[inline]
    fn run(&mut self, queue: &mut Queue) -> Next {
        while let Some(finished) = self.pair.next_finished() {
            match finished {
                InFlight::Fetch(request) => queue.execute(request),
                InFlight::Response(request) => queue.recycle(request),
            }
        }
        let receiving = self
            .receiver
            .receive(&mut self.pair, queue, &mut self.host_buffers);
        queue.poll();
        if !queue.is_open() {
            return Next::OnWake;
        }
        let sending = self.provision(queue).and_then(|()| {
            self.sender
                .send(&mut self.pair, queue, &mut self.host_buffers)
        });
        self.pair.post();
        if queue.is_idle() {
            self.host_buffers.shrink();
        }

        let retry = |NoMemory| Next::At(Instant::now().saturating_add(MEMORY_RETRY));
        let sending = sending.map_or_else(retry, |()| Next::OnWake);
        receiving
            .unwrap_or_else(retry)
            .earliest(sending)
            .earliest(queue.next_run())
    }

    /// Adds receive buffers as the peer earns them, and before it hears so.
    #[inline]
    fn provision(&mut self, queue: &Queue) -> Result<(), NoMemory> {
        if self.provisioned || queue.membership().is_none() {
            return Ok(());
        }
        let admitted = queue.is_admitted();
        let count = if admitted {
            u16::MAX
        } else {
            Queue::PENDING_DEPTH
        };
        self.pair.provide_receives(count).map_err(|_| NoMemory)?;
        self.provisioned = admitted;
        Ok(())
    }

    /// Tells the queue that its queue pair is of no more use (§7.3.8.1).
    #[cold]
    fn close(&mut self, queue: &mut Queue, end: End) -> Next {
        match end {
            End::Stopped => {
                let now = Instant::now();
                let stopped = self.stopped.get_or_insert(now);
                let deadline = stopped.saturating_add(CAUSE_TIMEOUT);
                // The host may be sending what is outstanding on another path by now.
                if now < deadline && queue.could_go_alone() && !self.pair.is_receiving() {
                    queue.poll();
                    return Next::At(deadline);
                }
                queue.close();
            }
            End::Disconnected if !self.pair.is_receiving() => queue.close_in_order(),
            End::Disconnected | End::Lost => queue.close(),
            End::AddressLost => queue.fatal_error("its local address has gone"),
            End::DeviceRemoved => queue.fatal_error("its adapter is being removed"),
            End::Failed(failure) => {
                queue.fatal_error(failure.message().to_str().unwrap_or("RDMA error"))
            }
        }
        Next::OnWake
    }
}
