// SPDX-License-Identifier: GPL-2.0

//! The job of one of the host's queues.

use crate::{
    model::{
        endpoint::{Endpoint, Peer},
        memory::MEMORY_RETRY,
        request::Request,
    },
    queue::{Queue, Untaken},
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    nvme::loopback::{Channel, Command, Recovery, EVENT_REQUEST_ID},
    task::{Job, Next, Task, Waker},
    time::{Duration, Instant},
    workqueue::Handle,
};
use nvme_proto::{capsule::Sqe, command::admin, text::Text};

/// How many commands are taken before responses and other queues have their turn.
const BUDGET: usize = 64;
/// How long a queue that the host closes goes on with its commands. The host sends those again that
/// are cancelled, which a zone or a passthrough command would not survive.
const GRACE: Duration = Duration::from_secs(5);

/// The fields are dropped in this order, since the host waits for the channel.
pub(super) struct LoopConnection {
    /// The commands that the queue has, by their tags.
    commands: KVVec<Option<Command>>,
    /// The oldest command, if there was no memory for it.
    delayed: Option<Command>,
    wants_event: bool,
    closes_at: Option<Instant>,
    has_failed: bool,
    queue: Queue,
    channel: Channel,
}

impl LoopConnection {
    pub(super) fn start(
        endpoint: &Arc<Endpoint>,
        channel: Channel,
        workers: &Handle,
    ) -> Result<Waker> {
        let task = Task::new(workers)?;
        let peer = Peer {
            host_traddr: Text::truncated(b"loop"),
            local_traddr: None,
        };
        let mut commands = KVVec::with_capacity(channel.depth().into(), GFP_KERNEL)?;
        for _ in 0..channel.depth() {
            commands.push(None, GFP_KERNEL)?;
        }
        let connection = Self {
            commands,
            delayed: None,
            wants_event: false,
            closes_at: None,
            has_failed: false,
            queue: Queue::new(endpoint, peer, task.waker())?,
            channel,
        };
        let waker = task.waker();
        task.start(KBox::new(connection, GFP_KERNEL)?);
        Ok(waker)
    }

    #[inline]
    fn serve(&mut self) -> Next {
        // Read first, so that no command can follow those that are taken below.
        let is_closing = self.channel.is_closing();
        let receiving = self.receive();
        self.fetch();
        self.queue.poll();
        self.fetch();
        while let Some(request) = self.queue.next_response() {
            self.respond(request);
        }
        let next = receiving.earliest(self.queue.next_run());
        if is_closing {
            return next.earliest(self.close_when_idle(receiving));
        }
        next
    }

    #[inline]
    fn receive(&mut self) -> Next {
        let retry = || Next::At(Instant::now().saturating_add(MEMORY_RETRY));
        if !self.queue.is_io_queue() && !self.receive_event_request() {
            return retry();
        }
        for _ in 0..BUDGET {
            let Some(command) = self.delayed.take().or_else(|| self.channel.next_command()) else {
                return Next::OnWake;
            };
            match self.queue.arrive(&zerocopy::transmute!(command.entry())) {
                Ok(request) => self.submit(request, command),
                Err(Untaken::Never) => {}
                Err(Untaken::Later) => {
                    self.delayed = Some(command);
                    return retry();
                }
            }
        }
        Next::Soon
    }

    /// Returns `false` if there is one that has to wait for memory.
    fn receive_event_request(&mut self) -> bool {
        if !(self.channel.take_event_request() || core::mem::take(&mut self.wants_event)) {
            return true;
        }
        let sqe = Sqe::without_data(admin::opcode::ASYNC_EVENT_REQUEST, EVENT_REQUEST_ID);
        match self.queue.arrive(&sqe) {
            Ok(mut request) => {
                request.tag = u16::MAX;
                self.queue.submit(request, 0);
            }
            Err(untaken) => self.wants_event = matches!(untaken, Untaken::Later),
        }
        !self.wants_event
    }

    #[inline]
    fn submit(&mut self, mut request: Request, command: Command) {
        let len = command.data_len();
        request.tag = command.tag();
        // Without the memory for their list, the pages are copied.
        let is_lent = len != 0 && command.lend(&mut request.pages).is_ok();
        if let Some(entry) = self.commands.get_mut(usize::from(request.tag)) {
            *entry = Some(command);
        }
        if is_lent {
            self.queue.submit_in_place(request, len);
        } else {
            self.queue.submit(request, len);
        }
    }

    #[inline]
    fn fetch(&mut self) {
        while let Some(mut request) = self.queue.next_fetch() {
            // Dropping the request fails it.
            if let Some(Some(command)) = self.commands.get(usize::from(request.tag)) {
                command.copy_to(&mut request.data);
                self.queue.execute(request);
            }
        }
    }

    #[inline]
    fn respond(&mut self, mut request: Request) {
        let entry = self.commands.get_mut(usize::from(request.tag));
        match (self.queue.completion(&mut request), entry.map(Option::take)) {
            (Some(cqe), Some(Some(command))) => {
                if request.has_data_for_host() {
                    command.copy_from(&request.data);
                }
                command.complete(cqe.status.get(), cqe.result.get());
            }
            (Some(cqe), None) => self
                .channel
                .report_event(cqe.status.get(), cqe.result.get()),
            (None, _) | (_, Some(None)) => {}
        }
        self.queue.recycle(request);
    }

    #[cold]
    fn close_when_idle(&mut self, receiving: Next) -> Next {
        let now = Instant::now();
        let deadline = *self.closes_at.get_or_insert(now.saturating_add(GRACE));
        let is_idle = receiving == Next::OnWake && self.commands.iter().all(Option::is_none);
        if is_idle || now >= deadline {
            self.queue.close_in_order();
        }
        Next::At(deadline)
    }

    /// Gives the host back its commands. Those whose pages are in a backend follow when they can.
    #[cold]
    fn fail(&mut self) {
        let endpoint = &self.queue.endpoint;
        let controller = self.queue.membership().map(|m| &m.controller);
        let is_withdrawn = endpoint.is_closed()
            || controller
                .is_some_and(|c| !c.is_discovery() && !c.subsystem.is_linked_to(&endpoint.port));
        self.channel.fail(match is_withdrawn {
            true => Recovery::Remove,
            false => Recovery::Reset,
        });
        self.commands.clear();
        self.delayed = None;
    }
}

impl Job for LoopConnection {
    fn run(&mut self) -> Next {
        if self.queue.is_open() {
            let next = self.serve();
            if self.queue.is_open() {
                return next;
            }
        }
        if !core::mem::replace(&mut self.has_failed, true) {
            self.fail();
        }
        self.queue.poll();
        if self.queue.is_drained() {
            Next::Done
        } else {
            Next::OnWake
        }
    }
}
