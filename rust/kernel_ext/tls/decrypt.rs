// SPDX-License-Identifier: GPL-2.0

//! Decrypting records straight into a buffer of ours.
//!
//! With `read_sock`, kernel TLS would allocate and clear a socket buffer for each record.

use crate::{net::Stream, page::PageBuffer};
use core::{mem::MaybeUninit, num::NonZero};
use kernel::{error::to_result, prelude::*};

/// What [`Stream::decrypt_into`] found.
pub enum Decrypted {
    /// This many bytes. No wake-up comes for what may be left.
    Bytes(NonZero<usize>),
    /// No whole record. The waker tells when there is one.
    Nothing,
    /// There will be no more.
    End,
}

impl Stream {
    /// Lets a TLS stream decrypt in place. A record that has padding is then decrypted twice.
    pub fn expect_no_padding(&mut self) -> Result {
        let (level, option) = (bindings::SOL_TLS, bindings::TLS_RX_EXPECT_NO_PAD);
        // SAFETY: We own the socket and do not hold its lock. The value is copied.
        to_result(unsafe {
            bindings::socket_set_u32(self.as_ptr(), level as c_int, option as c_int, 1)
        })
    }

    /// Fills the start of `buffer`, which is not empty, with application data. The rest of it may
    /// be overwritten too. [`Self::tls_fault`] explains an error.
    pub fn decrypt_into(&mut self, buffer: &mut PageBuffer) -> Result<Decrypted> {
        if !self.take_readable() {
            return Ok(Decrypted::Nothing);
        }
        let (segments, len) = (buffer.segments(), buffer.len());
        let mut message = MaybeUninit::<bindings::msghdr>::zeroed();
        // SAFETY: We own the socket, and all zeroes are a valid message. The segments are `len`
        // bytes of pages that are ours alone, and decryption has ended when the call returns.
        let (ended, result) = unsafe {
            let message = message.assume_init_mut();
            let (table, count) = (segments.as_ptr(), segments.len());
            bindings::iov_iter_bvec(&mut message.msg_iter, bindings::READ, table, count, len);
            let ended = bindings::sk_receive_ended(self.sk());
            let flags = bindings::MSG_DONTWAIT as c_int;
            (ended, bindings::sock_recvmsg(self.as_ptr(), message, flags))
        };
        let decrypted = match usize::try_from(result) {
            Ok(len) => NonZero::new(len).map_or(Decrypted::End, Decrypted::Bytes),
            Err(_) if result != EAGAIN.to_errno() => return Err(Error::from_errno(result)),
            Err(_) if ended => Decrypted::End,
            Err(_) => return Ok(Decrypted::Nothing),
        };
        // If something ended the read early, such as a control record, only the next call finds it.
        self.set_readable();
        Ok(decrypted)
    }
}
