// SPDX-License-Identifier: GPL-2.0

//! Records that are not application data.

use crate::{errno::EBADMSG, net::Stream};
use kernel::prelude::*;

const ALERT_RECORD: u8 = 21;
/// The content type of a handshake record, which is the first byte that a TLS client sends.
pub const HANDSHAKE_RECORD: u8 = 22;

const KEY_UPDATE: u8 = 24;

/// The description of an alert (RFC 8446 §6).
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Alert(pub u8);

impl Alert {
    /// The sender has no more to say.
    pub const CLOSE_NOTIFY: Self = Self(0);
    const UNEXPECTED_MESSAGE: Self = Self(10);
    const BAD_RECORD_MAC: Self = Self(20);
    const DECODE_ERROR: Self = Self(50);
    const INTERNAL_ERROR: Self = Self(80);
    const UNKNOWN_PSK_IDENTITY: Self = Self(115);

    fn message(self) -> [u8; 2] {
        const WARNING: u8 = 1;
        const FATAL: u8 = 2;
        [
            if self == Self::CLOSE_NOTIFY {
                WARNING
            } else {
                FATAL
            },
            self.0,
        ]
    }
}

/// Why a TLS session cannot go on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The peer sent this alert.
    Alert(Alert),
    /// The peer changed its keys, which the handshake upcall has no way to follow.
    KeyUpdate,
    /// The peer sent another control record.
    UnexpectedRecord,
    /// A record failed its integrity check.
    BadRecord,
    /// What arrived was not a record.
    NotARecord,
}

impl Fault {
    /// Returns the alert that the peer is owed.
    pub fn answer(self) -> Option<Alert> {
        match self {
            Self::Alert(alert) => Some(alert).filter(|alert| *alert == Alert::CLOSE_NOTIFY),
            Self::KeyUpdate => Some(Alert::INTERNAL_ERROR),
            Self::UnexpectedRecord => Some(Alert::UNEXPECTED_MESSAGE),
            Self::BadRecord => Some(Alert::BAD_RECORD_MAC),
            Self::NotARecord => Some(Alert::DECODE_ERROR),
        }
    }
}

/// A control message that holds a record's content type, laid out as `CMSG_SPACE(1)`.
#[repr(C)]
struct RecordType {
    header: bindings::cmsghdr,
    content_type: u8,
}

impl RecordType {
    fn new(content_type: u8) -> Self {
        let header = bindings::cmsghdr {
            cmsg_len: size_of::<bindings::cmsghdr>() + 1,
            cmsg_level: bindings::SOL_TLS as c_int,
            cmsg_type: bindings::TLS_SET_RECORD_TYPE as c_int,
        };
        Self {
            header,
            content_type,
        }
    }
}

/// Returns a message that never waits, with `control` attached if there is one.
fn message(control: Option<&mut RecordType>) -> bindings::msghdr {
    // SAFETY: All zeroes are a valid message.
    let mut message: bindings::msghdr = unsafe { core::mem::zeroed() };
    message.msg_flags = bindings::MSG_DONTWAIT | bindings::MSG_NOSIGNAL;
    if let Some(control) = control {
        message.__bindgen_anon_1.msg_control = core::ptr::from_mut(control).cast();
        message.msg_controllen = size_of::<RecordType>();
    }
    message
}

fn vector(bytes: &mut [u8]) -> bindings::kvec {
    bindings::kvec {
        iov_base: bytes.as_mut_ptr().cast(),
        iov_len: bytes.len(),
    }
}

impl Stream {
    /// Returns the next byte and leaves it in the socket. Fails with `EAGAIN` if there is none
    /// yet, and returns `None` if there will be none.
    pub fn peek(&mut self) -> Result<Option<u8>> {
        let mut byte = [0];
        let len = self.peek_into(&mut byte, None)?;
        Ok(byte.into_iter().take(len).next())
    }

    fn peek_into(&mut self, bytes: &mut [u8], control: Option<&mut RecordType>) -> Result<usize> {
        let (mut message, mut vector, len) = (message(control), vector(bytes), bytes.len());
        let flags = (bindings::MSG_DONTWAIT | bindings::MSG_PEEK) as c_int;
        // SAFETY: We own the socket. The buffers outlive the call, and any bytes suit them.
        let result = unsafe {
            bindings::kernel_recvmsg(self.as_ptr(), &mut message, &mut vector, 1, len, flags)
        };
        usize::try_from(result).map_err(|_| Error::from_errno(result))
    }

    /// Sends a few bytes if there is room. They are the connection's last, so a failure is ignored.
    fn send_last(&mut self, bytes: &mut [u8], control: Option<&mut RecordType>) {
        let (mut message, mut vector, len) = (message(control), vector(bytes), bytes.len());
        // SAFETY: We own the socket, and the buffers, which are copied, outlive the call.
        unsafe { bindings::kernel_sendmsg(self.as_ptr(), &mut message, &mut vector, 1, len) };
    }

    /// Finds out why receiving from a TLS stream failed with `error`. `None` means that TLS is not
    /// the cause.
    pub fn tls_fault(&mut self, error: Error) -> Option<Fault> {
        match error {
            EBADMSG => return Some(Fault::BadRecord),
            EMSGSIZE => return Some(Fault::NotARecord),
            EIO | EINVAL => {}
            _ => return None,
        }
        // Either a header was malformed, or a control record is still queued.
        let (mut start, mut control) = ([0; 3], RecordType::new(0));
        let len = self.peek_into(&mut start, Some(&mut control));
        Some(match (len, control.content_type, start) {
            (Err(_), ..) | (_, 0, _) => Fault::NotARecord,
            (Ok(2), ALERT_RECORD, [_, description, _]) => Fault::Alert(Alert(description)),
            (_, HANDSHAKE_RECORD, [KEY_UPDATE, ..]) => Fault::KeyUpdate,
            _ => Fault::UnexpectedRecord,
        })
    }

    /// Sends an alert on a TLS stream, as `tls_alert_send` would if it were exported.
    pub fn send_alert(&mut self, alert: Alert) {
        // SAFETY: We own the socket. A bad record leaves an error that would fail the send.
        unsafe { bindings::sock_error(self.sk()) };
        self.send_last(
            &mut alert.message(),
            Some(&mut RecordType::new(ALERT_RECORD)),
        );
    }

    /// Tells a client that `tlshd` refused its first message, since `tlshd` does not.
    ///
    /// Once anything has been sent, an alert would need the keys that only `tlshd` had.
    pub(super) fn refuse_client_hello(&mut self) {
        // SAFETY: We own the socket, and it is a TCP socket.
        if unsafe { bindings::tcp_bytes_sent(self.sk()) } == 0 {
            let [level, description] = Alert::UNKNOWN_PSK_IDENTITY.message();
            self.send_last(&mut [ALERT_RECORD, 3, 3, 0, 2, level, description], None);
        }
    }
}
