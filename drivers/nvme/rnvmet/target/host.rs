// SPDX-License-Identifier: GPL-2.0

//! A host that the administrator has named.

use kernel::{prelude::*, sync::Arc};
use nvme_proto::nqn::Nqn;

pub(crate) struct Host {
    pub(crate) nqn: Nqn,
}

impl Host {
    pub(crate) fn new(nqn: Nqn) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { nqn }, GFP_KERNEL)?)
    }
}
