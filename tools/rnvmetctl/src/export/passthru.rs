// SPDX-License-Identifier: GPL-2.0

//! What the export of a whole drive adds. A subsystem has either a drive or namespaces.

use super::edit::Request;
use crate::{
    device::Name,
    failure::fail,
    model::{Id, Kind, Place},
    session::Configs,
};
use anyhow::Result;

pub fn add(configs: &mut Configs, subsystem: &Id, request: &Request) -> Result<Place> {
    let (nqn, path) = (&subsystem.name, &request.device.path);
    let (place, name) = (Place::of_drive(nqn), Name::new(path));
    for root in configs.both_mut() {
        let node = root.entry(subsystem);
        if node.all(Kind::Namespace).next().is_some() {
            fail!(
                Conflict,
                "{nqn} has namespaces; a drive needs another --nqn"
            );
        }
        if node.is_on("attr_pi_enable") {
            fail!(
                Conflict,
                "{nqn} has attr_pi_enable, which a drive cannot have"
            );
        }
        let drive = node.entry(&place.namespace);
        let is_known = name.matches(drive.get("device_path"));
        if drive.is_on("enable") && !is_known {
            fail!(Conflict, "{place} is {}", drive.get("device_path"));
        }
        if request.options.clear_ids && matches!(drive.get("clear_ids"), "" | "0") {
            if drive.is_on("enable") {
                fail!(
                    Conflict,
                    "{path} is exported with its identifiers; unexport it first"
                );
            }
            drive.set("clear_ids", 1);
        }
        if !is_known {
            drive.set("device_path", path);
        }
        drive.set("enable", 1);
    }
    Ok(place)
}

pub fn refuse_namespace(configs: &Configs, subsystem: &Id) -> Result<()> {
    let (nqn, both) = (&subsystem.name, configs.both());
    if both.iter().any(|root| root.children[subsystem].has_drive()) {
        fail!(
            Conflict,
            "{nqn} passes a drive through; choose another --nqn"
        );
    }
    Ok(())
}
