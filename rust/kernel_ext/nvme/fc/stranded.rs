// SPDX-License-Identifier: GPL-2.0

//! Operations that an adapter had not ended when it unregistered its port.
//!
//! lpfc ends some only after that, when it resets the hardware. Until then the hardware may still
//! reach their memory, so the memory is set aside here and the unregistration goes on.

use super::{
    adapter::{Adapter, Visible},
    dma::Device,
    receive_ring::ReceiveRing,
    slot::Carrier,
    slots::Slots,
};
use crate::{compat::synchronize_rcu, page::PageBuffer};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// What is left of one connection.
struct Remains<T: Carrier> {
    slots: Slots<T>,
    _data: KVec<PageBuffer>,
    /// The operations that have not ended. Each puts news in `ring` when it does.
    outstanding: usize,
    ring: Arc<ReceiveRing>,
    device: Device,
    _port: Arc<Visible>,
}

// SAFETY: The slots hold no carriers any more, and their exchanges are not touched again.
unsafe impl<T: Carrier> Send for Remains<T> {}

trait Reclaim: Send {
    /// Unmaps the memory if it is `device`'s and all operations have ended, and tells whether so.
    fn reclaim(&mut self, device: &Device) -> bool;
}

impl<T: Carrier> Reclaim for Remains<T> {
    fn reclaim(&mut self, device: &Device) -> bool {
        if self.device != *device {
            return false;
        }
        let mut news = self.ring.take_news();
        // SAFETY: `news` came from this ring.
        while unsafe { self.ring.next_news(&mut news) }.is_some() {
            self.outstanding = self.outstanding.saturating_sub(1);
        }
        if self.outstanding > 0 {
            return false;
        }
        // The adapter's last call may still be looking at the ring.
        synchronize_rcu();
        for slot in self.slots.iter_mut() {
            // SAFETY: It is the device of the operations, which have ended.
            unsafe { slot.unmap(device) };
        }
        true
    }
}

/// The remains of all ports. What was never reclaimed is leaked when this is dropped.
#[pin_data(PinnedDrop)]
pub(super) struct Stranded {
    #[pin]
    list: Mutex<KVec<KBox<dyn Reclaim>>>,
}

impl Stranded {
    pub(super) fn new() -> Result<Arc<Self>> {
        let stranded = pin_init!(Self { list <- new_mutex!(KVec::new()) });
        Arc::pin_init(stranded, GFP_KERNEL)
    }

    /// Takes `slots` and the data of their carriers, and drops the carriers. If it fails, it has
    /// taken nothing.
    ///
    /// `ring` must be closed and hold `count` exchanges, each with an operation under way.
    pub(super) fn adopt<T: Carrier>(
        &self,
        adapter: &Adapter,
        ring: &Arc<ReceiveRing>,
        slots: &mut Slots<T>,
        count: usize,
    ) -> Result {
        let mut data = KVec::with_capacity(count, GFP_KERNEL)?;
        let remains = KBox::new_uninit(GFP_KERNEL)?;
        let mut list = self.list.lock();
        list.reserve(1, GFP_KERNEL)?;
        for buffer in slots.iter_mut().filter_map(|slot| slot.strand()) {
            // Neither push can fail, but the adapter must keep the memory in any case.
            let _ = data.push_within_capacity(buffer).map_err(core::mem::forget);
        }
        let remains: KBox<dyn Reclaim> = remains.write(Remains {
            slots: slots.take(),
            _data: data,
            outstanding: count,
            ring: ring.clone(),
            device: adapter.device.clone(),
            _port: adapter.visible.clone(),
        });
        let _ = list
            .push_within_capacity(remains)
            .map_err(core::mem::forget);
        Ok(())
    }

    /// Frees what `device` has finished with. Only while its driver registers a port is it known
    /// that the device is still there to have memory unmapped.
    pub(super) fn reclaim(&self, device: &Device) {
        self.list.lock().retain(|remains| !remains.reclaim(device));
    }
}

#[pinned_drop]
impl PinnedDrop for Stranded {
    fn drop(self: Pin<&mut Self>) {
        self.list.lock().drain_all().for_each(core::mem::forget);
    }
}
