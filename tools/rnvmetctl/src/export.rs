// SPDX-License-Identifier: GPL-2.0

//! `export` and `unexport`.
//!
//! Each makes the same change to the target and to the saved file, and leaves the rest of both as
//! it is. Saving the target instead would lose whatever is in the file and not restored just now.

mod connect;
mod device;
mod edit;
mod identity;
#[cfg(test)]
mod tests;

use crate::{
    cli::{Export, Unexport},
    file::{self, Origin, DEFAULT_PATH},
    keys::{self, TlsKeys},
    model::{port, Kind, Node, DISCOVERY_NQN},
    output::{note, print},
    storage::Lock,
    target::{self, Transaction},
};
use anyhow::{bail, Result};
use device::Device;
use edit::Exported;
use identity::Identities;
use std::path::Path;

fn load_saved(no_save: bool) -> Result<Node> {
    match no_save {
        true => Ok(Node::default()),
        false => file::load_saved(),
    }
}

pub fn export(options: &Export) -> Result<()> {
    let lock = Lock::take()?;
    let device = Device::find(&options.device)?;
    device.refuse_if_in_use()?;
    let mut saved = load_saved(options.no_save)?;
    let mut tls_keys = TlsKeys::load()?;
    target::load()?;
    let transaction = Transaction::begin(lock)?;

    let mut wanted = transaction.live.clone();
    let identities = Identities::of_this_machine()?;
    let exported = edit::add(&mut wanted, &saved, options, &device, &identities)?;
    if options.auth {
        edit::add_secrets(&mut wanted, &saved, options, &exported, keys::new_secret)?;
    }
    let known_keys = tls_keys.count();
    let done = provide_keys(&mut tls_keys, options, &exported, &wanted).and_then(|()| {
        transaction.commit(&wanted, &Origin::default(), || {
            if tls_keys.count() > known_keys {
                tls_keys.save()?;
            }
            if options.no_save {
                return Ok(());
            }
            edit::record(&mut saved, &wanted, &exported)?;
            file::save(Path::new(DEFAULT_PATH), &saved)
        })
    });
    if done.is_err() {
        tls_keys.revoke_after(known_keys).unwrap_or_else(note);
        return done;
    }

    note(format!(
        "{} is namespace {} of {}",
        device.path, exported.namespace.name, exported.subsystem.name
    ));
    let mut paths = wanted.linking(Kind::Port, &exported.subsystem.name);
    if let (true, Some((_, open))) = (
        options.tls,
        paths.find(|(_, node)| !port::requires_tls(node)),
    ) {
        note(format!(
            "it is still offered without TLS, at {}",
            port::describe(open)
        ));
    }
    if options.tls && !keys::tlshd_runs() {
        note("TLS needs tlshd, of ktls-utils, which is not running");
    }
    Ok(print(&connect::lines(
        &wanted, &exported, options, &tls_keys,
    ))?)
}

fn provide_keys(
    keys: &mut TlsKeys,
    options: &Export,
    exported: &Exported,
    wanted: &Node,
) -> Result<()> {
    if !options.tls {
        return Ok(());
    }
    for host in &options.hosts {
        keys.provide(host, &exported.subsystem.name)?;
        keys.provide(host, DISCOVERY_NQN)?;
    }
    keys.install(wanted)
}

pub fn unexport(options: &Unexport) -> Result<()> {
    let lock = Lock::take()?;
    let before = load_saved(options.no_save)?;
    let mut tls_keys = TlsKeys::load()?;
    target::load()?;
    let transaction = Transaction::begin(lock)?;

    let (mut wanted, mut saved) = (transaction.live.clone(), before.clone());
    let mut gone = edit::remove(&mut wanted, &options.export);
    gone.extend(edit::remove(&mut saved, &options.export));
    if wanted == transaction.live && saved == before {
        bail!("{} is not exported", options.export);
    }
    transaction.commit(&wanted, &Origin::default(), || match saved == before {
        true => Ok(()),
        false => file::save(Path::new(DEFAULT_PATH), &saved),
    })?;

    // With --no-save the file may still have the subsystem, and will need its keys.
    let Ok(saved) = file::load_saved() else {
        return Ok(());
    };
    let remains = |nqn: &String| [&wanted, &saved].map(|root| root.child(Kind::Subsystem, nqn));
    gone.retain(|nqn| remains(nqn) == [None, None]);
    gone.iter()
        .try_for_each(|nqn| tls_keys.revoke_subsystem(nqn))
}
