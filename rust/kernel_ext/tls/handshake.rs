// SPDX-License-Identifier: GPL-2.0

//! The upcall to `tlshd`.

use crate::{net::Stream, task::Waker, time::Duration};
use kernel::{
    error::to_result,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, AtomicFlag, Relaxed, Release},
        Completion,
    },
};

/// A pre-shared key in a keyring, where `tlshd` looks for the identity that a client offers.
pub trait Key: Sized {
    /// Returns the serial number of the keyring.
    fn keyring() -> i32;

    /// Finds the key that `tlshd` has chosen, if it can still be used.
    fn lookup(serial: i32) -> Result<Self>;
}

/// What the callback leaves for us.
#[pin_data]
struct Outcome {
    status: Atomic<i32>,
    serial: Atomic<i32>,
    known: AtomicFlag,
    waker: Waker,
    #[pin]
    released: Completion,
}

impl Outcome {
    /// # Safety
    ///
    /// `data` is an `Outcome` that lasts until `released` is complete.
    unsafe extern "C" fn done(data: *mut c_void, status: c_int, serial: bindings::key_serial_t) {
        // SAFETY: By the requirement; completing is the last thing that we do with it.
        let outcome = unsafe { &*data.cast::<Self>() };
        outcome.status.store(status, Relaxed);
        outcome.serial.store(serial, Relaxed);
        outcome.known.store(true, Release);
        outcome.waker.wake();
        outcome.released.complete_all();
    }
}

/// A request that the handshake layer has taken.
///
/// # Invariants
///
/// `sk` outlives this, and the callback gets `outcome` exactly once unless it is cancelled.
struct Upcall {
    sk: *mut bindings::sock,
    outcome: Pin<KBox<Outcome>>,
}

// SAFETY: A request may be cancelled from any thread.
unsafe impl Send for Upcall {}

impl Drop for Upcall {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the socket is valid.
        if !unsafe { bindings::tls_handshake_cancel(self.sk) } {
            // The callback has run, or is running now.
            self.outcome.released.wait_for_completion();
        }
    }
}

/// A connection whose bytes belong to `tlshd`. Dropping it ends the connection, and may sleep.
pub struct Handshake {
    // Declared first, so that it is dropped before the socket.
    upcall: Option<Upcall>,
    stream: Stream,
    waker: Waker,
}

/// Where a [`Handshake`] stands.
pub enum Poll<K> {
    /// `tlshd` has it. The waker tells when it is done.
    Pending(Handshake),
    /// Too many handshakes wait for `tlshd`. No wake-up comes; poll again in a while.
    Crowded(Handshake),
    /// The stream is encrypted from here on, and the client holds this key.
    Established(Stream, K),
    /// The connection is closed. `ESRCH` means that no `tlshd` is running, and `EACCES` that it
    /// refused the client.
    Failed(Error),
}

impl Handshake {
    /// Takes a stream that nothing has been read from, or sent to, for a handshake.
    pub fn new(stream: Stream, waker: Waker) -> Result<Self> {
        Ok(Self {
            upcall: None,
            stream: stream.into_file()?,
            waker,
        })
    }

    /// Starts the handshake, which `tlshd` gives up after `timeout`, or checks on one that has
    /// started.
    pub fn poll<K: Key>(mut self, timeout: Duration) -> Poll<K> {
        let Some(Upcall { outcome, .. }) = &self.upcall else {
            return match self.submit(K::keyring(), timeout) {
                Ok(()) => Poll::Pending(self),
                Err(EAGAIN) => Poll::Crowded(self),
                Err(error) => Poll::Failed(error),
            };
        };
        if !outcome.known.load(Acquire) {
            return Poll::Pending(self);
        }
        let (status, serial) = (outcome.status.load(Relaxed), outcome.serial.load(Relaxed));
        self.upcall = None;
        let key = match status {
            0 => K::lookup(serial),
            // The number comes from user space.
            _ => Err([EACCES, ETIMEDOUT]
                .into_iter()
                .find(|error| error.to_errno() == status)
                .unwrap_or(EIO)),
        };
        match key {
            Ok(key) => {
                self.stream.set_readable();
                Poll::Established(self.stream, key)
            }
            Err(error) => {
                if error == EACCES {
                    self.stream.refuse_client_hello();
                }
                Poll::Failed(error)
            }
        }
    }

    fn submit(&mut self, keyring: i32, timeout: Duration) -> Result {
        let waker = self.waker.clone();
        let outcome = pin_init!(Outcome {
            status: Atomic::new(0),
            serial: Atomic::new(0),
            known: AtomicFlag::new(false),
            waker,
            released <- Completion::new(),
        });
        let outcome = KBox::pin_init(outcome, GFP_KERNEL)?;
        // SAFETY: All zeroes are valid arguments.
        let mut arguments: bindings::tls_handshake_args = unsafe { core::mem::zeroed() };
        arguments.ta_sock = self.stream.as_ptr();
        arguments.ta_done = Some(Outcome::done);
        arguments.ta_data = core::ptr::from_ref::<Outcome>(&outcome).cast_mut().cast();
        arguments.ta_timeout_ms = timeout.as_millis().try_into().unwrap_or(u32::MAX);
        arguments.ta_keyring = keyring;
        // SAFETY: The socket has a file, which we hold, and the arguments are copied. On failure
        // there is no callback; otherwise the `Upcall` keeps `outcome` for it.
        to_result(unsafe { bindings::tls_server_hello_psk(&arguments, bindings::GFP_NOIO) })?;
        // INVARIANT: The upcall is always dropped before the stream, or before the stream leaves.
        let sk = self.stream.sk();
        self.upcall = Some(Upcall { sk, outcome });
        Ok(())
    }
}
