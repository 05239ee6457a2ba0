// SPDX-License-Identifier: GPL-2.0

//! Receiving without an interrupt.

use super::Stream;
use crate::{task::Waker, time::Instant};

struct Spin<'a> {
    waker: &'a Waker,
    deadline: Instant,
}

impl Spin<'_> {
    fn is_over(&self) -> bool {
        self.waker.is_woken() || Instant::now() >= self.deadline
    }
}

impl Stream {
    /// Polls the adapter's queue that the last packet came in on, at least once, until the job of
    /// `waker` is woken or `deadline` has passed. If there is no such queue, it only waits.
    pub fn busy_poll(&self, waker: &Waker, deadline: Instant) {
        let spin = Spin { waker, deadline };
        #[cfg(CONFIG_NET_RX_BUSY_POLL)]
        self.poll_adapter(&spin);
        while !spin.is_over() {
            core::hint::spin_loop();
        }
    }

    #[cfg(CONFIG_NET_RX_BUSY_POLL)]
    fn poll_adapter(&self, spin: &Spin<'_>) {
        use kernel::prelude::{c_ulong, c_void};

        /// # Safety
        ///
        /// `spin` points to a `Spin`.
        unsafe extern "C" fn is_over(spin: *mut c_void, _start: c_ulong) -> bool {
            // SAFETY: By the contract.
            unsafe { &*spin.cast::<Spin<'_>>() }.is_over()
        }

        let spin = core::ptr::from_ref(spin).cast_mut().cast();
        let budget = bindings::NAPI_POLL_WEIGHT as u16;
        // SAFETY: We own the socket. The call looks the identifier up, and returns if it is none.
        // It uses `spin` only until it returns.
        unsafe {
            let id = bindings::sk_napi_id(self.sk());
            bindings::napi_busy_loop(id, Some(is_over), spin, true, budget);
        }
    }
}
