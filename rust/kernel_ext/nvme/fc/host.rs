// SPDX-License-Identifier: GPL-2.0

//! The handles by which an adapter names the ports of hosts.

use super::adapter::{Adapter, Names, State, User};
use kernel::prelude::*;

/// A handle that is in use. It has one entry, for as long as a [`Host`] refers to it.
pub(super) struct HostEntry {
    handle: usize,
    references: usize,
    lost: bool,
}

/// The port of a host.
///
/// # Invariants
///
/// It is counted in the entry for `handle`, so the adapter has not been told to release that.
pub struct Host {
    pub(super) user: User,
    pub(super) handle: *mut c_void,
}

// SAFETY: The handle is only passed back to the adapter, which takes it on any thread.
unsafe impl Send for Host {}

impl State {
    fn host(&mut self, handle: *mut c_void) -> Option<&mut HostEntry> {
        self.hosts.iter_mut().find(|h| h.handle == handle.addr())
    }
}

impl Host {
    /// Never sleeps. Refuses a lost handle until it is released, because lpfc would not know
    /// that the handle is in use again.
    ///
    /// # Safety
    ///
    /// `handle` is null or the adapter's, and is valid until the adapter is told to release it.
    pub(super) unsafe fn new(adapter: &Adapter, handle: *mut c_void) -> Result<Self> {
        let mut state = adapter.state.lock();
        let user = state.user.clone().ok_or(ENODEV)?;
        match state.host(handle) {
            Some(entry) if entry.lost => return Err(EBUSY),
            Some(entry) => entry.references = entry.references.saturating_add(1),
            None => {
                let entry = HostEntry {
                    handle: handle.addr(),
                    references: 1,
                    lost: false,
                };
                state.hosts.push(entry, GFP_ATOMIC | __GFP_NOWARN)?;
            }
        }
        Ok(Self { user, handle })
    }

    /// # Safety
    ///
    /// The adapter is calling us to invalidate `handle`.
    pub(super) unsafe fn invalidate(adapter: &Adapter, handle: *mut c_void) {
        let mut state = adapter.state.lock();
        if let Some(entry) = state.host(handle) {
            entry.lost = true;
            state.host_lost = true;
            state.wake();
        } else {
            drop(state);
            // SAFETY: The adapter is calling us, and nothing refers to the handle.
            unsafe { release(adapter, handle) };
        }
    }

    /// Tells whether the host has logged out or gone. The adapter then waits for this and its
    /// clones to be dropped.
    pub fn is_lost(&self) -> bool {
        let mut state = self.user.state.lock();
        state.host(self.handle).is_some_and(|entry| entry.lost)
    }
}

impl Adapter {
    /// Asks for the names of a host's port.
    ///
    /// # Safety
    ///
    /// The adapter may be called, and `handle` is null or that of a host which waits for the
    /// answer to a link service. Only then is it known to be good: nvme-fcloop invalidates none.
    pub(super) unsafe fn host_names(&self, handle: *mut c_void) -> Option<Names> {
        let host_traddr = self.template.host_traddr?;
        let mut names = Names { node: 0, port: 0 };
        if handle.is_null() {
            return None;
        }
        // SAFETY: As the caller promises. The drivers only copy two fields, in any context.
        let status = unsafe { host_traddr(handle, &mut names.node, &mut names.port) };
        (status == 0).then_some(names)
    }
}

impl PartialEq for Host {
    fn eq(&self, other: &Self) -> bool {
        self.handle == other.handle && self.user.as_raw() == other.user.as_raw()
    }
}

impl Clone for Host {
    fn clone(&self) -> Self {
        if let Some(entry) = self.user.state.lock().host(self.handle) {
            entry.references = entry.references.saturating_add(1);
        }
        Self {
            user: self.user.clone(),
            handle: self.handle,
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let mut state = self.user.state.lock();
        let Some(entry) = state.host(self.handle) else {
            return;
        };
        entry.references = entry.references.saturating_sub(1);
        if entry.references > 0 {
            return;
        }
        let lost = entry.lost;
        state.hosts.retain(|entry| entry.references > 0);
        drop(state);
        if lost {
            // SAFETY: We are a user, and were the last to refer to the handle.
            unsafe { release(&self.user, self.handle) };
        }
    }
}

/// # Safety
///
/// The adapter may be called, has invalidated `handle`, and no [`Host`] refers to that.
unsafe fn release(adapter: &Adapter, handle: *mut c_void) {
    if let Some(host_release) = adapter.template.host_release {
        // SAFETY: As the caller promises.
        unsafe { host_release(handle) };
    }
}
