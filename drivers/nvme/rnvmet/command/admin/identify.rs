// SPDX-License-Identifier: GPL-2.0

//! Identify: gathers what [`build`] needs to know.

use super::HAS_ZONED_SET;
use crate::{
    command::{
        lookup::{find, find_active},
        nvm, reservation,
        window::Window,
    },
    model::{active_namespace::ActiveNamespace, controller::Controller, request::Slot},
};
use kernel_ext::page::PageBuffer;
use nvme_proto::{
    capsule::field,
    command::{admin::Identify, CommandSet},
    identify::{
        self,
        build::{self, ControllerFacts, NamespaceFacts},
    },
    status::{Error, Status},
};
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

const OTHER_COMMAND_SET: Error = Status::INVALID_FIELD.at(field::CDW11);

/// `data` is zeroed, which is also the answer for a namespace that is not active.
pub(super) fn execute(
    controller: &Controller,
    command: Identify,
    data: &mut PageBuffer,
) -> Result<(), Error> {
    match command {
        Identify::ZonedController | Identify::ActiveNamespaces(_, Some(CommandSet::Zoned))
            if !HAS_ZONED_SET =>
        {
            return Err(OTHER_COMMAND_SET)
        }
        Identify::Controller => {
            let id = view(data)?;
            with_controller_facts(controller, |facts| build::controller(facts, id));
        }
        Identify::ZonedController => {
            view::<identify::ZonedController>(data)?.zasl = append_limit(controller)
        }
        Identify::ZonedNamespace(nsid) => {
            if let Some(namespace) = find_active(controller, nsid)? {
                build::zoned_namespace(&namespace.zones.ok_or(OTHER_COMMAND_SET)?, view(data)?);
            }
        }
        Identify::NvmController => build::nvm_controller(view(data)?),
        Identify::CommandSets => build::command_sets(HAS_ZONED_SET, &mut Window::new(data, 0)),
        Identify::Namespace(nsid) => {
            if let Some(namespace) = find_active(controller, nsid)? {
                namespace.revalidate_size(&controller.subsystem);
                build::namespace(&facts(controller, &namespace), view(data)?);
            }
        }
        Identify::NvmNamespace(nsid) => {
            if let Some(namespace) = find_active(controller, nsid)? {
                build::nvm_namespace(&facts(controller, &namespace), view(data)?);
            }
        }
        Identify::IndependentNamespace(nsid) => {
            if let Some(namespace) = find_active(controller, nsid)? {
                build::independent_namespace(&facts(controller, &namespace), view(data)?);
            }
        }
        Identify::NamespaceDescriptors(nsid) => {
            let namespace = find(controller, nsid)?;
            let list = &mut Window::new(data, 0);
            let (uuid, nguid, eui64) = (&namespace.uuid, &namespace.nguid, &namespace.eui64);
            build::descriptors(uuid, nguid, eui64, namespace.command_set(), list);
        }
        Identify::ActiveNamespaces(above, set) => {
            let subsystem = controller.subsystem.lock();
            let visible = subsystem.namespaces.visible(controller);
            let of_set = visible.filter(|n| set.is_none_or(|set| n.command_set() == set));
            let nsids = of_set.map(|n| n.nsid);
            build::active_namespaces(nsids, above, &mut Window::new(data, 0));
        }
        Identify::EnduranceGroups(from) => {
            let subsystem = controller.subsystem.lock();
            let nsids = subsystem.namespaces.visible(controller).map(|n| n.nsid);
            build::endurance_groups(nsids, from, &mut Window::new(data, 0));
        }
    }
    Ok(())
}

fn view<T: FromBytes + IntoBytes + KnownLayout>(data: &mut PageBuffer) -> Result<&mut T, Error> {
    let view = T::mut_from_prefix(data.chunk_mut(0));
    view.map(|(view, _)| view).map_err(|_| Slot::UNDECIDED)
}

/// Returns ZASL, which holds for every zoned namespace of the controller.
fn append_limit(controller: &Controller) -> u8 {
    let subsystem = controller.subsystem.lock();
    let zones = subsystem.namespaces.enabled().filter_map(|n| n.zones);
    let least = zones.map(|zones| zones.append_limit).min();
    let limit = least.unwrap_or(0).min(controller.mdts());
    let told = &mut controller.lock().append_limit;
    *told = limit.max(*told);
    limit
}

pub(in crate::command) fn with_controller_facts(
    controller: &Controller,
    build: impl FnOnce(&ControllerFacts<'_>),
) {
    let (endpoint, discovery) = (&controller.endpoint, controller.is_discovery());
    let mut subsystem = controller.subsystem.lock();
    subsystem.identity.published |= controller.drive.is_none();
    let version = subsystem.version();
    let (identity, highest_nsid) = (subsystem.identity, subsystem.namespaces.highest_id());
    drop(subsystem);

    let facts = ControllerFacts {
        id: controller.id,
        discovery,
        is_static: controller.is_static,
        events: controller.supported_events(),
        subnqn: &controller.subnqn,
        version,
        serial: &identity.serial,
        model: &identity.model,
        firmware: &identity.firmware,
        ieee_oui: identity.ieee_oui,
        vendor_id: identity.vendor_id,
        subsystem_vendor_id: identity.subsystem_vendor_id,
        highest_nsid,
        mdts: controller.mdts(),
        mqes: endpoint.mqes(),
        inline_data_len: endpoint.inline_data_len(),
        sgls: endpoint.capabilities.sgls,
        msdbd: endpoint.capabilities.msdbd,
        queue_deletion: endpoint.capabilities.queue_deletion,
    };
    build(&facts);
}

fn facts(controller: &Controller, namespace: &ActiveNamespace) -> NamespaceFacts {
    let (geometry, ana_group) = (namespace.backend.geometry(), namespace.ana_group());
    let protection = controller.protection_of(namespace);
    let is_plain = protection.is_none() && namespace.zones.is_none();
    NamespaceFacts {
        protection,
        nsid: namespace.nsid,
        nguid: namespace.nguid,
        eui64: namespace.eui64,
        size: namespace.size(),
        block_shift: namespace.block_shift,
        ana_group,
        ana_state: namespace.ana_state(&controller.endpoint.port),
        write_protected: namespace.is_write_protected(),
        rescap: reservation::capabilities(namespace),
        max_copy_len: if is_plain { nvm::MAX_COPY_LEN } else { 0 },
        atomic_write: geometry.atomic_write,
        preferred_write: geometry.preferred_write,
        optimal_write: geometry.optimal_write,
        deallocation_unit: geometry.deallocation_unit,
        zeroes_deallocate: geometry.zeroes_deallocate && is_plain,
        write_cache: geometry.write_cache,
        rotational: geometry.rotational,
    }
}
