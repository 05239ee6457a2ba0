// SPDX-License-Identifier: GPL-2.0

//! The pre-shared key that secures a connection.

use super::controller::Controller;
use nvme_proto::{
    auth::{PskIdentity, PskKind},
    connect::{Connect, ConnectData, Parameter},
    status::Error,
};

pub(crate) use kernel_ext::nvme::keyring::Psk;

/// Tells whether there is a key, and an authentication transaction has generated it.
pub(crate) fn is_generated(psk: Option<&Psk>) -> bool {
    let identity = psk.and_then(|psk| PskIdentity::parse(psk.identity()));
    identity.is_some_and(|identity| identity.kind == PskKind::Generated)
}

/// Checks that a Connect names the host and the subsystem that `psk` is for (NVMe/TCP 1.1
/// §3.6.1.6.1).
pub(crate) fn check_binding(psk: &Psk, command: Connect, data: &ConnectData) -> Result<(), Error> {
    let identity = PskIdentity::parse(psk.identity()).ok_or(Parameter::Hostnqn)?;
    // An association must not start on a key that was withdrawn after the handshake.
    let usable = command.qid != 0 || psk.validate().is_ok();
    if identity.subnqn != data.subnqn.as_bytes() {
        Err(Parameter::Subnqn.into())
    } else if identity.hostnqn != data.host.nqn.as_bytes() || !usable {
        Err(Parameter::Hostnqn.into())
    } else {
        Ok(())
    }
}

/// Tells whether an I/O queue of `controller` may have `psk`. A generated key is for its own
/// association, whose queues may have no other (NVMe/TCP 1.1 §3.6.1.4). A retained key may give
/// way to another, so that it can be changed under an association, unless the port is `strict`.
pub(crate) fn suits_io_queue(psk: Option<&Psk>, controller: &Controller, strict: bool) -> bool {
    if !is_generated(psk) && !is_generated(controller.psk.as_ref()) {
        let keys = psk.zip(controller.psk.as_ref());
        return !strict || keys.is_none_or(|(io, admin)| io.identity() == admin.identity());
    }
    let state = controller.lock();
    let current = state.generated_psk.as_ref().or(controller.psk.as_ref());
    let mut own = current.into_iter().chain(&state.replaced_psk);
    psk.is_some_and(|psk| own.any(|own| own.identity() == psk.identity()))
}
