// SPDX-License-Identifier: GPL-2.0

//! `resize`: tells hosts the size that a device has now. A size is no setting, so nothing is saved.

use crate::{
    cli::{Change, Resize},
    failure::fail,
    output::{amount, note},
    plan::Step,
    report::Report,
    select::Selection,
    session::Session,
    target::backend,
};
use anyhow::Result;
use serde_json::json;

pub fn resize(options: &Resize) -> Result<Report> {
    Session::run(Change::of_target_alone(options.mode), |session| {
        let selection = Selection::require(session, &options.target)?;
        let (live, mut namespaces, mut remarks) = (&session.before.live, Vec::new(), Vec::new());
        let enabled = selection.live.iter().filter_map(|place| {
            let node = live.at(place).filter(|node| node.is_on("enable"))?;
            Some((place, node.get("device_path"), session.backends.get(place)))
        });
        for (place, path, open) in enabled {
            if place.is_drive() {
                fail!(
                    Conflict,
                    "{path} is passed through; have its hosts run \"nvme ns-rescan\""
                );
            }
            if let Some(open) = open {
                let [old, new] = [open.size, open.present_size].map(|size| amount(size, 1024));
                if open.has_left(path) {
                    fail!(Replaced, "{}", backend::describe_replacement(place, path));
                }
                if open.present_size < open.size && !options.force {
                    fail!(
                        NeedsForce,
                        "{path} has shrunk from {old}B to {new}B, and what was beyond is lost to \
                         its hosts; grow it again, or add --force"
                    );
                }
                remarks.push(match open.present_size == open.size {
                    true => format!("{place} still has {old}B; grow {path} first"),
                    false if live.children[&place.subsystem].is_on("attr_cluster") => {
                        format!("{place} has {new}B as soon as every server's disk has")
                    }
                    false => format!("{place} has {new}B"),
                });
            }
            if open.is_none_or(|open| open.present_size != open.size) {
                session
                    .triggers
                    .push(Step::set(&place.path(), "revalidate_size", 1));
            }
            namespaces.push(json!({
                "nqn": place.subsystem.name,
                "nsid": place.namespace.number,
                "size": open.map(|open| open.present_size),
            }));
        }
        if namespaces.is_empty() {
            fail!(NotFound, "{} is not enabled", options.target);
        }
        let report = session.commit()?;
        if !session.is_dry_run() {
            remarks.iter().for_each(note);
        }
        Ok(report.with(json!({"namespaces": namespaces})))
    })
}
