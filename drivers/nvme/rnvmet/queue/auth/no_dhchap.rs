// SPDX-License-Identifier: GPL-2.0

//! Stands in for `dhchap.rs` in a build without authentication, where no host has a key.

use super::Effect;
use crate::{
    model::{
        psk::Psk,
        request::{Request, Slot},
    },
    queue::Membership,
};
use kernel::prelude::*;
use kernel_ext::{
    errno::EOPNOTSUPP,
    owned::List,
    task::{Next, Waker},
    time::Instant,
};

pub(in crate::queue) enum Authentication {}

impl Authentication {
    pub(in crate::queue) fn new(
        _: &Membership,
        _: Option<&Psk>,
        _: bool,
        _: &Waker,
        _: Instant,
    ) -> Result<KBox<Self>> {
        Err(EOPNOTSUPP)
    }

    pub(in crate::queue) fn bars_commands(&self) -> bool {
        match *self {}
    }

    pub(in crate::queue) fn next_run(&self) -> Next {
        match *self {}
    }

    pub(super) fn run(&mut self, _: Request, _: Instant) -> Effect {
        match *self {}
    }

    pub(super) fn poll(&mut self, _: Instant) -> Option<(Effect, List<Slot>)> {
        match *self {}
    }
}
