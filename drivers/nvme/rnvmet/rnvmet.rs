// SPDX-License-Identifier: GPL-2.0

//! An NVMe over Fabrics target.
//!
//! A [`transport`] passes each command to its [`queue`]. The queue asks a handler in [`command`]
//! what is to happen, and has a [`backend`] do it. All of them work on the objects of the
//! [`model`], which administrators shape through [`configfs`].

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
// The layers below the transports and backends do not know which of those are built.
#![cfg_attr(
    not(all(
        CONFIG_RNVMET_AUTH,
        CONFIG_RNVMET_CLUSTER,
        CONFIG_RNVMET_FC,
        CONFIG_RNVMET_LOOP,
        CONFIG_RNVMET_PASSTHRU,
        CONFIG_RNVMET_PI,
        CONFIG_RNVMET_RDMA,
        CONFIG_RNVMET_TCP_TLS,
        CONFIG_RNVMET_ZONED
    )),
    allow(dead_code)
)]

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
use model::{object_counts::DebugFiles, offload::Workqueues, Target};

module! {
    type: Rnvmet,
    name: "rnvmet",
    description: "NVMe over Fabrics target",
    license: "GPL v2",
}

/// The fields are dropped in this order. The workqueues wait for the last connection to end.
struct Rnvmet {
    _configfs: kernel_ext::configfs::Subsystem,
    _transports: transport::Resources,
    _queue_workers: Workqueue,
    _backend_workers: [Workqueue; 4],
    #[cfg(CONFIG_RNVMET_AUTH)]
    _auth_workers: Workqueue,
    _object_counts: DebugFiles,
}

impl kernel::Module for Rnvmet {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let (_queue_workers, for_queues) = Workqueue::new(c"rnvmet", Kind::Urgent)?;
        let (_backend_workers, for_backends) = Workqueues::new(command::run_blocking)?;
        #[cfg(CONFIG_RNVMET_AUTH)]
        let (_auth_workers, for_auth) = Workqueue::new(c"rnvmet_auth", Kind::Computing)?;
        let mut _transports = transport::Resources::default();
        let target = Target::new(
            transport::load(&for_queues, &mut _transports)?,
            backend::BACKENDS,
            for_queues,
            for_backends,
            #[cfg(CONFIG_RNVMET_AUTH)]
            for_auth,
        )?;
        let _object_counts = DebugFiles::new(&target.memory)?;
        let _configfs = configfs::register(target)?;
        Ok(Self {
            _configfs,
            _transports,
            _queue_workers,
            _backend_workers,
            #[cfg(CONFIG_RNVMET_AUTH)]
            _auth_workers,
            _object_counts,
        })
    }
}
