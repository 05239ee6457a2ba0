// SPDX-License-Identifier: GPL-2.0

//! The job of one connection, which is one queue.

#[cfg(CONFIG_RNVMET_TCP_TLS)]
use super::tls::{say_goodbye, Greeting, StallWatch, Step};
use super::{
    receive::{Pause, Receiver},
    send::{Progress, Sender},
};
use crate::{
    model::{
        endpoint::{Endpoint, Peer},
        memory::MEMORY_RETRY,
    },
    queue::Queue,
};
use core::ops::ControlFlow;
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    net::{Received, Stream},
    task::{Job, Next, Task},
    time::{Duration, Instant},
};
use nvme_proto::tcp::Fatal;

/// How long the host has to close the connection after C2HTermReq (§3.5.1).
const TERMINATION_LIMIT: Duration = Duration::from_secs(30);

pub(super) struct TcpConnection {
    queue: Queue,
    state: State,
}

/// It only moves forward.
enum State {
    #[cfg(CONFIG_RNVMET_TCP_TLS)]
    Greeting(Greeting),
    Open(KBox<Link>),
    Terminating(Termination),
    /// The socket is gone, and the last commands are coming back from their backends.
    Draining,
}

struct Link {
    stream: Stream,
    receiver: Receiver,
    sender: Sender,
    #[cfg(CONFIG_RNVMET_TCP_TLS)]
    stall_watch: StallWatch,
}

/// Sends C2HTermReq, and then discards what arrives. Closing with unread data would reset the
/// connection, and the host might never see why.
struct Termination {
    stream: Stream,
    /// Until it has sent everything.
    sender: Option<Sender>,
    deadline: Instant,
}

/// Why a link is over.
enum End {
    Lost,
    /// The host has closed it in order.
    Closed,
    Terminated,
    Broken(Error),
    Fatal(Fatal),
}

#[cfg(not(CONFIG_RNVMET_TCP_TLS))]
fn say_goodbye(_: &mut Stream, _: &Queue, _: Option<Error>) -> bool {
    false
}

impl State {
    fn open(stream: Stream) -> Result<Self> {
        let link = Link {
            stream,
            receiver: Receiver::new(),
            sender: Sender::new(),
            #[cfg(CONFIG_RNVMET_TCP_TLS)]
            stall_watch: StallWatch::default(),
        };
        Ok(Self::Open(KBox::new(link, GFP_KERNEL)?))
    }
}

impl TcpConnection {
    pub(super) fn start(endpoint: &Arc<Endpoint>, mut stream: Stream, peer: Peer) -> Result {
        let task = Task::new(&endpoint.target.queue_workers)?;
        stream.watch(task.waker())?;
        let connection = Self {
            #[cfg(CONFIG_RNVMET_TCP_TLS)]
            state: State::Greeting(Greeting::Undecided(stream)),
            #[cfg(not(CONFIG_RNVMET_TCP_TLS))]
            state: State::open(stream)?,
            queue: Queue::new(endpoint, peer, task.waker())?,
        };
        task.start(KBox::new(connection, GFP_KERNEL)?);
        Ok(())
    }

    #[cold]
    fn end(&mut self, end: End) {
        let State::Open(mut link) = core::mem::replace(&mut self.state, State::Draining) else {
            return self.queue.close();
        };
        let address = self.queue.peer.host_traddr;
        let error = match end {
            End::Lost | End::Closed => None,
            End::Terminated => {
                host_warn!("connection from {address} failed: the host sent H2CTermReq");
                None
            }
            End::Broken(error) => Some(error),
            End::Fatal(fatal) => {
                host_warn!("connection from {address} failed: {fatal}");
                return self.terminate(KBox::into_inner(link), fatal);
            }
        };
        let host_said_goodbye = say_goodbye(&mut link.stream, &self.queue, error);
        if (matches!(end, End::Closed) || host_said_goodbye) && link.receiver.is_between_pdus() {
            self.queue.close_in_order();
        } else {
            self.queue.close();
        }
    }

    fn terminate(&mut self, link: Link, fatal: Fatal) {
        self.queue.close();
        let Link {
            mut stream,
            receiver,
            mut sender,
            ..
        } = link;
        if sender
            .terminate(fatal, receiver.last_header(), &mut self.queue)
            .is_ok()
        {
            self.state = State::Terminating(Termination {
                stream,
                sender: Some(sender),
                deadline: Instant::now().saturating_add(TERMINATION_LIMIT),
            });
        } else {
            stream.reset_on_drop();
        }
    }

    #[cfg(CONFIG_RNVMET_TCP_TLS)]
    #[cold]
    fn greet(&mut self) -> Next {
        if let State::Greeting(greeting) = core::mem::replace(&mut self.state, State::Draining) {
            let (state, next) = match greeting.run(&mut self.queue) {
                Step::Wait(greeting, next) => (Some(State::Greeting(greeting)), next),
                Step::Ready(stream) => (State::open(stream).ok(), Next::Soon),
                Step::Over => (None, Next::Soon),
            };
            if let Some(state) = state {
                self.state = state;
                return next;
            }
        }
        self.queue.close();
        self.wind_down()
    }

    #[cold]
    fn wind_down(&mut self) -> Next {
        self.queue.poll();
        if let State::Terminating(termination) = &mut self.state {
            match termination.run(&mut self.queue) {
                Some(next) => return next,
                None => self.state = State::Draining,
            }
        }
        if self.queue.is_drained() {
            Next::Done
        } else {
            Next::OnWake
        }
    }
}

impl Job for TcpConnection {
    fn run(&mut self) -> Next {
        let next = self.turn();
        if !self.queue.polls() {
            return next;
        }
        self.queue.busy_wait(next, |waker, deadline| {
            if let State::Open(link) = &self.state {
                link.stream.busy_poll(waker, deadline);
            }
        })
    }
}

impl TcpConnection {
    #[inline]
    fn turn(&mut self) -> Next {
        if let State::Open(link) = &mut self.state {
            match link.run(&mut self.queue) {
                Ok(next) => return next,
                Err(end) => self.end(end),
            }
        }
        #[cfg(CONFIG_RNVMET_TCP_TLS)]
        if let State::Greeting(_) = self.state {
            return self.greet();
        }
        self.wind_down()
    }
}

fn after_memory_retry() -> Next {
    Next::At(Instant::now().saturating_add(MEMORY_RETRY))
}

impl Link {
    #[inline]
    fn run(&mut self, queue: &mut Queue) -> Result<Next, End> {
        let receiving = match self.receiver.receive(&mut self.stream, queue) {
            Ok(()) => Next::OnWake,
            // The host may be sending the commands that are still unread on another path by now.
            Err(Pause::Budget | Pause::NoMemory) if self.stream.has_ended() => {
                return Err(End::Lost)
            }
            Err(Pause::Budget) => Next::Soon,
            Err(Pause::NoMemory) => after_memory_retry(),
            Err(Pause::Initialized(parameters)) => {
                self.sender
                    .initialize(parameters, queue)
                    .map_err(|_| End::Lost)?;
                Next::Soon
            }
            Err(Pause::Fatal(fatal)) => return Err(End::Fatal(fatal)),
            Err(Pause::Closed) if self.stream.peer_closed_in_order() => return Err(End::Closed),
            Err(Pause::Closed | Pause::Ended) => return Err(End::Lost),
            Err(Pause::Terminated) => return Err(End::Terminated),
            Err(Pause::Broken(error)) => return Err(End::Broken(error)),
        };
        queue.poll();
        if queue.take_cancellations() {
            self.receiver.transfers.surrender(queue);
        }
        if !queue.is_open() {
            return Err(End::Lost);
        }
        let sent = self
            .sender
            .send(&mut self.stream, queue, &mut self.receiver.transfers);
        let sending = match sent.map_err(|_| End::Lost)? {
            #[cfg(CONFIG_RNVMET_TCP_TLS)]
            Progress::Idle => self.stall_watch.check(&mut self.stream),
            #[cfg(not(CONFIG_RNVMET_TCP_TLS))]
            Progress::Idle => Next::OnWake,
            Progress::Blocked => Next::OnWake,
            Progress::More => Next::Soon,
            Progress::NoMemory => after_memory_retry(),
        };
        if queue.is_idle() {
            self.sender.shrink();
            self.receiver.shrink();
        }
        Ok(receiving.earliest(sending).earliest(queue.next_run()))
    }
}

impl Termination {
    /// Returns `None` when the socket is to be closed.
    fn run(&mut self, queue: &mut Queue) -> Option<Next> {
        if let Some(sender) = &mut self.sender {
            match sender.flush(&mut self.stream, queue).ok()? {
                Progress::Idle => {
                    self.sender = None;
                    say_goodbye(&mut self.stream, queue, None);
                    self.stream.shutdown_write();
                }
                Progress::NoMemory => return self.give_up(),
                Progress::Blocked | Progress::More => {}
            }
        }
        let discarded = self.stream.receive(|segment| {
            segment.skip(usize::MAX);
            ControlFlow::Break(())
        });
        if queue.endpoint.is_closed() || Instant::now() >= self.deadline {
            return self.give_up();
        }
        match discarded.ok()? {
            Received::Everything => Some(Next::At(self.deadline)),
            Received::Stopped => Some(Next::Soon),
            Received::End => None,
        }
    }

    /// Resets the connection, since C2HTermReq may never have left (§3.5.1).
    fn give_up(&mut self) -> Option<Next> {
        self.stream.reset_on_drop();
        None
    }
}
