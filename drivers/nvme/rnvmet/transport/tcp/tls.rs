// SPDX-License-Identifier: GPL-2.0

//! What a connection that may have TLS (§3.6.1) needs beyond one that has none.

use crate::{
    model::{memory::MEMORY_RETRY, psk::Psk},
    queue::Queue,
};
use kernel::{fmt::Display, prelude::*};
use kernel_ext::{
    net::Stream,
    task::Next,
    time::{Duration, Instant},
    tls::{Alert, Fault, Handshake, Poll, HANDSHAKE_RECORD},
};
use nvme_proto::{auth::PskIdentity, discovery::SecureChannel};

/// How long a handshake may take.
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// tlshd reports its own timeout as a refusal, so ours has to come first.
const TLSHD_LIMIT: Duration = HANDSHAKE_LIMIT.saturating_mul(2);
/// How soon a handshake for which `tlshd` had no room is offered again.
const CROWDED_RETRY: Duration = Duration::from_millis(50);
/// The first byte of a connection without TLS.
const ICREQ: u8 = 0;

/// A connection on which no PDU may be parsed yet.
pub(super) enum Greeting {
    /// Its first byte tells whether the host wants TLS.
    Undecided(Stream),
    Handshaking(Handshake, Instant),
}

pub(super) enum Step {
    Wait(Greeting, Next),
    /// PDUs come next.
    Ready(Stream),
    /// The connection is closed.
    Over,
}

fn refuse(queue: &Queue, cause: impl Display) -> Step {
    host_warn!(
        "TLS: connection from {} failed: {cause}",
        queue.peer.host_traddr
    );
    Step::Over
}

impl Greeting {
    #[cold]
    pub(super) fn run(self, queue: &mut Queue) -> Step {
        queue.poll();
        match self {
            _ if !queue.is_open() => Step::Over,
            Self::Undecided(stream) => Self::decide(stream, queue),
            Self::Handshaking(handshake, deadline) => Self::shake_hands(handshake, deadline, queue),
        }
    }

    /// Follows figure 24. What is refused gets no answer, since it is not a PDU (§3.6.1.6.2).
    fn decide(mut stream: Stream, queue: &mut Queue) -> Step {
        let first = match stream.peek() {
            Ok(Some(first)) => first,
            Err(EAGAIN) => return Step::Wait(Self::Undecided(stream), queue.next_run()),
            Ok(None) | Err(_) => return Step::Over,
        };
        let address = &queue.endpoint.settings.address;
        match (first, address.tls, address.secure_channel) {
            (HANDSHAKE_RECORD, false, _) => refuse(queue, "the port has no TLS"),
            (HANDSHAKE_RECORD, true, _) => {
                let deadline = Instant::now().saturating_add(HANDSHAKE_LIMIT);
                match Handshake::new(stream, queue.notifier.waker().clone()) {
                    Ok(handshake) => Self::shake_hands(handshake, deadline, queue),
                    Err(_) => refuse(queue, "the kernel is short of resources"),
                }
            }
            (_, false, _) | (ICREQ, true, SecureChannel::NotRequired) => Step::Ready(stream),
            (_, true, SecureChannel::NotRequired) => refuse(queue, "neither a handshake nor ICReq"),
            (_, true, _) => refuse(queue, "the port requires TLS"),
        }
    }

    fn shake_hands(handshake: Handshake, deadline: Instant, queue: &mut Queue) -> Step {
        let now = Instant::now();
        let (handshake, wake_at) = match handshake.poll::<Psk>(TLSHD_LIMIT) {
            Poll::Established(mut stream, psk) if PskIdentity::parse(psk.identity()).is_none() => {
                stream.send_alert(Alert::CLOSE_NOTIFY);
                return refuse(queue, "the key's identity is not that of an NVMe PSK");
            }
            Poll::Established(mut stream, psk) => {
                // It fails for anything but TLS 1.3, and for a socket that tlshd left in the clear.
                if stream.expect_no_padding().is_err() {
                    return refuse(queue, "tlshd did not set up TLS 1.3");
                }
                queue.psk = Some(psk);
                return Step::Ready(stream);
            }
            Poll::Failed(ESRCH) => return refuse(queue, "tlshd is not running"),
            Poll::Failed(EACCES) => {
                return refuse(queue, "unknown identity, wrong key or broken handshake")
            }
            Poll::Failed(error) => {
                return refuse(queue, fmt!("the handshake failed with {error:?}"))
            }
            _ if now >= deadline => return refuse(queue, "the handshake timed out"),
            Poll::Pending(handshake) => (handshake, deadline),
            Poll::Crowded(handshake) => (handshake, now.saturating_add(CROWDED_RETRY)),
        };
        let next = Next::At(wake_at).earliest(queue.next_run());
        Step::Wait(Self::Handshaking(handshake, deadline), next)
    }
}

/// Gets a record moving that kernel TLS could not send for want of memory.
#[derive(Default)]
pub(super) struct StallWatch {
    retry_at: Option<Instant>,
}

impl StallWatch {
    /// Call it once everything is in the socket.
    #[inline]
    pub(super) fn check(&mut self, stream: &mut Stream) -> Next {
        if !stream.is_tls_stalled() {
            return Next::OnWake;
        }
        // Each attempt wakes the job, which would otherwise spin while memory is short.
        let now = Instant::now();
        if self.retry_at.is_none_or(|at| now >= at) {
            self.retry_at = Some(now.saturating_add(MEMORY_RETRY));
            stream.resume_tls();
        }
        self.retry_at.map_or(Next::OnWake, Next::At)
    }
}

/// Ends the TLS session, if there is one. `error` is why receiving failed.
///
/// Returns whether that was the host's own orderly end of the session.
#[cold]
pub(super) fn say_goodbye(stream: &mut Stream, queue: &Queue, error: Option<Error>) -> bool {
    if queue.psk.is_none() {
        return false;
    }
    let fault = error.and_then(|error| stream.tls_fault(error));
    if let Some(alert) = fault.map_or(Some(Alert::CLOSE_NOTIFY), Fault::answer) {
        stream.send_alert(alert);
    }
    match fault {
        None => return false,
        Some(Fault::Alert(Alert::CLOSE_NOTIFY)) => return true,
        Some(Fault::Alert(Alert(number))) => refuse(queue, fmt!("the host sent alert {number}")),
        Some(Fault::KeyUpdate) => refuse(queue, "key updates are not supported"),
        Some(Fault::UnexpectedRecord) => refuse(queue, "an unexpected control record"),
        Some(Fault::BadRecord) => refuse(queue, "a record failed its integrity check"),
        Some(Fault::NotARecord) => refuse(queue, "data that is not a TLS record"),
    };
    false
}
