// SPDX-License-Identifier: GPL-2.0

//! The checks of the kernel, the module and the unit.

use super::Findings;
use crate::{file::DEFAULT_PATH, target};
use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

const OLDEST_KERNEL: [u32; 2] = [7, 2];

/// Returns the numbers in a kernel's release, by which releases sort.
fn version(release: &str) -> Vec<u32> {
    let parts = release.split(|c: char| !c.is_ascii_digit());
    parts.filter_map(|part| part.parse().ok()).collect()
}

fn succeeds(program: &str, arguments: &[&str]) -> bool {
    let mut command = Command::new(program);
    command
        .args(arguments)
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    command.status().is_ok_and(|status| status.success())
}

pub(super) fn check(findings: &mut Findings) {
    let running = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    check_modules(findings, running.trim());
    match (target::is_loaded(), target::name()) {
        (false, _) => findings.problem(
            "module",
            "no target is loaded, or configfs is not mounted",
            "run \"modprobe rnvmet\"; under Secure Boot, enrol the module's key first",
        ),
        (true, "nvmet") => findings.warning(
            "module",
            "nvmet is loaded, so limits, masks, draining and the checks of disks are missing",
            "save, clear, unload nvmet and restore, to change over to rnvmet",
        ),
        (true, _) => {}
    }
    let has_systemd = Path::new("/run/systemd/system").exists();
    if has_systemd
        && Path::new(DEFAULT_PATH).exists()
        && !succeeds("systemctl", &["is-enabled", "rnvmet.service"])
    {
        findings.problem(
            "unit",
            "the exports will not come back at boot",
            "run \"systemctl enable rnvmet\"",
        );
    }
}

/// The next boot is likely to take the newest kernel.
fn check_modules(findings: &mut Findings, running: &str) {
    let entries = fs::read_dir("/lib/modules").into_iter().flatten().flatten();
    let installed = entries.filter(|entry| entry.path().join("kernel").is_dir());
    let names = installed.filter_map(|entry| entry.file_name().into_string().ok());
    let newer = names.filter(|name| version(name) > version(running));
    let newest = newer.max_by_key(|name| version(name));
    for release in [running].into_iter().chain(newest.as_deref()) {
        if version(release).as_slice() < OLDEST_KERNEL.as_slice() {
            let message = format!("Linux {release} is too old for rnvmet");
            findings.warning("kernel", message, "install and boot Linux 7.2 or later");
        } else if !succeeds("/sbin/modinfo", &["-k", release, "rnvmet"]) {
            findings.problem(
                "kernel",
                format!("rnvmet is not installed for Linux {release}, and will not load at boot"),
                format!(
                    "install its headers and source, and run \"dkms autoinstall -k {release}\""
                ),
            );
        }
    }
}
