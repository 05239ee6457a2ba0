// SPDX-License-Identifier: GPL-2.0

//! The checks of the configuration, its disks and its keys.

use super::{Findings, Snapshot};
use crate::{
    advice,
    device::{self, usage::Use, Storage},
    file::DEFAULT_PATH,
    history,
    keys::{keyring, TlsKeys},
    model::{port, Kind, Node, Place},
    output::shell_word,
    prerequisites, saved,
    target::backend::Backend,
};
use std::{collections::BTreeSet, path::Path};

pub(super) fn check(findings: &mut Findings, snapshot: &Snapshot) {
    check_saved(findings, snapshot);
    check_disks(findings, snapshot);
    check_cluster(findings, snapshot);
    check_access(findings, &snapshot.config);
    check_tls(findings, &snapshot.config);
    for problem in advice::review(&snapshot.config) {
        findings.warning(
            "settings",
            problem.to_string(),
            "correct it, unless it is meant",
        );
    }
}

fn check_saved(findings: &mut Findings, snapshot: &Snapshot) {
    for omission in &snapshot.left_out.0 {
        let advice = match omission.awaited {
            true => "bring it back, and rnvmet.service starts it; or unexport it",
            false => "mend that, and run \"systemctl reload rnvmet\"",
        };
        findings.problem(
            "left_out",
            format!("{}: {}", omission.object, omission.cause),
            advice,
        );
    }
    let saved = saved::load().unwrap_or_else(|error| {
        let advice = format!(
            "mend it, or take an earlier version from {}",
            history::DIRECTORY
        );
        format!("{error:#}")
            .lines()
            .for_each(|line| findings.problem("saved_file", line, &advice));
        Node::default()
    });
    let known: BTreeSet<_> = snapshot
        .left_out
        .0
        .iter()
        .map(|each| &each.object)
        .collect();
    for (place, node) in saved.volumes().filter(|(_, node)| node.is_on("enable")) {
        let is_reported = known.contains(&place.path()) || snapshot.replaced.contains(&place);
        if let Some(obstacle) =
            prerequisites::missing_storage(&place, node).filter(|_| !is_reported)
        {
            let message = format!("{place} will not start at boot: {}", obstacle.problem.cause);
            findings.problem(
                "absent_disk",
                message,
                "bring the disk back, or unexport it",
            );
        }
    }
    if let Some(steps) = snapshot.differences().filter(|steps| !steps.is_empty()) {
        let (count, first) = (steps.len(), &steps[0]);
        findings.warning(
            "differences",
            format!("the target differs from {DEFAULT_PATH} in {count} places; a restore would {first}"),
            "see \"rnvmetctl status\"; \"save\" keeps the target's side, and \"restore\" the file's",
        );
    }
}

fn check_cluster(findings: &mut Findings, snapshot: &Snapshot) {
    for (place, own) in &snapshot.clustered {
        if !own.is_serving() {
            let advice = "see \"dlm_tool status\", and the same namespace on the other servers";
            findings.problem("cluster", own.describe(place), advice);
        } else if own.members.len() < 2 {
            let message = format!("no other server of the cluster exports {place}");
            findings.warning("cluster", message, "start one, or export it there");
        }
    }
}

fn check_disks(findings: &mut Findings, snapshot: &Snapshot) {
    let machine = prerequisites::survey(&snapshot.config, &snapshot.backends);
    let enabled = snapshot
        .config
        .volumes()
        .filter(|(_, node)| node.is_on("enable"));
    let opened = enabled.filter_map(|(place, node)| {
        let open = snapshot.backends.get(&place).map(|open| open.storage);
        Some((
            open.or_else(|| Storage::at(node.get("device_path")).ok())?,
            place,
            node,
        ))
    });
    let opened = Vec::from_iter(opened);
    for (storage, place, node) in &opened {
        let path = node.get("device_path");
        if snapshot.replaced.contains(place) {
            findings.problem(
                "replaced_disk",
                format!("{place} serves a disk that {path} no longer leads to; a reboot would change that"),
                format!("give the disk its name back, or unexport {}", place.arguments()),
            );
        } else if let Some(open) = snapshot.backends.get(place) {
            check_size(findings, place, path, open);
        }
        match machine.use_of(*storage) {
            Some(Use::Active(cause)) if !node.is_on("device_read_only") => {
                findings.problem(
                    "disk_in_use",
                    format!("{path} is exported, and {cause}"),
                    "end one of the two uses now",
                );
            }
            Some(Use::Active(cause) | Use::Idle(cause)) => {
                let advice = "keep this machine off it, for LVM with global_filter in lvm.conf";
                findings.warning(
                    "disk_in_use",
                    format!("{path} is exported, and {cause}"),
                    advice,
                );
            }
            None => {}
        }
        let overlapping = BTreeSet::from_iter(machine.overlapping(*storage));
        let mut others = opened
            .iter()
            .filter(|(other, at, _)| at > place && overlapping.contains(other));
        if let Some((_, other, _)) = others.next() {
            findings.problem(
                "disk_in_use",
                format!("{place} shares blocks with {other}"),
                "unexport one of them",
            );
        }
        let is_kernel_name = storage.is_device() && !Path::new(path).is_symlink();
        if let Some(name) = is_kernel_name
            .then(|| device::lasting_name(*storage))
            .flatten()
        {
            let message = format!("{path} may be another disk after a reboot");
            let advice = format!("write {} in its place in {DEFAULT_PATH}", name.display());
            findings.warning("unstable_name", message, advice);
        }
    }
}

fn check_size(findings: &mut Findings, place: &Place, path: &str, open: &Backend) {
    if open.closing {
        let message = format!("{place} is being removed, and {path} does not answer");
        findings.problem(
            "stuck_disk",
            message,
            "revive the disk or fail its I/O, and unexport again",
        );
    } else if open.present_size == 0 {
        findings.problem(
            "size",
            format!("{place} is served from {path}, whose size is 0"),
            "bring the disk back",
        );
    } else if open.present_size < open.size {
        findings.problem(
            "size",
            format!("{path} has shrunk under its hosts"),
            "grow it again",
        );
    } else if open.present_size > open.size {
        let advice = format!("run \"rnvmetctl resize {}\"", shell_word(path));
        findings.warning(
            "size",
            format!("{path} has grown, and its hosts do not know"),
            advice,
        );
    }
}

fn check_access(findings: &mut Findings, config: &Node) {
    for (id, node) in config.all(Kind::Subsystem) {
        let (nqn, mut ports) = (&id.name, config.linking(Kind::Port, &id.name).peekable());
        if ports.peek().is_none() {
            let advice = "export its device again with --address";
            findings.warning("no_path", format!("no port offers {nqn}"), advice);
        } else if node.is_on("attr_allow_any_host") && !ports.all(|(_, p)| port::requires_tls(p)) {
            let message = format!("{nqn} is open to every host that can reach this server");
            findings.warning(
                "open_to_all",
                message,
                "unexport it, and export it with --host and --auth",
            );
        }
    }
    for (_, node) in config
        .all(Kind::Port)
        .filter(|(_, node)| port::is_listening(node))
    {
        if let Some(cause) = prerequisites::missing_address(node) {
            findings.problem(
                "absent_address",
                cause,
                "bring it back, or unexport with --address",
            );
        }
        if node.is_on("param_drained") {
            let advice = format!(
                "run \"rnvmetctl resume {}\" after the maintenance",
                node.get("addr_traddr")
            );
            findings.warning(
                "drained",
                format!("{} is drained", port::describe(node)),
                advice,
            );
        }
    }
}

fn check_tls(findings: &mut Findings, config: &Node) {
    let mut ports = port::listening_on_tcp(config);
    if ports.any(|(_, node)| port::has_tls(node)) && !keyring::tlshd_runs() {
        let advice = "install ktls-utils, and run \"systemctl enable --now tlshd\"";
        findings.problem("tlshd", "a port has TLS, and tlshd is not running", advice);
    }
    let keys = TlsKeys::load().unwrap_or_else(|error| {
        let advice = format!("take an earlier version from {}", history::DIRECTORY);
        findings.problem("tls_keys", format!("{error:#}"), advice);
        TlsKeys::default()
    });
    match keys.lacking(config) {
        Ok(lacking) => lacking.iter().for_each(|key| {
            let message = format!(
                "the keyring lacks the key of {} for {}",
                key.host, key.subsystem
            );
            findings.problem("tls_keys", message, "run \"systemctl reload rnvmet\"");
        }),
        Err(error) => findings.problem("tls_keys", format!("{error:#}"), "install nvme-cli"),
    }
    let hosts = config
        .all(Kind::Host)
        .filter(|(_, host)| !host.get("dhchap_old_key").is_empty());
    let mut rotating = BTreeSet::from_iter(hosts.map(|(id, _)| &id.name));
    rotating.extend(keys.old().into_iter().map(|key| &key.host));
    for host in rotating {
        let advice = format!("once it has changed over, run \"rnvmetctl revoke {host}\"");
        findings.warning(
            "rotation",
            format!("an old secret or key of {host} is still valid"),
            advice,
        );
    }
}
