// SPDX-License-Identifier: GPL-2.0

//! Connect (NVMe-oF §3.3).

/// Logs why the Connect of `$queue` is refused, and gives `$error` as an [`Error`].
macro_rules! refuse {
    ($queue:expr, $error:expr, $($cause:tt)*) => {{
        let (port, address) = ($queue.endpoint.port.id, &$queue.peer.host_traddr);
        host_warn!("port {port} refuses {address}: {}", fmt!($($cause)*));
        Error::from($error)
    }};
}

mod checks;
mod delay;

pub(super) use delay::Delay;

use super::{
    admission::Place,
    auth::Authentication,
    state::{Joining, Membership, Remains, State},
    Queue,
};
use crate::model::{
    controller::{Association, Controller, NoRoom, ResetCount},
    psk,
    subsystem::Subsystem,
    Topology,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::page::PageBuffer;
use nvme_proto::{
    auth::CONNECT_RESULT_ATR,
    command::QueueKind,
    connect::{self, Connect, ConnectData, Parameter},
    keep_alive::round_kato,
    nqn::Nqn,
    status::{Error, Outcome, Status},
};

pub(super) fn execute(queue: &mut Queue, command: Connect, data: &PageBuffer) -> Outcome {
    let data = ConnectData::decode(data.chunk(0)).map_err(|error| malformed(queue, error))?;
    checks::check_parameters(queue, command, &data)?;

    let endpoint = queue.endpoint.clone();
    let topology = endpoint.target.topology.lock();
    let (subsystem, kind) = find_subsystem(queue, &topology, &data.subnqn)?;
    let place = match (kind, command.qid) {
        (QueueKind::Discovery, 0) => Place::discovery(&endpoint.port, &queue.peer)?,
        _ => Place::None,
    };
    let controller = match command.qid {
        0 => associate(queue, &topology, command, &data, subsystem, kind)?,
        _ => checks::find_controller(queue, &subsystem, &data)?,
    };
    let (cntlid, qid) = (controller.id, command.qid);
    let must_authenticate = must_authenticate(queue, &controller, qid);
    let joining = match qid {
        0 => Ok(None),
        _ if must_authenticate => controller.check_io_queue(qid).map(Some),
        _ => controller
            .add_io_queue(qid, &queue.notifier, None)
            .map(|()| None),
    };
    drop(topology);

    let membership = Membership { controller, qid };
    let no_room = |cause: NoRoom| refuse!(queue, cause, "{membership}: {}", cause.describe());
    let entered = match joining.map_err(no_room)? {
        Some(resets) => start_joining(queue, membership, resets),
        None => enter(queue, membership, (!must_authenticate).then_some(place)),
    };
    entered.map_err(|_| out_of_memory(queue))?;
    let authreq = if must_authenticate {
        CONNECT_RESULT_ATR
    } else {
        0
    };
    Ok((authreq | u32::from(cntlid)).into())
}

/// Logs a Connect that fails before its parameters are looked at.
#[cold]
pub(super) fn malformed(queue: &Queue, error: Error) -> Error {
    let (cause, status) = (connect::describe_malformed(&error), error.status.code());
    refuse!(queue, error, "{cause} (status {status:#x})")
}

fn out_of_memory(queue: &Queue) -> Error {
    refuse!(queue, Status::CONTROLLER_BUSY, "there is no memory")
}

fn must_authenticate(queue: &Queue, controller: &Controller, qid: u16) -> bool {
    let is_waived = || {
        let subsystem = controller.subsystem.lock();
        let host = subsystem.access.find(&controller.host.nqn);
        host.is_some_and(|host| host.authenticates_admin_only())
    };
    // A generated PSK is the fruit of an authentication, and Linux cannot repeat that under it.
    controller.has_key && !psk::is_generated(queue.psk.as_ref()) && (qid == 0 || !is_waived())
}

fn expect_authentication(
    queue: &Queue,
    membership: &Membership,
    required: bool,
) -> Result<KBox<Authentication>> {
    Authentication::new(
        membership,
        queue.psk.as_ref(),
        required,
        queue.notifier.waker(),
        queue.now,
    )
}

/// Closes the queue if it fails.
fn start_joining(queue: &mut Queue, wanted: Membership, resets: ResetCount) -> Result {
    let authentication =
        expect_authentication(queue, &wanted, true).inspect_err(|_| queue.close())?;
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
    let expected = has_key.then(|| expect_authentication(queue, &membership, place.is_none()));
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
    queue: &Queue,
    topology: &Topology,
    nqn: &Nqn,
) -> Result<(Arc<Subsystem>, QueueKind), Error> {
    let endpoint = &queue.endpoint;
    // The host may try again; the port could be back in a moment.
    if endpoint.is_closed() {
        return Err(refuse!(
            queue,
            Status::CONTROLLER_BUSY,
            "the port is stopping"
        ));
    }
    if topology.is_discovery(nqn) {
        return Ok((endpoint.target.discovery.clone(), QueueKind::Discovery));
    }
    let subsystem = topology.subsystem(nqn);
    match subsystem.filter(|s| s.is_linked_to(&endpoint.port)) {
        Some(subsystem) => Ok((subsystem.clone(), QueueKind::Admin)),
        None => Err(refuse!(
            queue,
            Parameter::Subnqn,
            "the port has no subsystem {nqn}"
        )),
    }
}

/// Creates the controller for an admin queue.
fn associate(
    queue: &Queue,
    topology: &Topology,
    command: Connect,
    data: &ConnectData,
    subsystem: Arc<Subsystem>,
    kind: QueueKind,
) -> Result<Arc<Controller>, Error> {
    let (hostnqn, subnqn) = (&data.host.nqn, &data.subnqn);
    let discovery = kind == QueueKind::Discovery;
    let mut state = subsystem.lock();
    let is_central = discovery && topology.discovery.is_central(hostnqn);
    let needs_key = discovery && topology.discovery.requires_authentication;
    let has_key = (!discovery || needs_key || is_central)
        && state.access.find(hostnqn).is_some_and(|h| h.has_key());
    if needs_key && !has_key {
        let status = Status::CONNECT_INVALID_HOST;
        return Err(refuse!(
            queue,
            status,
            "discovery_auth is set, and host {hostnqn} has no key"
        ));
    }
    if !discovery && !state.access.admits(hostnqn) {
        let status = Status::CONNECT_INVALID_HOST;
        return Err(refuse!(
            queue,
            status,
            "host {hostnqn} is not allowed on {subnqn}"
        ));
    }
    let (drive, port) = (state.drive(), &queue.endpoint.port);
    if drive.is_some() && port.is_drained() {
        let status = Status::CONTROLLER_BUSY;
        return Err(refuse!(
            queue,
            status,
            "the port is drained, and {subnqn} is a passthru subsystem"
        ));
    }
    let has_protection = state.offers_protection && queue.endpoint.settings.offers_protection;
    let controllers = &mut state.controllers;
    let id = controllers
        .choose_id(data.cntlid, &data.host)
        .map_err(|error| {
            let cause = match error.status {
                Status::CONTROLLER_BUSY => "no such controller is free",
                Status::CONNECT_INVALID_HOST => "that is another host's",
                _ => "the subsystem gives out no such ID",
            };
            let wanted = data.cntlid;
            refuse!(
                queue,
                error,
                "host {hostnqn} asks {subnqn} for controller {wanted:#x}: {cause}"
            )
        })?;
    let association = Association {
        id,
        host: data.host,
        subnqn: data.subnqn,
        host_traddr: queue.peer.host_traddr,
        local_traddr: queue.peer.local_traddr,
        subsystem: subsystem.clone(),
        endpoint: queue.endpoint.clone(),
        kind,
        is_static: controllers.is_static(),
        max_qid: if discovery { 0 } else { controllers.max_qid },
        queue_deletion: command.queue_deletion && queue.endpoint.capabilities.queue_deletion,
        default_kato: round_kato(command.kato),
        has_key,
        is_central,
        psk: queue.psk.clone(),
        has_protection,
        drive,
        barrier: controllers
            .barrier_of(&data.host.nqn)
            .map_err(|_| out_of_memory(queue))?,
    };
    let controller = Controller::new(association, controllers.saved_events(id), &queue.notifier)
        .and_then(|controller| controllers.insert(&controller).map(|()| controller))
        .map_err(|_| out_of_memory(queue))?;
    controller.trace(c"created");
    host_info!("created {}", *controller);
    Ok(controller)
}
