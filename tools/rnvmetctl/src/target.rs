// SPDX-License-Identifier: GPL-2.0

//! The running target, rnvmet or nvmet, through configfs.

mod kernel_log;
pub mod scratch;
mod transaction;

pub use transaction::Transaction;

use crate::{
    model::{Id, Kind, Naming, Node},
    plan::{Action, Step},
    problem::Problem,
};
use anyhow::{bail, Context, Result};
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
            let modprobe = modprobe.context("no target is loaded, and modprobe cannot be run")?;
            complaints += &String::from_utf8_lossy(&modprobe.stderr);
        }
    }
    require().context(complaints + "cannot load a target")
}

fn require() -> Result<()> {
    if !is_loaded() {
        bail!("there is no {ROOT}; load rnvmet or nvmet, and mount configfs");
    }
    Ok(())
}

pub fn read() -> Result<Node> {
    require()?;
    read_node(Kind::Root, Path::new(ROOT), None)
}

/// Leaves out the hosts, whose secrets only root may read.
pub fn read_public() -> Result<Node> {
    require()?;
    read_node(Kind::Root, Path::new(ROOT), Some(Kind::Host))
}

pub fn absolute(path: &str) -> PathBuf {
    Path::new(ROOT).join(path)
}

/// Others may remove an object while it is read.
fn unless_gone<T>(result: io::Result<T>, path: &Path) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => (result.map(Some)).with_context(|| format!("cannot read {}", path.display())),
    }
}

fn list(directory: &Path) -> Result<Vec<String>> {
    let names = fs::read_dir(directory).and_then(|entries| {
        let not_text = |_| io::Error::other("a name in it is not UTF-8");
        entries
            .map(|entry| entry?.file_name().into_string().map_err(not_text))
            .collect()
    });
    Ok(unless_gone(names, directory)?.unwrap_or_default())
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

fn read_node(kind: Kind, directory: &Path, omitted: Option<Kind>) -> Result<Node> {
    let shape = kind.shape();
    let mut node = Node::default();
    for name in list(directory)? {
        let path = directory.join(&name);
        let child = shape.children.iter().find(|kind| kind.shape().list == name);
        if let Some(&child) = child.filter(|&&child| Some(child) != omitted) {
            let names = match child.shape().naming {
                Naming::Single => vec![String::new()],
                _ => list(&path)?,
            };
            for name in names {
                let read = read_node(child, &path.join(&name), omitted)?;
                node.children.insert(Id::new(child, name), read);
            }
        } else if shape.links.is_some_and(|(links, _)| links == name) {
            for link in list(&path)? {
                let target = linked_name(&path.join(link));
                node.links.extend(unless_gone(target, &path)?);
            }
        } else if shape.split(&name).is_some() || shape.bare.contains(&name.as_str()) {
            let value = unless_gone(read_attribute(&path), &path)?;
            node.attributes.extend(value.map(|value| (name, value)));
        }
    }
    Ok(node)
}

/// Takes a step. A failure has the reason that the target logged, since an errno says little.
fn perform(step: &Step) -> Result<(), Problem> {
    let path = absolute(&step.path);
    let log = KernelLog::from_now();
    let result = match &step.action {
        Action::Create => fs::create_dir(&path),
        Action::Remove => fs::remove_dir(&path),
        Action::Set(value) => write_attribute(&path, step.name(), value),
        Action::Link(target) => symlink(absolute(target), &path),
        Action::Unlink => unlink(&path, step.name()),
    };
    result.map_err(|error| {
        let attempt = match &step.action {
            Action::Create => "cannot create it".into(),
            Action::Remove => "cannot remove it".into(),
            Action::Set(_) if !path.exists() => {
                let cause = format!("this {} has no such attribute", name());
                return Problem::new(&step.path, cause);
            }
            Action::Set(value) => format!("cannot set it to {}", Action::shown(step.name(), value)),
            Action::Link(_) => "cannot link it".into(),
            Action::Unlink => "cannot unlink it".into(),
        };
        let logged = log.last_of_target();
        let logged = logged.map_or(String::new(), |line| format!("; the kernel says: {line}"));
        Problem::new(&step.path, format!("{attempt}: {error}{logged}"))
    })
}

fn write_attribute(path: &Path, name: &str, value: &str) -> io::Result<()> {
    // Some attributes refuse their own value, and writing others has side effects.
    if read_attribute(path)? == value {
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
    for entry in fs::read_dir(path.parent().unwrap_or(path))? {
        let link = entry?.path();
        if linked_name(&link)? == target {
            return fs::remove_file(link);
        }
    }
    Ok(())
}
