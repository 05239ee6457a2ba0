// SPDX-License-Identifier: GPL-2.0

//! Get Features and Set Features.

use crate::{
    command::{lookup, reservation, Action, Context},
    model::{
        controller::Controller,
        namespace_ref::{Denied, NamespaceRef},
        operation::Operation,
    },
};
use kernel::sync::Arc;
use kernel_ext::page::PageBuffer;
use nvme_proto::{
    capsule::field,
    command::feature::{Feature, GetFeature, HostBehavior, Select, SetFeature},
    keep_alive::round_kato,
    status::{Error, Status},
};
use zerocopy::IntoBytes;

/// The SMART warnings may be enabled, although we never have one to report.
const SMART_EVENTS: u32 = 0xff;

/// Returns the numbers of submission and of completion queues, zero-based.
fn queue_counts(controller: &Controller) -> u32 {
    let count = u32::from(controller.max_qid.saturating_sub(1));
    count | (count << 16)
}

pub(super) fn get(
    controller: &Controller,
    command: GetFeature,
    data: &mut PageBuffer,
) -> Result<u32, Error> {
    Ok(match (command.feature, command.select) {
        (feature, Select::Capabilities) => feature.capabilities(),
        (Feature::VolatileWriteCache, _) => 1,
        (Feature::NumberOfQueues, _) => queue_counts(controller),
        (Feature::AsyncEventConfiguration, Select::Current) => controller.lock().events.enabled,
        (Feature::AsyncEventConfiguration, Select::Default) => controller.default_events(),
        (Feature::KeepAliveTimer, Select::Current) => controller.lock().kato,
        (Feature::KeepAliveTimer, Select::Default) => controller.default_kato,
        (Feature::HostBehaviorSupport, select) => {
            if select == Select::Current {
                data.write_at(0, controller.lock().host_behavior.as_bytes());
            }
            0
        }
        (Feature::HostIdentifier, _) => {
            data.write_at(0, &controller.host.id);
            0
        }
        (Feature::ReservationNotificationMask, select) => {
            reservation::mask(controller, command.nsid, select)?
        }
        (Feature::ReservationPersistence, select) => {
            reservation::persistence(controller, command.nsid, select)?
        }
        (Feature::WriteProtection, select) => {
            let namespace = lookup::find(controller, command.nsid)?;
            (select == Select::Current && namespace.is_write_protected()).into()
        }
    })
}

pub(super) fn set(
    mut context: Context<'_>,
    command: SetFeature,
    data: &PageBuffer,
) -> Result<Action, Denied> {
    let controller = context.controller;
    let result = match command {
        SetFeature::VolatileWriteCache => Ok(0),
        SetFeature::NumberOfQueues if controller.lock().has_io_queues() => {
            Err(Status::COMMAND_SEQUENCE_ERROR.into())
        }
        SetFeature::NumberOfQueues => Ok(queue_counts(controller)),
        SetFeature::AsyncEventConfiguration(events) => enable_events(controller, events),
        SetFeature::KeepAliveTimer(kato) => {
            controller.lock().kato = round_kato(kato);
            Ok(0)
        }
        SetFeature::HostBehaviorSupport => {
            let mut wanted = HostBehavior::default();
            data.read_at(0, wanted.as_mut_bytes());
            controller.lock().host_behavior = wanted.accepted()?;
            Ok(0)
        }
        SetFeature::ReservationNotificationMask { nsid, mask } => {
            reservation::set_mask(controller, nsid, mask)
        }
        SetFeature::ReservationPersistence { nsid, persist } => {
            return Ok(reservation::persist(context.namespace(nsid)?, persist));
        }
        SetFeature::WriteProtection { nsid, protect } => {
            return Ok(set_write_protection(context.namespace(nsid)?, protect));
        }
    };
    Ok(Action::Complete(result.map(u64::from)))
}

fn set_write_protection(namespace: Arc<NamespaceRef>, protect: bool) -> Action {
    if namespace.read_only {
        let refusal = Status::FEATURE_NOT_CHANGEABLE.at(field::CDW11);
        return Action::Complete(if protect { Ok(0) } else { Err(refusal) });
    }
    namespace.set_write_protected(protect, namespace.subsystem());
    if protect {
        // What was written before has to be on stable media.
        Action::Offload(namespace, Operation::Flush)
    } else {
        Action::Complete(Ok(0))
    }
}

fn enable_events(controller: &Controller, events: u32) -> Result<u32, Error> {
    let smart = if controller.is_discovery() {
        0
    } else {
        SMART_EVENTS
    };
    if events & !(controller.supported_events() | smart) != 0 {
        return Err(Status::INVALID_FIELD.at(field::CDW11));
    }
    controller.lock().events.enabled = events;
    Ok(events)
}
