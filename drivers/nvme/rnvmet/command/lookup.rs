// SPDX-License-Identifier: GPL-2.0

//! Finding the namespace that an admin command names.

use crate::model::{active_namespace::NamespaceGuard, controller::Controller, subsystem::Presence};
use nvme_proto::{
    capsule::field,
    status::{Error, Status},
};

/// Returns `None` for an identifier that is valid, but not in use.
pub(super) fn find_active(
    controller: &Controller,
    nsid: u32,
) -> Result<Option<NamespaceGuard>, Error> {
    let namespaces = &controller.subsystem.lock().namespaces;
    match namespaces.find(nsid, controller) {
        Presence::Enabled(namespace) => Ok(Some(namespace)),
        _ if (1..=namespaces.highest_id()).contains(&nsid) => Ok(None),
        _ => Err(Status::INVALID_NAMESPACE.at(field::NSID)),
    }
}

/// Finds the namespace of an admin command that needs an active one.
pub(super) fn find(controller: &Controller, nsid: u32) -> Result<NamespaceGuard, Error> {
    find_active(controller, nsid)?.ok_or(Status::INVALID_NAMESPACE.at(field::NSID))
}
