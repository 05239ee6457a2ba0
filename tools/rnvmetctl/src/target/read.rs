// SPDX-License-Identifier: GPL-2.0

//! From configfs to a configuration.

use super::{absolute, linked_name, read_attribute, require};
use crate::model::{Id, Kind, Naming, Node};
use anyhow::{Context, Result};
use std::{collections::BTreeSet, fs, io, path::Path};

/// How much of the objects of a kind is wanted.
enum Depth {
    Nothing,
    /// These entries of the directory.
    Only(&'static [&'static str]),
    All,
}

type Scope = fn(Kind) -> Depth;

pub fn read() -> Result<Node> {
    read_root(|_| Depth::All)
}

/// Leaves out the hosts, whose secrets only root may read.
pub fn read_public() -> Result<Node> {
    read_root(|kind| match kind {
        Kind::Host => Depth::Nothing,
        _ => Depth::All,
    })
}

pub fn read_ports() -> Result<Node> {
    read_root(|kind| match kind {
        Kind::Host | Kind::Subsystem => Depth::Nothing,
        _ => Depth::All,
    })
}

/// Has every object, but of hosts and subsystems only what bears on the others. That saves most of
/// the time when there are many.
pub fn read_outline() -> Result<Node> {
    read_root(|kind| match kind {
        Kind::Host => Depth::Only(&[]),
        Kind::Subsystem => Depth::Only(&["allowed_hosts", "namespaces", "passthru"]),
        Kind::Passthru => Depth::Only(&["enable", "device_path"]),
        Kind::Namespace => Depth::Only(&[
            "enable",
            "device_path",
            "device_uuid",
            "device_read_only",
            "device_exclusive",
        ]),
        _ => Depth::All,
    })
}

/// Returns the root with only those of `objects` that exist.
pub fn read_part(objects: &BTreeSet<Id>) -> Result<Node> {
    let mut root = read_root(|kind| match kind {
        Kind::Root => Depth::All,
        _ => Depth::Nothing,
    })?;
    for id in objects.iter().filter(|id| absolute(&id.under("")).exists()) {
        root.children.insert(id.clone(), read_object(id)?);
    }
    Ok(root)
}

/// Reads a host, a subsystem or a port.
pub fn read_object(id: &Id) -> Result<Node> {
    read_node(id.kind, &absolute(&id.under("")), |_| Depth::All)
}

fn read_root(scope: Scope) -> Result<Node> {
    require()?;
    read_node(Kind::Root, &absolute(""), scope)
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

fn read_node(kind: Kind, directory: &Path, scope: Scope) -> Result<Node> {
    let shape = kind.shape();
    let mut node = Node::default();
    let names = match scope(kind) {
        Depth::Only(names) => names.iter().map(ToString::to_string).collect(),
        _ => list(directory)?,
    };
    for name in names {
        let path = directory.join(&name);
        if let Some(child) = kind.child_in(&name) {
            let names = match (scope(child), child.shape().naming) {
                (Depth::Nothing, _) => Vec::new(),
                (_, Naming::Single) => vec![String::new()],
                _ => list(&path)?,
            };
            for name in names {
                let read = read_node(child, &path.join(&name), scope)?;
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
