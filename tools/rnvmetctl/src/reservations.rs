// SPDX-License-Identifier: GPL-2.0

//! `reservations`: who holds them, and how to be rid of a holder that is gone.

use crate::{
    cli::{Change, Reservations},
    failure::fail,
    model::{Node, Place},
    output::{plain, print, table},
    plan::Step,
    report::Report,
    select::Selection,
    session::Session,
    target::{self, backend, controllers},
};
use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use std::{fs, path::Path};

/// It is part of the JSON.
#[derive(Serialize)]
pub struct State {
    nqn: String,
    nsid: Option<u32>,
    device: String,
    /// `None` if nobody holds a reservation.
    pub r#type: Option<String>,
    pub registrants: Vec<Registrant>,
}

#[derive(Serialize)]
pub struct Registrant {
    pub host_id: String,
    key: String,
    pub holder: bool,
    /// Its NQN, if it is connected.
    pub host: Option<String>,
}

impl State {
    /// Returns `None` for a namespace without reservations.
    pub fn read(live: &Node, place: &Place) -> Result<Option<Self>> {
        let is_on = |node: &&Node| node.is_on("enable") && node.is_on("resv_enable");
        let Some(node) = live.at(place).filter(is_on) else {
            return Ok(None);
        };
        let (nqn, nsid) = (&place.subsystem.name, &place.namespace.name);
        let path = Path::new(controllers::DEBUGFS).join(format!("{nqn}/ns{nsid}/reservation"));
        let (Ok(text), Some(connected)) = (fs::read_to_string(path), controllers::of(nqn)) else {
            fail!(
                Unsupported,
                "reservations need root, and a target with debugfs"
            );
        };
        let values = |name: &'static str| {
            (text.lines()).filter_map(move |line| line.strip_prefix(name)?.strip_prefix('='))
        };
        let kind = values("rtype").find(|kind| *kind != "none");
        let all_hold = kind.is_some_and(|kind| kind.ends_with("all_regs"));
        let registrants = values("reg").filter_map(|line| {
            let (host_id, key) = line.split_once(',')?;
            let controller = connected.iter().find(|each| each.host_id == host_id);
            Some(Registrant {
                host_id: host_id.to_owned(),
                key: key.to_owned(),
                holder: all_hold || values("holder").any(|holder| holder == line),
                host: controller.map(|controller| controller.host.clone()),
            })
        });
        Ok(Some(Self {
            nqn: plain(nqn),
            nsid: place.namespace.number,
            device: plain(node.get("device_path")),
            r#type: kind.map(String::from),
            registrants: registrants.collect(),
        }))
    }

    fn rows(&self) -> impl Iterator<Item = [String; 6]> + '_ {
        self.registrants.iter().map(|each| {
            [
                self.device.clone(),
                (self.r#type.clone().filter(|_| each.holder)).unwrap_or("-".into()),
                each.key.clone(),
                each.host_id.clone(),
                each.host.clone().unwrap_or("-".into()),
                format!("{} {}", self.nsid.unwrap_or(0), self.nqn),
            ]
        })
    }
}

pub fn show(options: &Reservations) -> Result<()> {
    let live = target::read_public()?;
    let places = match options.target() {
        None => live.namespaces().map(|(place, _)| place).collect(),
        Some(target) => {
            let configs = [&live, &Node::default()];
            match Selection::find(configs, &backend::read_all(&live), &target)? {
                found if found.is_empty() => fail!(NotFound, "{target} is not exported"),
                found => found.live,
            }
        }
    };
    let states = places
        .iter()
        .filter_map(|at| State::read(&live, at).transpose());
    let states = states.collect::<Result<Vec<_>>>()?;
    let heading = [
        "DEVICE",
        "HOLDS",
        "KEY",
        "HOST ID",
        "CONNECTED AS",
        "NAMESPACE",
    ];
    Ok(print(&match options.mode.json {
        true => format!("{:#}\n", json!({"namespaces": states})),
        false => table(heading, states.iter().flat_map(State::rows)),
    })?)
}

/// Unregisters the holder. The other registrants stay, so a cluster's fencing goes on.
pub fn clear(options: &Reservations, target: &crate::cli::Target) -> Result<Report> {
    Session::run(Change::of_target_alone(options.mode), |session| {
        let selection = Selection::require(session, target)?;
        let place = selection.only_namespace(target)?;
        let Some(state) = State::read(&session.before.live, place)? else {
            fail!(NotFound, "{place} is not enabled with reservations");
        };
        let holders = Vec::from_iter(state.registrants.iter().filter(|each| each.holder));
        let mut connected = holders.iter().filter_map(|each| each.host.as_ref());
        if let Some(host) = connected.next().filter(|_| !options.force) {
            fail!(
                NeedsForce,
                "{host} holds the reservation and is connected; add --force if it is to lose it"
            );
        }
        let ids = Vec::from_iter(holders.iter().map(|each| &each.host_id));
        let steps = ids
            .iter()
            .map(|id| Step::set(&place.path(), "unregister_host", id));
        session.triggers.extend(steps);
        let details = json!({"nqn": state.nqn, "nsid": state.nsid, "unregistered": ids});
        Ok(session.commit()?.with(details))
    })
}
