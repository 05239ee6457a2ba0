// SPDX-License-Identifier: GPL-2.0

//! Stands in for `auth.rs` in a build without authentication, where no host has a key.

use super::Queue;
use crate::model::{
    controller::{Controller, ResetCount},
    request::Request,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{errno::EOPNOTSUPP, task::Next};
use nvme_proto::status::Status;

pub(super) enum Authentication {}

impl Authentication {
    pub(super) fn bars_commands(&self) -> bool {
        match *self {}
    }

    pub(super) fn next_run(&self) -> Next {
        match *self {}
    }
}

impl Queue {
    pub(crate) fn expect_authentication(
        &mut self,
        _: &Arc<Controller>,
        _: u16,
        _: Option<ResetCount>,
    ) -> Result {
        Err(EOPNOTSUPP)
    }

    pub(super) fn ration(&self, _: &mut Request) {}

    pub(crate) fn authenticate(&mut self, request: Request) {
        self.finish(request, Err(Status::COMMAND_SEQUENCE_ERROR.into()));
    }

    pub(super) fn poll_authentication(&mut self) {}
}
