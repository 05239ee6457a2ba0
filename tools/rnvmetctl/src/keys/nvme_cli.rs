// SPDX-License-Identifier: GPL-2.0

//! nvme-cli makes and derives keys. None passes on its command line.

use crate::failure::{fail, Code};
use anyhow::{Context, Result};
use std::{
    io::Write,
    process::{Command, Stdio},
};

pub fn run(arguments: &[&str], input: &str) -> Result<String> {
    let mut child = Command::new("nvme")
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context(Code::Keys.with("keys need nvme-cli, whose nvme cannot be run"))?;
    let written = (child.stdin.take()).map(|mut stdin| stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output()?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        fail!(Keys, "nvme {} failed: {}", arguments[0], complaint.trim());
    }
    written.transpose()?;
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Returns the line of the output that starts with `prefix`.
pub fn generate(arguments: &[&str], prefix: &str) -> Result<String> {
    let output = run(arguments, "")?;
    let key = output.lines().find(|line| line.starts_with(prefix));
    let key = key.context(Code::Keys.with("nvme-cli printed no key"))?;
    Ok(key.to_owned())
}
