// SPDX-License-Identifier: GPL-2.0

//! `rotate` and `revoke`. Between the two, a host may use its old keys or its new ones.

use crate::{
    cli::{Revoke, Rotate},
    export::connect::{Access, UNMADE},
    failure::fail,
    keys::{keyring, secret},
    model::{Id, Kind},
    output::{note, warn},
    report::Report,
    session::Session,
    target::controllers::{self, Controller},
};
use anyhow::Result;
use serde_json::json;
use std::collections::BTreeSet;

const KEY: &str = "dhchap_key";
const OLD_KEY: &str = "dhchap_old_key";

/// With it the host gets a second connection, and can then close the first.
const BESIDE_THE_OLD: &str = " --duplicate-connect";

pub fn rotate(options: &Rotate) -> Result<Report> {
    let own = options.secret_file.as_deref().map(|p| secret::read(p, 1));
    let own = own.transpose()?.and_then(|mut secrets| secrets.pop());
    let host = &options.host;
    Session::run(options.change, |session| {
        let id = find_host(session, host)?;
        let wants_secret = options.auth || own.is_some();
        let has_secret =
            (wants_secret || !options.tls) && replace_secret(session, &id, own.as_ref())?;
        let has_keys = (options.tls || !wants_secret) && replace_keys(session, host)?;
        match (has_secret, has_keys) {
            (false, _) if wants_secret => fail!(NotFound, "{host} has no secret"),
            (_, false) if options.tls => fail!(NotFound, "{host} has no TLS key from rnvmetctl"),
            (false, false) => fail!(NotFound, "{host} has neither a secret nor a TLS key"),
            _ => {}
        }
        let mut report = session.commit()?;
        let [live, saved] = session.wanted.both();
        let root = if live.children.contains_key(&id) {
            live
        } else {
            saved
        };
        let mut subsystems = Vec::new();
        for (id, _) in root.linking(Kind::Subsystem, host) {
            let access = Access::of_subsystem(root, &id.name, host, &session.keys);
            report.text += &access.lines(BESIDE_THE_OLD);
            subsystems.push(json!({
                "nqn": id.name,
                "addresses": access.addresses,
                "hosts": access.hosts,
                "connect": access.commands(BESIDE_THE_OLD),
            }));
        }
        if !session.is_dry_run() {
            note(format!(
                "once the host has changed over, run: rnvmetctl revoke {host}"
            ));
        }
        Ok(report.with(json!({"host": host, "subsystems": subsystems})))
    })
}

fn find_host(session: &mut Session, host: &str) -> Result<Id> {
    let id = Id::new(Kind::Host, host);
    match session
        .before
        .both()
        .map(|root| root.children.contains_key(&id))
    {
        [false, false] => fail!(NotFound, "nothing is exported to {host}"),
        [true, false] => session.warn_of_unsaved(host),
        _ => {}
    }
    session.focus(&id)?;
    Ok(id)
}

/// Returns whether the host has a secret. A rotation that is under way is left as it is.
fn replace_secret(session: &mut Session, id: &Id, own: Option<&String>) -> Result<bool> {
    let known = session.before.both().map(|root| root.children.get(id));
    let Some(present) = known[0]
        .or(known[1])
        .filter(|node| !node.get(KEY).is_empty())
    else {
        return Ok(false);
    };
    let (key, old) = (present.get(KEY).to_owned(), present.get(OLD_KEY).to_owned());
    let (new, old) = match (own, old.is_empty()) {
        (Some(own), _) if *own == key => (key, old),
        (Some(_), false) => fail!(
            Conflict,
            "{} still has an old secret; revoke that first",
            id.name
        ),
        (None, false) => (key, old),
        (Some(own), true) => (own.clone(), key),
        (None, true) if session.is_dry_run() => (UNMADE.into(), key),
        (None, true) => (secret::generate(&id.name)?, key),
    };
    for node in session
        .wanted
        .both_mut()
        .into_iter()
        .filter_map(|r| r.children.get_mut(id))
    {
        for (name, value) in [(KEY, &new), (OLD_KEY, &old)] {
            if node.get(name) != value {
                node.set(name, value);
            }
        }
    }
    Ok(true)
}

/// Returns whether the host has TLS keys.
fn replace_keys(session: &mut Session, host: &str) -> Result<bool> {
    let old = session
        .keys
        .old()
        .into_iter()
        .filter(|key| key.host == host);
    let under_way: BTreeSet<_> = old.map(|key| key.subsystem.clone()).collect();
    let (subsystems, dry_run) = (session.keys.subsystems_of(host), session.is_dry_run());
    for subsystem in subsystems.iter().filter(|_| under_way.is_empty()) {
        session.keys.add(host, subsystem, dry_run)?;
    }
    Ok(!subsystems.is_empty())
}

pub fn revoke(options: &Revoke) -> Result<Report> {
    let host = &options.host;
    Session::run(options.change, |session| {
        let id = find_host(session, host)?;
        let old = session
            .keys
            .old()
            .into_iter()
            .filter(|key| key.host == *host);
        let old: BTreeSet<_> = old.map(|key| key.identity.clone()).collect();
        let laggards = laggards(session, host, &old);
        if let Some(first) = laggards.first().filter(|_| !options.force) {
            fail!(
                NeedsForce,
                "{host} is still connected to {} with an old secret or key, from {}; \
                 change it there, or add --force to cut that connection",
                first.subsystem,
                first.address
            );
        }
        session.keys.forget(&old);
        for node in session
            .wanted
            .both_mut()
            .into_iter()
            .filter_map(|r| r.children.get_mut(&id))
        {
            if !node.get(OLD_KEY).is_empty() {
                node.set(OLD_KEY, "");
            }
        }
        let mut report = session.commit()?;
        for controller in laggards {
            report.add([format!(
                "end controller {} of {}",
                controller.id, controller.subsystem
            )]);
            if !session.is_dry_run() {
                controller.end()?;
            }
        }
        Ok(report.with(json!({"host": host})))
    })
}

/// Returns the host's controllers that rest on an old secret, or on one of the `old` TLS keys.
fn laggards(session: &Session, host: &str, old: &BTreeSet<String>) -> Vec<Controller> {
    let mut found = Vec::new();
    for (id, _) in session.before.live.linking(Kind::Subsystem, host) {
        let connected = controllers::of(&id.name).unwrap_or_else(|| {
            warn(controllers::NO_DEBUGFS);
            Vec::new()
        });
        let has_old_key = |each: &Controller| {
            each.tls && keyring::identity_of(each.tls_key).is_some_and(|id| old.contains(&id))
        };
        let own = connected.into_iter().filter(|each| each.is_of(host));
        found.extend(own.filter(|each| each.secret == "old" || has_old_key(each)));
    }
    found
}
