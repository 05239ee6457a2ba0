// SPDX-License-Identifier: GPL-2.0

//! `save`, `restore`, `check` and `clear`: the commands for a whole configuration.

use crate::{
    cli::Restore,
    file::{self, Document, Origin, Unknown},
    keys::TlsKeys,
    model::{join, port, Kind, Node},
    output::{note, print},
    plan::{complete, plan, Action, Step},
    problem::Problem,
    storage::Lock,
    target::{self, scratch, Transaction},
};
use anyhow::Result;
use std::{fs, io, net::UdpSocket, os::unix::fs::FileTypeExt, path::Path};

pub fn save(path: &Path) -> Result<()> {
    let _lock = Lock::take()?;
    let config = target::read()?;
    let json = file::to_json(&config);
    match path.to_str() {
        Some("-") => print(&json)?,
        _ => file::save(path, &config)?,
    }
    if let Err(error) = Document::parse(&path.to_string_lossy(), json.as_bytes(), Unknown::Refuse) {
        note(format!("saved, but restore will refuse it:\n{error:#}"));
    }
    Ok(())
}

pub fn check(path: &Path, show: bool) -> Result<()> {
    let document = Document::load(path, Unknown::Refuse)?;
    document.origin.warn(&document.warnings);
    if show {
        print(&file::to_json(&document.config))?;
    }
    Ok(())
}

pub fn clear(dry_run: bool) -> Result<()> {
    if !target::is_loaded() {
        return Ok(());
    }
    let transaction = Transaction::begin(Lock::take()?)?;
    let nothing = Node::default();
    match dry_run {
        true => show(&plan(&transaction.live, &nothing)),
        false => transaction.commit(&nothing, &Origin::default(), || Ok(())),
    }
}

pub fn restore(options: &Restore) -> Result<()> {
    let unknown = match options.skip_unknown {
        true => Unknown::Skip,
        false => Unknown::Refuse,
    };
    let document = Document::load(&options.file, unknown)?;
    let (mut wanted, origin) = (document.config, document.origin);
    origin.warn(&document.warnings);

    let lock = Lock::take()?;
    if !options.dry_run {
        target::load()?;
    }
    let transaction = Transaction::begin(lock)?;
    let live = &transaction.live;
    let mut problems = complete(&mut wanted, live, &scratch::defaults()?);
    if unknown == Unknown::Skip {
        origin.warn(&std::mem::take(&mut problems));
    }
    let steps = plan(live, &wanted);
    problems.extend(scratch::rehearse(live, &wanted)?);
    problems.extend(missing_devices(&wanted, &steps));
    problems.extend(missing_addresses(live, &wanted));
    origin.refuse(&problems)?;
    let keys = TlsKeys::load()?;
    if options.dry_run {
        return show(&steps);
    }
    keys.install(&wanted)?;
    transaction.commit(&wanted, &origin, || Ok(()))
}

fn show(steps: &[Step]) -> Result<()> {
    steps
        .iter()
        .try_for_each(|step| Ok(print(&format!("{step}\n"))?))
}

/// Returns what is wrong with the devices that `steps` would open.
fn missing_devices(wanted: &Node, steps: &[Step]) -> Vec<Problem> {
    let enabled: std::collections::HashSet<_> = (steps.iter())
        .filter(|step| step.action == Action::Set("1".into()))
        .filter_map(|step| step.path.strip_suffix("/enable"))
        .collect();
    let mut problems = Vec::new();
    for (subsystem_id, subsystem) in wanted.all(Kind::Subsystem) {
        for (id, namespace) in subsystem.all(Kind::Namespace) {
            let path = id.under(&subsystem_id.under(""));
            if !enabled.contains(path.as_str()) {
                continue;
            }
            let device = namespace.get("device_path");
            let cause = match fs::metadata(device).map(|metadata| metadata.file_type()) {
                Ok(kind) if kind.is_file() || kind.is_block_device() => continue,
                Ok(_) => format!("{device} is neither a block device nor a regular file"),
                Err(error) => format!("{device}: {error}"),
            };
            problems.push(Problem::new(&join(&path, "device_path"), cause));
        }
    }
    problems
}

/// Returns the TCP ports that would start on an address which this machine does not have.
fn missing_addresses(live: &Node, wanted: &Node) -> Vec<Problem> {
    let starting = port::listening_on_tcp(wanted).filter(|(id, node)| {
        let old = live.children.get(id);
        !old.is_some_and(|old| port::is_listening(old) && old.attributes == node.attributes)
    });
    let missing = starting.filter_map(|(id, node)| {
        let address = port::ip_address(node)?;
        let error = UdpSocket::bind((address, 0)).err()?;
        let cause = format!("{address} is not an address of this machine");
        let problem = Problem::new(&join(&id.under(""), "addr_traddr"), cause);
        (error.kind() == io::ErrorKind::AddrNotAvailable).then_some(problem)
    });
    missing.collect()
}
