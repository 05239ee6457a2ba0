// SPDX-License-Identifier: GPL-2.0

//! An NVMe over Fabrics target.
//!
//! A command flows one way, and its completion flows back:
//! [`transport`] → [`queue`] → [`command`] → [`backend`].
//! Administrators shape the [`model`] through [`configfs`].

#![forbid(unsafe_code)]
// Nothing that a host sends may reach a panic.
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]
// In a pattern, an error code that is not in scope would be a variable and match every error.
#![deny(non_snake_case)]

#[macro_use]
mod log;

mod backend;
mod command;
mod configfs;
mod model;
mod queue;
mod refusal;
mod transport;

use kernel::prelude::*;
use kernel_ext::workqueue::{Kind, Workqueue};
use model::Target;

module! {
    type: Rnvmet,
    name: "rnvmet",
    description: "NVMe over Fabrics target",
    license: "GPL v2",
}

/// The fields are dropped in this order. The workqueues wait for the last connection to end.
struct Rnvmet {
    _configfs: kernel_ext::configfs::Subsystem,
    #[cfg(CONFIG_RNVMET_FC)]
    _fc_adapters: kernel_ext::nvme::fc::Registration,
    _queue_workers: Workqueue,
    #[cfg(CONFIG_RNVMET_RDMA)]
    _rdma_workers: Workqueue,
    _backend_workers: [Workqueue; 4],
    #[cfg(CONFIG_RNVMET_AUTH)]
    _auth_workers: Workqueue,
    _object_counts: model::object_counts::DebugFiles,
}

impl kernel::Module for Rnvmet {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let (_queue_workers, for_queues) = Workqueue::new(c"rnvmet", Kind::Urgent)?;
        #[cfg(CONFIG_RNVMET_RDMA)]
        let (_rdma_workers, for_rdma) = Workqueue::new(c"rnvmet_rdma", Kind::PerCpu)?;
        let (_backend_workers, for_backends) = model::offload::Workqueues::new()?;
        #[cfg(CONFIG_RNVMET_AUTH)]
        let (_auth_workers, for_auth) = Workqueue::new(c"rnvmet_auth", Kind::Computing)?;
        let target = Target::new(
            for_queues,
            #[cfg(CONFIG_RNVMET_RDMA)]
            for_rdma,
            for_backends,
            #[cfg(CONFIG_RNVMET_AUTH)]
            for_auth,
        )?;
        #[cfg(CONFIG_RNVMET_FC)]
        let _fc_adapters = transport::fc::register(&target)?;
        let _object_counts = model::object_counts::DebugFiles::new(&target.memory)?;
        let _configfs = configfs::register(target)?;
        Ok(Self {
            _configfs,
            #[cfg(CONFIG_RNVMET_FC)]
            _fc_adapters,
            _queue_workers,
            #[cfg(CONFIG_RNVMET_RDMA)]
            _rdma_workers,
            _backend_workers,
            #[cfg(CONFIG_RNVMET_AUTH)]
            _auth_workers,
            _object_counts,
        })
    }
}
