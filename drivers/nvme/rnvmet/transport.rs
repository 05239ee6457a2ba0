// SPDX-License-Identifier: GPL-2.0

//! How capsules and data travel. A transport knows no opcode.
//!
//! It makes a [`Queue`](crate::queue::Queue) for each connection, and a job that drives it.

#[cfg(any(CONFIG_RNVMET_RDMA, CONFIG_RNVMET_TCP))]
mod acceptor;
#[cfg(CONFIG_RNVMET_FC)]
mod fc;
#[cfg(any(CONFIG_RNVMET_RDMA, CONFIG_RNVMET_TCP))]
mod ip;
#[cfg(CONFIG_RNVMET_LOOP)]
mod loopback;
#[cfg(CONFIG_RNVMET_RDMA)]
mod rdma;
#[cfg(CONFIG_RNVMET_TCP)]
mod tcp;

use crate::model::transport::Transport;
use kernel::prelude::*;
use kernel_ext::workqueue::Handle;

/// Sets a transport up. It may run its jobs on `queue_workers`.
type Load = fn(queue_workers: &Handle, resources: &mut Resources) -> Result<KBox<dyn Transport>>;

const TRANSPORTS: &[Load] = &[
    #[cfg(CONFIG_RNVMET_FC)]
    fc::load,
    #[cfg(CONFIG_RNVMET_LOOP)]
    loopback::load,
    #[cfg(CONFIG_RNVMET_RDMA)]
    rdma::load,
    #[cfg(CONFIG_RNVMET_TCP)]
    tcp::load,
];

/// What transports hold until the module is unloaded. Dropping it waits for their last jobs, and
/// so the transports cannot own it: those jobs keep them alive.
#[derive(Default)]
pub(crate) struct Resources(KVec<KBox<dyn Send + Sync>>);

impl Resources {
    /// Keeps the first of what `make` returns, which may wait for the second when it is dropped.
    fn keep<R: Send + Sync + 'static, T>(
        &mut self,
        make: impl FnOnce() -> Result<(R, T)>,
    ) -> Result<T> {
        self.0.reserve(1, GFP_KERNEL)?;
        let room = KBox::new_uninit(GFP_KERNEL)?;
        let (resource, rest) = make()?;
        // Cannot fail: the room was reserved above.
        let _ = self.0.push_within_capacity(room.write(resource));
        Ok(rest)
    }
}

/// Sets up the transports that are built in.
pub(crate) fn load(
    queue_workers: &Handle,
    resources: &mut Resources,
) -> Result<KVec<KBox<dyn Transport>>> {
    let mut transports = KVec::new();
    for load in TRANSPORTS {
        transports.push(load(queue_workers, resources)?, GFP_KERNEL)?;
    }
    Ok(transports)
}
