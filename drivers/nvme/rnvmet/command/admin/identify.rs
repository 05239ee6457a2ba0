// SPDX-License-Identifier: GPL-2.0

//! Identify: gathers what [`build`] needs to know.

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
    command::admin::Identify,
    identify::{
        self,
        build::{self, ControllerFacts, NamespaceFacts},
    },
    status::Error,
};
use zerocopy::{FromBytes, IntoBytes, KnownLayout};

/// `data` is zeroed, which is also the answer for a namespace that is not active.
pub(super) fn execute(
    controller: &Controller,
    command: Identify,
    data: &mut PageBuffer,
) -> Result<(), Error> {
    let host = &controller.host.nqn;
    match command {
        Identify::Controller => describe_controller(controller, view(data)?),
        Identify::NvmController => build::nvm_controller(view(data)?),
        Identify::CommandSets => build::command_sets(&mut Window::new(data, 0)),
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
            build::descriptors(&namespace.uuid, &namespace.nguid, &namespace.eui64, list);
        }
        Identify::ActiveNamespaces(above) => {
            let subsystem = controller.subsystem.lock();
            let nsids = subsystem.namespaces.visible(host).map(|n| n.nsid);
            build::active_namespaces(nsids, above, &mut Window::new(data, 0));
        }
        Identify::EnduranceGroups(from) => {
            let subsystem = controller.subsystem.lock();
            let nsids = subsystem.namespaces.visible(host).map(|n| n.nsid);
            build::endurance_groups(nsids, from, &mut Window::new(data, 0));
        }
    }
    Ok(())
}

fn view<T: FromBytes + IntoBytes + KnownLayout>(data: &mut PageBuffer) -> Result<&mut T, Error> {
    let view = T::mut_from_prefix(data.chunk_mut(0));
    view.map(|(view, _)| view).map_err(|_| Slot::UNDECIDED)
}

fn describe_controller(controller: &Controller, id: &mut identify::Controller) {
    let (endpoint, discovery) = (&controller.endpoint, controller.is_discovery());
    let mut subsystem = controller.subsystem.lock();
    subsystem.identity.published = true;
    let (identity, highest_nsid) = (subsystem.identity, subsystem.namespaces.highest_id());
    drop(subsystem);

    let facts = ControllerFacts {
        id: controller.id,
        discovery,
        is_static: controller.is_static,
        events: controller.supported_events(),
        subnqn: &controller.subnqn,
        version: identity.version,
        serial: &identity.serial,
        model: &identity.model,
        firmware: &identity.firmware,
        ieee_oui: identity.ieee_oui,
        vendor_id: identity.vendor_id,
        subsystem_vendor_id: identity.subsystem_vendor_id,
        highest_nsid,
        mdts: endpoint.mdts(discovery),
        mqes: endpoint.mqes(),
        inline_data_len: endpoint.inline_data_len(),
        sgls: endpoint.capabilities.sgls,
        msdbd: endpoint.capabilities.msdbd,
        queue_deletion: endpoint.capabilities.queue_deletion,
    };
    build::controller(&facts, id);
}

fn facts(controller: &Controller, namespace: &ActiveNamespace) -> NamespaceFacts {
    let (geometry, ana_group) = (namespace.backend.geometry(), namespace.ana_group());
    NamespaceFacts {
        nsid: namespace.nsid,
        nguid: namespace.nguid,
        eui64: namespace.eui64,
        size: namespace.size(),
        block_shift: namespace.block_shift,
        ana_group,
        ana_state: controller.endpoint.port.ana_state(ana_group),
        write_protected: namespace.is_write_protected(),
        rescap: reservation::capabilities(namespace),
        max_copy_len: nvm::MAX_COPY_LEN,
        atomic_write: geometry.atomic_write,
        preferred_write: geometry.preferred_write,
        optimal_write: geometry.optimal_write,
        deallocation_unit: geometry.deallocation_unit,
        zeroes_deallocate: geometry.zeroes_deallocate,
        write_cache: geometry.write_cache,
        rotational: geometry.rotational,
    }
}
