// SPDX-License-Identifier: GPL-2.0

//! The life of a socket, and its wake-ups.

use super::Address;
use crate::task::Waker;
use core::ptr::{self, NonNull};
use kernel::{
    container_of,
    error::to_result,
    prelude::*,
    sync::atomic::{AtomicFlag, Full, Relaxed, Release},
    types::Opaque,
};

/// An entry on a socket's wait queue.
///
/// Waiting as `epoll` does leaves the socket's callbacks alone: accepted sockets inherit nothing
/// of ours, and an upper-layer protocol may replace them at any time.
#[repr(align(64))]
struct Watch {
    entry: Opaque<bindings::wait_queue_entry>,
    readable: AtomicFlag,
    waker: Waker,
}

impl Watch {
    /// # Safety
    ///
    /// `entry` is that of a `Watch`, and the caller holds the lock of the queue that it is on.
    unsafe extern "C" fn woken(
        entry: *mut bindings::wait_queue_entry,
        _mode: c_uint,
        _flags: c_int,
        events: *mut c_void,
    ) -> c_int {
        // SAFETY: The watch leaves the queue, under that lock, before it is freed.
        let watch = unsafe { &*container_of!(Opaque::cast_from(entry), Self, entry) };
        // A change of the socket's state comes with no event bits, and a reader has to see it. So
        // every wake-up but that for room to send counts as readable.
        if events.addr() & bindings::EPOLLOUT as usize == 0 {
            watch.readable.store(true, Release);
        }
        watch.waker.wake_here();
        0
    }
}

/// # Invariants
///
/// We own `raw`, or else a reference to `file`, which owns it. `watch`, if there is one, is on its
/// wait queue.
struct Socket {
    raw: NonNull<bindings::socket>,
    watch: Option<KBox<Watch>>,
    file: Option<NonNull<bindings::file>>,
}

// SAFETY: A socket is not tied to a thread.
unsafe impl Send for Socket {}

impl Socket {
    /// # Safety
    ///
    /// `create` stores a new socket, if it succeeds.
    unsafe fn new(create: impl FnOnce(*mut *mut bindings::socket) -> c_int) -> Result<Self> {
        let mut raw = ptr::null_mut();
        to_result(create(&mut raw))?;
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        Ok(Self {
            raw,
            watch: None,
            file: None,
        })
    }

    fn sk(&self) -> *mut bindings::sock {
        // SAFETY: We own the socket.
        unsafe { (*self.raw.as_ptr()).sk }
    }

    fn wait_queue(&self) -> *mut bindings::wait_queue_head {
        // SAFETY: We own the socket.
        unsafe { &raw mut (*self.raw.as_ptr()).wq.wait }
    }

    fn watch(&mut self, waker: Waker) -> Result {
        if self.watch.is_some() {
            return Err(EBUSY);
        }
        let watch = Watch {
            entry: Opaque::zeroed(),
            readable: AtomicFlag::new(true),
            waker,
        };
        let watch = KBox::new(watch, GFP_KERNEL)?;
        // SAFETY: The entry is on the heap, and is taken off the queue before it is freed.
        unsafe {
            bindings::init_waitqueue_func_entry(watch.entry.get(), Some(Watch::woken));
            bindings::add_wait_queue(self.wait_queue(), watch.entry.get());
        }
        self.watch = Some(watch);
        Ok(())
    }

    fn set_priority(&mut self, priority: u32) {
        // SAFETY: We own the socket.
        unsafe { bindings::sock_set_priority(self.sk(), priority) };
    }

    fn unwatch(&mut self) -> Option<KBox<Watch>> {
        let watch = self.watch.take()?;
        // SAFETY: By the invariant, the entry is on this queue.
        unsafe { bindings::remove_wait_queue(self.wait_queue(), watch.entry.get()) };
        Some(watch)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.unwatch();
        let Some(file) = self.file else {
            // SAFETY: We own the socket, and do not use it again.
            return unsafe { bindings::sock_release(self.raw.as_ptr()) };
        };
        // SAFETY: Our reference keeps the socket alive until we drop it. User space may have
        // another, so the connection has to be ended here.
        unsafe {
            bindings::kernel_sock_shutdown(
                self.raw.as_ptr(),
                bindings::sock_shutdown_cmd_SHUT_RDWR,
            );
            bindings::fput(file.as_ptr());
        }
    }
}

/// A listening socket. Dropping it may sleep.
///
/// # Examples
///
/// ```
/// use kernel_ext::net::{Address, Listener, Stream};
/// use kernel_ext::task::Waker;
///
/// fn listen(waker: Waker) -> Result<Listener> {
///     Listener::bind(Address::parse_v4(c"127.0.0.1", c"4420")?, 128, waker)
/// }
///
/// /// The job that `waker` wakes calls this.
/// fn accept_all(listener: &mut Listener, serve: impl Fn(Stream)) -> Result {
///     loop {
///         match listener.accept() {
///             Ok(stream) => serve(stream),
///             Err(EAGAIN) => return Ok(()),
///             Err(error) => return Err(error),
///         }
///     }
/// }
/// ```
pub struct Listener(Socket);

impl Listener {
    /// Listens in the network namespace of the calling task, and wakes `waker` for connections.
    pub fn bind(mut address: Address, backlog: u16, waker: Waker) -> Result<Self> {
        let family = address.family() as c_int;
        let kind = bindings::sock_type_SOCK_STREAM as c_int;
        let protocol = bindings::IPPROTO_TCP as c_int;
        let mut socket =
            // SAFETY: `sock_create` stores a new socket if it succeeds.
            unsafe { Socket::new(|out| bindings::sock_create(family, kind, protocol, out)) }?;
        socket.watch(waker)?;
        let raw = socket.raw.as_ptr();
        // SAFETY: We own the TCP socket, which nobody else sees before it listens. The address is
        // as long as we say.
        unsafe {
            bindings::sock_set_reuseaddr(socket.sk());
            // Accepted sockets inherit these two. Without the second, an urgent pointer could make
            // TCP drop a byte from the stream.
            bindings::tcp_sock_set_nodelay(socket.sk());
            bindings::sock_set_urgent_inline(socket.sk());
            to_result(bindings::kernel_bind(
                raw,
                address.as_mut_ptr(),
                Address::LEN,
            ))?;
            to_result(bindings::kernel_listen(raw, backlog.into()))?;
        }
        Ok(Self(socket))
    }

    /// Sets `SO_PRIORITY` for the packets of handshakes. Accepted sockets do not inherit it.
    pub fn set_priority(&mut self, priority: u32) {
        self.0.set_priority(priority);
    }

    /// Takes the next connection, or fails with `EAGAIN`.
    pub fn accept(&mut self) -> Result<Stream> {
        let flags = bindings::O_NONBLOCK as c_int;
        // SAFETY: We own a listening socket, and `kernel_accept` stores a new one if it succeeds.
        unsafe { Socket::new(|out| bindings::kernel_accept(self.0.raw.as_ptr(), out, flags)) }
            .map(Stream)
    }
}

/// A connected socket, with Nagle's algorithm off. Dropping it may sleep.
///
/// Urgent data from the peer ends what can be received.
///
/// # Examples
///
/// One turn of a job that counts and discards what arrives. It has given its waker to
/// [`Self::watch`].
///
/// ```
/// use core::ops::ControlFlow;
/// use kernel_ext::net::{Received, Stream};
/// use kernel_ext::task::Next;
///
/// fn discard(stream: &mut Stream, total: &mut usize) -> Next {
///     let received = stream.receive(|segment| {
///         *total = total.saturating_add(segment.skip(segment.remaining()));
///         // One segment in each turn leaves time for other connections.
///         ControlFlow::Break(())
///     });
///     match received {
///         Ok(Received::Everything) => Next::OnWake,
///         Ok(Received::Stopped) => Next::Soon,
///         Ok(Received::End) | Err(_) => Next::Done,
///     }
/// }
/// ```
pub struct Stream(Socket);

impl Stream {
    /// Arranges for `waker` to be woken, on the CPU that handles the connection's packets, when
    /// there is data, when there is room again after a send was refused, and when the connection
    /// ends.
    pub fn watch(&mut self, waker: Waker) -> Result {
        self.0.watch(waker)
    }

    /// Returns our end's address.
    pub fn local_address(&self) -> Result<Address> {
        let mut address = Address::zeroed();
        // SAFETY: We own the socket, and there is room for any address.
        to_result(unsafe { bindings::kernel_getsockname(self.as_ptr(), address.as_mut_ptr()) })?;
        Ok(address)
    }

    /// Returns the other end's address.
    pub fn peer_address(&self) -> Result<Address> {
        let mut address = Address::zeroed();
        // SAFETY: We own the socket, and there is room for any address.
        to_result(unsafe { bindings::kernel_getpeername(self.as_ptr(), address.as_mut_ptr()) })?;
        Ok(address)
    }

    /// Sets `SO_PRIORITY`.
    pub fn set_priority(&mut self, priority: u32) {
        self.0.set_priority(priority);
    }

    /// Sends with the type of service or traffic class with which the peer opened the connection,
    /// less the ECN bits. Over IPv4 that also chooses a priority. May sleep.
    pub fn reflect_traffic_class(&mut self) -> Result {
        // SAFETY: We own the TCP socket, and do not hold its lock.
        unsafe {
            match bindings::sk_received_tos(self.sk()) {
                0 => {}
                tos => bindings::ip_sock_set_tos(self.sk(), tos.into()),
            }
            match bindings::sk_received_tclass(self.sk()) {
                0 => Ok(()),
                tclass => to_result(bindings::socket_set_tclass(self.as_ptr(), tclass.into())),
            }
        }
    }

    /// Sends a FIN after what is queued. Receiving goes on.
    pub fn shutdown_write(&mut self) {
        // SAFETY: We own the socket. This fails only if the connection is gone already.
        unsafe {
            bindings::kernel_sock_shutdown(self.as_ptr(), bindings::sock_shutdown_cmd_SHUT_WR)
        };
    }

    /// Makes dropping the stream discard what is queued and send a RST. May sleep.
    pub fn reset_on_drop(&mut self) {
        // SAFETY: We own the socket, and do not hold its lock.
        unsafe { bindings::sock_no_linger(self.sk()) };
    }

    /// Gives the socket a file, so that it can be lent to user space for a TLS handshake.
    #[cfg(CONFIG_RNVMET_TCP_TLS)]
    pub(crate) fn into_file(mut self) -> Result<Self> {
        if self.may_have_tls() {
            return Ok(self);
        }
        // A failure releases the socket, so nothing of ours may be left in it.
        let watch = self.0.unwatch();
        let raw = core::mem::ManuallyDrop::new(self).0.raw;
        // SAFETY: We own the socket, and give it to the file.
        let file = unsafe { bindings::sock_alloc_file(raw.as_ptr(), 0, ptr::null()) };
        let file = NonNull::new(kernel::error::from_err_ptr(file)?);
        let mut stream = Self(Socket {
            raw,
            watch: None,
            file,
        });
        if let Some(watch) = watch {
            stream.watch(watch.waker.clone())?;
        }
        Ok(stream)
    }

    #[inline]
    pub(crate) fn may_have_tls(&self) -> bool {
        cfg!(CONFIG_RNVMET_TCP_TLS) && self.0.file.is_some()
    }

    pub(crate) fn as_ptr(&self) -> *mut bindings::socket {
        self.0.raw.as_ptr()
    }

    pub(crate) fn sk(&self) -> *mut bindings::sock {
        self.0.sk()
    }

    /// Tells whether the connection has failed or been closed, even if there is more to read.
    pub fn has_ended(&self) -> bool {
        // SAFETY: We own the socket, and the helper reads each field once.
        unsafe { bindings::sk_receive_ended(self.sk()) }
    }

    /// Tells whether the peer has sent a FIN, and neither a RST nor urgent data.
    pub fn peer_closed_in_order(&self) -> bool {
        // SAFETY: We own the socket, and the helper reads each field once.
        unsafe { bindings::sk_peer_closed_in_order(self.sk()) }
    }

    /// Tells whether an attempt to receive could find anything.
    #[inline]
    pub fn is_readable(&self) -> bool {
        let watch = self.0.watch.as_ref();
        watch.is_none_or(|watch| watch.readable.load(Relaxed))
    }

    /// Tells whether anything may have arrived since the last call.
    #[inline]
    pub(crate) fn take_readable(&self) -> bool {
        self.0
            .watch
            .as_ref()
            .is_none_or(|watch| watch.readable.load(Relaxed) && watch.readable.xchg(false, Full))
    }

    /// Notes that data was left in the socket.
    pub(crate) fn set_readable(&self) {
        if let Some(watch) = &self.0.watch {
            watch.readable.store(true, Relaxed);
        }
    }
}
