// SPDX-License-Identifier: GPL-2.0

//! Reading straight from a socket's buffers.

use super::{Segment, Stream};
use crate::errno::EOPNOTSUPP;
use core::ops::ControlFlow;
use kernel::{error::to_result, prelude::*};

/// Why [`Stream::receive`] returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Received {
    /// There is no more for now. The waker tells when there is.
    Everything,
    /// The consumer stopped. No wake-up comes for what is left.
    Stopped,
    /// There will be no more.
    End,
}

struct Reader<F> {
    consume: F,
    outcome: Result<Received>,
}

/// # Safety
///
/// `descriptor` points to a `Reader<F>`, and `skb` has `len` bytes from `offset` on.
unsafe extern "C" fn actor<F: FnMut(&mut Segment<'_>) -> ControlFlow<()>>(
    descriptor: *mut bindings::read_descriptor_t,
    skb: *mut bindings::sk_buff,
    offset: c_uint,
    len: usize,
) -> c_int {
    // SAFETY: `Stream::receive` lends the reader for the length of the call.
    let reader = unsafe { &mut *(*descriptor).arg.data.cast::<Reader<F>>() };
    if reader.outcome != Ok(Received::Everything) {
        return 0;
    }
    // SAFETY: The socket's lock keeps the buffer as it is until we return.
    let mut segment = unsafe { Segment::new(skb, offset as usize, len) };
    let stopped = (reader.consume)(&mut segment).is_break() || segment.remaining() != 0;
    if stopped || segment.faulted() {
        reader.outcome = if segment.faulted() {
            Err(EFAULT)
        } else {
            Ok(Received::Stopped)
        };
        // SAFETY: The descriptor is valid for the length of the call.
        unsafe { (*descriptor).count = 0 };
    }
    len.wrapping_sub(segment.remaining()) as c_int
}

impl Stream {
    /// Shows `consume` what has arrived, with one acquisition of the socket's lock, until it
    /// breaks or leaves bytes unread. It may sleep, but holds up the connection meanwhile.
    #[inline]
    pub fn receive<F>(&mut self, consume: F) -> Result<Received>
    where
        F: FnMut(&mut Segment<'_>) -> ControlFlow<()>,
    {
        if !self.take_readable() {
            return Ok(Received::Everything);
        }
        let mut reader = Reader {
            consume,
            outcome: Ok(Received::Everything),
        };
        // SAFETY: All zeroes are a valid descriptor.
        let mut descriptor: bindings::read_descriptor_t = unsafe { core::mem::zeroed() };
        descriptor.arg.data = (&raw mut reader).cast();
        descriptor.count = 1;
        // SAFETY: We own the socket, and hold its lock, under which its operations stay the same
        // and which `read_sock` requires. The descriptor is what `actor::<F>` expects.
        let (ended, result) = unsafe {
            bindings::lock_sock(self.sk());
            let ended = bindings::sk_receive_ended(self.sk());
            let read_sock = (*bindings::socket_ops(self.as_ptr())).read_sock;
            let read = |descriptor: &mut bindings::read_descriptor_t| match read_sock {
                Some(read_sock) => read_sock(self.sk(), descriptor, Some(actor::<F>)),
                None => EOPNOTSUPP.to_errno(),
            };
            let mut result = read(&mut descriptor);
            // Kernel TLS stops at a control record, and says so only if it has read nothing before.
            while self.may_have_tls() && result > 0 && descriptor.count != 0 {
                result = read(&mut descriptor);
            }
            bindings::release_sock(self.sk());
            (ended, result)
        };
        // That is how kernel TLS says that it has no whole record.
        if result != EAGAIN.to_errno() {
            to_result(result)?;
        }
        let received = match reader.outcome? {
            Received::Everything if ended => Received::End,
            received => received,
        };
        if received != Received::Everything {
            self.set_readable();
        }
        Ok(received)
    }
}
