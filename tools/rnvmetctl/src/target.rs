// SPDX-License-Identifier: GPL-2.0

//! The running target, rnvmet or nvmet, through configfs.

pub mod backend;
pub mod cluster;
pub mod controllers;
mod kernel_log;
mod read;
pub mod scratch;
mod transaction;
pub mod writer;

pub use read::{read, read_object, read_outline, read_part, read_ports, read_public};
pub use transaction::Transaction;

use crate::{
    failure::{fail, Code},
    output::warn,
    plan::{Action, Step},
    problem::Problem,
};
use anyhow::{Context, Result};
use kernel_log::KernelLog;
use rustix::io::Errno;
use std::{
    fs,
    io::{self, Write},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

const ROOT: &str = "/sys/kernel/config/nvmet";

pub fn name() -> &'static str {
    match Path::new("/sys/module/rnvmet").exists() {
        true => "rnvmet",
        false => "nvmet",
    }
}

pub fn is_loaded() -> bool {
    Path::new(ROOT).exists()
}

/// Loads rnvmet, or else nvmet, unless one of them is there.
pub fn load() -> Result<()> {
    let mut complaints = String::new();
    for module in ["rnvmet", "nvmet"] {
        if !is_loaded() {
            let modprobe = Command::new("/sbin/modprobe").arg(module).output();
            let modprobe = modprobe
                .context(Code::NoTarget.with("no target is loaded, and modprobe cannot be run"))?;
            complaints += &String::from_utf8_lossy(&modprobe.stderr);
        }
    }
    require().context(complaints + "cannot load a target")
}

fn require() -> Result<()> {
    if !is_loaded() {
        fail!(
            NoTarget,
            "there is no {ROOT}; load rnvmet or nvmet, and mount configfs"
        );
    }
    Ok(())
}

pub fn absolute(path: &str) -> PathBuf {
    Path::new(ROOT).join(path)
}

fn read_attribute(path: &Path) -> io::Result<String> {
    Ok(fs::read_to_string(path)?.trim().to_owned())
}

/// A link need not have the name of what it points to.
fn linked_name(link: &Path) -> io::Result<String> {
    let target = fs::read_link(link)?;
    let name = target.file_name().unwrap_or_default();
    Ok(name.to_string_lossy().into_owned())
}

pub fn perform(step: &Step) -> Result<(), Problem> {
    let path = absolute(&step.path);
    let log = KernelLog::from_now();
    let result = match &step.action {
        Action::Create => fs::create_dir(&path),
        Action::Remove => fs::remove_dir(&path),
        Action::Set(_) if step.name() == "param_list_all_ports" && !path.exists() => {
            warn(format!(
                "this {} tells a host only of the path that it asks at",
                name()
            ));
            Ok(())
        }
        Action::Set(_) if step.name() == "device_exclusive" && !path.exists() => {
            warn(format!(
                "this {} cannot keep a device from being mounted",
                name()
            ));
            Ok(())
        }
        Action::Set(value) => write_attribute(&path, value),
        Action::Link(target) => symlink(absolute(target), &path),
        Action::Unlink => unlink(&path, step.name()),
    };
    result.map_err(|error| explain(step, &error, log))
}

/// Adds the reason that the target logged, since an errno says little.
fn explain(step: &Step, error: &io::Error, log: KernelLog) -> Problem {
    let attempt = match &step.action {
        Action::Create => "cannot create it".into(),
        Action::Remove => "cannot remove it".into(),
        Action::Set(_) if !absolute(&step.path).exists() => {
            return Problem::new(&step.path, format!("this {} has no such attribute", name()));
        }
        Action::Set(value) => format!("cannot set it to {}", Action::shown(step.name(), value)),
        Action::Link(_) => "cannot link it".into(),
        Action::Unlink => "cannot unlink it".into(),
    };
    let logged = log.last_of_target();
    let logged = logged.map_or(String::new(), |line| format!("; the kernel says: {line}"));
    Problem::new(&step.path, format!("{attempt}: {error}{logged}"))
}

fn write_attribute(path: &Path, value: &str) -> io::Result<()> {
    let name = path
        .file_name()
        .and_then(|n| n.to_str())
        .unwrap_or_default();
    let is_trigger = matches!(name, "evict_host" | "unregister_host" | "revalidate_size");
    // Some attributes refuse their own value, and writing others has side effects.
    if !is_trigger && read_attribute(path)? == value {
        return Ok(());
    }
    // configfs would ignore a write of nothing.
    let text = match (name, value) {
        ("dhchap_key" | "dhchap_ctrl_key", "") => "\0",
        (_, "") => "\n",
        _ => value,
    };
    let mut file = fs::File::options().write(true).open(path)?;
    // Not `write_all`: what a second write brought would be a new value.
    match file.write(text.as_bytes())? == text.len() {
        true => Ok(()),
        false => Err(Errno::TOOBIG.into()),
    }
}

fn unlink(path: &Path, target: &str) -> io::Result<()> {
    if linked_name(path).is_ok_and(|name| name == target) {
        return fs::remove_file(path);
    }
    for entry in fs::read_dir(path.parent().unwrap_or(path))? {
        let link = entry?.path();
        if linked_name(&link)? == target {
            return fs::remove_file(link);
        }
    }
    Ok(())
}
