// SPDX-License-Identifier: GPL-2.0

//! Records that kernel TLS has taken and TCP had no memory for.
//!
//! Kernel TLS reports such a record as sent, and offers it again when an acknowledgement makes
//! room. With nothing in flight, none comes.

use crate::net::Stream;

impl Stream {
    /// Tells whether a record waits although the socket has room.
    #[inline]
    pub fn is_tls_stalled(&mut self) -> bool {
        if !self.may_have_tls() {
            return false;
        }
        let sk = self.sk();
        // SAFETY: We own the socket, which is TCP's, and hold its lock. Once it has TLS, it has
        // a context until it is closed.
        unsafe {
            bindings::lock_sock(sk);
            let is_stalled = bindings::sk_has_tls(sk)
                && bindings::tls_holds_record(sk)
                && bindings::sk_stream_is_writeable(sk);
            bindings::release_sock(sk);
            is_stalled
        }
    }

    /// Has kernel TLS offer its records to TCP again, soon. This also calls the waker.
    pub fn resume_tls(&mut self) {
        // SAFETY: We own the socket, and hold its lock as TCP does for this callback.
        unsafe {
            bindings::lock_sock(self.sk());
            bindings::sk_write_space(self.sk());
            bindings::release_sock(self.sk());
        }
    }
}
