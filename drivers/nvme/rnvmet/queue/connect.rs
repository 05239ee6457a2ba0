// SPDX-License-Identifier: GPL-2.0

//! Connect (NVMe-oF §3.3).

use super::{
    admission::Place,
    auth::Authentication,
    state::{Joining, Membership, Remains, State},
    Queue,
};
use crate::model::{
    controller::{Association, Controller, ResetCount},
    endpoint::{Endpoint, ADMIN_QUEUE_SIZE},
    psk,
    subsystem::Subsystem,
    Topology,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::page::PageBuffer;
use nvme_proto::{
    auth::CONNECT_RESULT_ATR,
    command::QueueKind,
    connect::{Connect, ConnectData, Parameter},
    keep_alive::round_kato,
    nqn::Nqn,
    status::{Error, Outcome, Status},
};

/// Tells whether a Connect is to wait, because a port that has only just started would refuse it.
///
/// A host gives up for good when it is refused, and one that is reconnecting can come between the
/// first link to the port and the rest of the configuration.
pub(super) fn is_early(queue: &mut Queue, data: &PageBuffer) -> bool {
    let endpoint = &queue.endpoint;
    let would_refuse = |data: ConnectData| {
        let topology = endpoint.target.topology.lock();
        let subsystem = topology.subsystem(&data.subnqn);
        let linked = subsystem.filter(|s| s.is_linked_to(&endpoint.port));
        !topology.is_discovery(&data.subnqn) && !linked.is_some_and(|s| s.admits(&data.host.nqn))
    };
    let State::Unconnected { came_early, .. } = &mut queue.state else {
        return false;
    };
    // It waits to the end: a host that was let in at once could come before its key is set.
    *came_early = endpoint.is_new()
        && (*came_early || ConnectData::decode(data.chunk(0)).is_ok_and(would_refuse));
    *came_early
}

pub(super) fn execute(queue: &mut Queue, command: Connect, data: &PageBuffer) -> Outcome {
    let data = ConnectData::decode(data.chunk(0))?;
    let endpoint = queue.endpoint.clone();
    if endpoint.settings.strict && data.host.id == [0; 16] {
        return Err(Parameter::Hostid.into());
    }
    let max_sqsize = match command.qid {
        0 => ADMIN_QUEUE_SIZE.saturating_sub(1),
        _ => endpoint.mqes(),
    };
    if queue.announced.is_some_and(|a| command.qid != a.qid) {
        return Err(Parameter::Qid.into());
    }
    if command.sqsize
        > queue
            .announced
            .map_or(max_sqsize, |a| a.sqsize.min(max_sqsize))
    {
        return Err(Parameter::Sqsize.into());
    }

    if let Some(psk) = &queue.psk {
        psk::check_binding(psk, command, &data)?;
    }

    let topology = endpoint.target.topology.lock();
    let (subsystem, kind) = find_subsystem(&endpoint, &topology, &data.subnqn)?;
    let place = match (kind, command.qid) {
        (QueueKind::Discovery, 0) => Place::discovery(&endpoint.port, &queue.peer)?,
        _ => Place::None,
    };
    let controller = match command.qid {
        0 => associate(queue, command, &data, subsystem, kind)?,
        _ => find_controller(&endpoint, &subsystem, &data)?,
    };
    // The key of the admin queue's TLS session would otherwise keep nobody from its I/O queues.
    if controller.psk.is_some() && queue.psk.is_none() {
        return Err(Parameter::Cntlid.into());
    }
    // A generated PSK is the fruit of an authentication, and Linux cannot repeat that under it.
    let must_authenticate = controller.has_key && !psk::is_generated(queue.psk.as_ref());
    let (cntlid, qid) = (controller.id, command.qid);
    let joining = match qid {
        0 => None,
        _ if must_authenticate => Some(controller.check_io_queue(qid)?),
        _ => controller
            .add_io_queue(qid, &queue.notifier, None)
            .map(|()| None)?,
    };
    drop(topology);

    let membership = Membership { controller, qid };
    let entered = match joining {
        Some(resets) => start_joining(queue, membership, resets),
        None => enter(queue, membership, (!must_authenticate).then_some(place)),
    };
    entered.map_err(|_| Status::CONTROLLER_BUSY)?;
    let authreq = if must_authenticate {
        CONNECT_RESULT_ATR
    } else {
        0
    };
    Ok((authreq | u32::from(cntlid)).into())
}

fn expect_authentication(queue: &Queue, membership: &Membership) -> Result<KBox<Authentication>> {
    Authentication::new(
        membership,
        queue.psk.as_ref(),
        queue.notifier.waker(),
        queue.now,
    )
}

/// Closes the queue if it fails.
fn start_joining(queue: &mut Queue, wanted: Membership, resets: ResetCount) -> Result {
    let authentication = expect_authentication(queue, &wanted).inspect_err(|_| queue.close())?;
    let place = queue.state.take().into_remains().place;
    queue.state = State::Joining(Joining {
        wanted,
        resets,
        authentication,
        place,
    });
    Ok(())
}

/// Makes it the queue that its controller now has. Without a new `place` it stays a pending one.
///
/// Closes the queue if it fails.
fn enter(queue: &mut Queue, membership: Membership, place: Option<Place>) -> Result {
    let has_key = membership.controller.has_key;
    let expected = has_key.then(|| expect_authentication(queue, &membership));
    let pending = queue.state.take().into_remains().place;
    let authentication = match expected.transpose() {
        Ok(authentication) => authentication,
        Err(error) => {
            queue.close_with(Remains {
                membership: Some(membership),
                place: pending,
            });
            return Err(error);
        }
    };
    match membership.qid {
        0 => queue.become_admin_queue(membership, authentication, place.unwrap_or(pending)),
        _ => {
            drop(pending);
            queue.become_io_queue(membership, authentication);
        }
    }
    Ok(())
}

fn find_subsystem(
    endpoint: &Endpoint,
    topology: &Topology,
    nqn: &Nqn,
) -> Result<(Arc<Subsystem>, QueueKind), Error> {
    // The host may try again; the port could be back in a moment.
    if endpoint.is_closed() {
        return Err(Status::CONTROLLER_BUSY.into());
    }
    if topology.is_discovery(nqn) {
        return Ok((endpoint.target.discovery.clone(), QueueKind::Discovery));
    }
    let subsystem = topology.subsystem(nqn);
    let Some(subsystem) = subsystem.filter(|s| s.is_linked_to(&endpoint.port)) else {
        host_warn!("port {} has no subsystem {nqn}", endpoint.port.id);
        return Err(Parameter::Subnqn.into());
    };
    Ok((subsystem.clone(), QueueKind::Admin))
}

/// Creates the controller for an admin queue.
fn associate(
    queue: &Queue,
    command: Connect,
    data: &ConnectData,
    subsystem: Arc<Subsystem>,
    kind: QueueKind,
) -> Result<Arc<Controller>, Error> {
    let discovery = kind == QueueKind::Discovery;
    let mut state = subsystem.lock();
    if !discovery && !state.access.admits(&data.host.nqn) {
        host_warn!("host {} is not allowed on {}", data.host.nqn, data.subnqn);
        return Err(Status::CONNECT_INVALID_HOST.into());
    }
    let host = state.access.find(&data.host.nqn);
    let has_key = host.is_some_and(|host| host.has_key());
    let controllers = &mut state.controllers;
    let id = controllers.choose_id(data.cntlid, &data.host)?;
    let association = Association {
        id,
        host: data.host,
        subnqn: data.subnqn,
        host_traddr: queue.peer.host_traddr,
        subsystem: subsystem.clone(),
        endpoint: queue.endpoint.clone(),
        kind,
        is_static: controllers.is_static(),
        max_qid: if discovery { 0 } else { controllers.max_qid },
        queue_deletion: command.queue_deletion && queue.endpoint.capabilities.queue_deletion,
        default_kato: round_kato(command.kato),
        has_key,
        psk: queue.psk.clone(),
        barrier: controllers
            .barrier_of(&data.host.nqn)
            .map_err(|_| Status::CONTROLLER_BUSY)?,
    };
    let controller = Controller::new(association, controllers.saved_events(id), &queue.notifier)
        .and_then(|controller| controllers.insert(&controller).map(|()| controller))
        .map_err(|_| Status::CONTROLLER_BUSY)?;
    controller.trace(c"created");
    host_info!("created {}", *controller);
    Ok(controller)
}

/// Finds the controller for an I/O queue, which only its own host may add, through its own port.
fn find_controller(
    endpoint: &Arc<Endpoint>,
    subsystem: &Subsystem,
    data: &ConnectData,
) -> Result<Arc<Controller>, Error> {
    let controller = subsystem.lock().controllers.get(data.cntlid).cloned();
    let controller = controller.filter(|c| Arc::ptr_eq(&c.endpoint, endpoint));
    let controller = controller.ok_or(Parameter::Cntlid)?;
    if controller.host.nqn != data.host.nqn {
        return Err(Parameter::Hostnqn.into());
    }
    if controller.host.id != data.host.id {
        return Err(Parameter::Hostid.into());
    }
    Ok(controller)
}
