// SPDX-License-Identifier: GPL-2.0

//! What a Connect has to agree with: its port, its connection and its admin queue.

use crate::{
    model::{controller::Controller, endpoint::ADMIN_QUEUE_SIZE, psk, subsystem::Subsystem},
    queue::Queue,
};
use kernel::{prelude::*, sync::Arc};
use nvme_proto::{
    connect::{Connect, ConnectData, Parameter},
    status::Error,
};

pub(super) fn check_parameters(
    queue: &Queue,
    command: Connect,
    data: &ConnectData,
) -> Result<(), Error> {
    let (qid, hostnqn, subnqn) = (command.qid, &data.host.nqn, &data.subnqn);
    if let Some(announced) = queue.announced.map(|a| a.qid).filter(|&a| a != qid) {
        let error = Parameter::Qid;
        return Err(refuse!(
            queue,
            error,
            "it announced queue {announced}, and connects {qid}"
        ));
    }
    let max_sqsize = match qid {
        0 => ADMIN_QUEUE_SIZE.saturating_sub(1),
        _ => queue.endpoint.mqes(),
    };
    let max_sqsize = queue
        .announced
        .map_or(max_sqsize, |a| a.sqsize.min(max_sqsize));
    if command.sqsize > max_sqsize {
        let [wanted, most] = [command.sqsize, max_sqsize].map(|n| u32::from(n).saturating_add(1));
        let error = Parameter::Sqsize;
        return Err(refuse!(
            queue,
            error,
            "queue {qid} may have {most} entries, not {wanted}"
        ));
    }
    if queue.endpoint.settings.strict {
        if let Err((error, cause)) = data.check_strictly() {
            return Err(refuse!(
                queue,
                error,
                "param_strict: host {hostnqn} {cause}"
            ));
        }
    }
    match queue
        .psk
        .as_ref()
        .map(|psk| psk::check_binding(psk, command, data))
    {
        Some(Err(error)) => Err(refuse!(
            queue,
            error,
            "host {hostnqn} has no valid TLS key for {subnqn}"
        )),
        None | Some(Ok(())) => Ok(()),
    }
}

/// Finds the controller for an I/O queue, which only its own host may add, through its own port.
pub(super) fn find_controller(
    queue: &Queue,
    subsystem: &Subsystem,
    data: &ConnectData,
) -> Result<Arc<Controller>, Error> {
    let (cntlid, subnqn) = (data.cntlid, &data.subnqn);
    let Some(controller) = subsystem.lock().controllers.get(cntlid).cloned() else {
        return Err(refuse!(
            queue,
            Parameter::Cntlid,
            "{subnqn} has no controller {cntlid}"
        ));
    };
    match mismatch(queue, &controller, data) {
        None => Ok(controller),
        Some((error, cause)) => Err(refuse!(
            queue,
            error,
            "an I/O queue of {} {cause}",
            *controller
        )),
    }
}

/// Returns how an I/O queue differs from the admin queue of `controller`, if it may not.
pub(super) fn mismatch(
    queue: &Queue,
    controller: &Controller,
    data: &ConnectData,
) -> Option<(Parameter, &'static str)> {
    let psk = queue.psk.as_ref();
    let strict = queue.endpoint.settings.strict;
    Some(if !Arc::ptr_eq(&controller.endpoint, &queue.endpoint) {
        (Parameter::Cntlid, "comes through another port")
    } else if controller.host.nqn != data.host.nqn {
        (Parameter::Hostnqn, "has another host NQN")
    } else if controller.host.id != data.host.id {
        (Parameter::Hostid, "has another host identifier")
    } else if data.host.id == [0; 16] && controller.host_traddr != queue.peer.host_traddr {
        // Firmware on two machines may share its NQN too, and one may hold an old controller ID.
        (
            Parameter::Hostid,
            "comes from another address, with no host identifier",
        )
    } else if strict && controller.local_traddr != queue.peer.local_traddr {
        (Parameter::Cntlid, "comes to another address (param_strict)")
    } else if controller.psk.is_some() && psk.is_none() {
        // The key of the admin queue's TLS session would otherwise keep nobody from its I/O queues.
        (Parameter::Cntlid, "comes without TLS")
    } else if !psk::suits_io_queue(psk, controller, strict) {
        (
            Parameter::Cntlid,
            "has another TLS key than its admin queue",
        )
    } else {
        return None;
    })
}
