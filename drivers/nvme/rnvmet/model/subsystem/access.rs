// SPDX-License-Identifier: GPL-2.0

//! Which hosts may connect to a subsystem.

use crate::{
    model::host::Host,
    refusal::{refuse, Verdict},
};
use kernel::{prelude::*, rbtree::RBTree, sync::Arc};
use nvme_proto::nqn::Nqn;

pub(crate) struct Access {
    /// Set only while `hosts` is empty.
    any: bool,
    hosts: RBTree<Nqn, Arc<Host>>,
}

impl Access {
    pub(super) fn new() -> Self {
        Self {
            any: false,
            hosts: RBTree::new(),
        }
    }

    pub(crate) fn allows_any(&self) -> bool {
        self.any
    }

    pub(crate) fn admits(&self, nqn: &Nqn) -> bool {
        self.any || self.find(nqn).is_some()
    }

    pub(crate) fn find(&self, nqn: &Nqn) -> Option<&Arc<Host>> {
        self.hosts.get(nqn)
    }

    /// Returns whether that changed anything.
    pub(in crate::model) fn allow_any(&mut self, any: bool) -> Verdict<bool> {
        if any && !self.hosts.is_empty() {
            return refuse(EINVAL, "allowed_hosts is not empty");
        }
        Ok(core::mem::replace(&mut self.any, any) != any)
    }

    pub(in crate::model) fn add(&mut self, host: Arc<Host>) -> Verdict {
        if self.any {
            return refuse(EINVAL, "attr_allow_any_host is set");
        }
        if self.find(&host.nqn).is_some() {
            return refuse(EEXIST, "the host is allowed already");
        }
        Ok(self.replace(host)?)
    }

    pub(in crate::model) fn replace(&mut self, host: Arc<Host>) -> Result {
        let old = self.hosts.try_create_and_insert(host.nqn, host, GFP_KERNEL);
        old.map(drop)
    }

    pub(in crate::model) fn remove(&mut self, nqn: &Nqn) {
        self.hosts.remove(nqn);
    }
}
