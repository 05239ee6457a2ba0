// SPDX-License-Identifier: GPL-2.0

//! What each enabled volume has open, which rnvmet tells and nvmet does not.

use super::absolute;
use crate::{
    device::Storage,
    model::{join, Node, Place},
};
use std::{collections::BTreeMap, fs, io};

/// A drive has no sizes of its own, so they are 0.
#[derive(Clone, Copy)]
pub struct Backend {
    pub storage: Storage,
    /// In bytes, as hosts were told.
    pub size: u64,
    /// What the storage has now.
    pub present_size: u64,
    pub block_size: u64,
    pub read_only: bool,
    /// Whether it is being disabled, and waits for the disk.
    pub closing: bool,
    /// In bytes.
    pub zone_size: Option<u64>,
    /// That of the device's protection information, whether or not hosts are offered it.
    pub protection_type: Option<u64>,
}

pub type Backends = BTreeMap<Place, Backend>;

impl Backend {
    pub fn read(place: &Place) -> Option<Self> {
        let path = absolute(&join(&place.path(), "backend"));
        Self::parse(&fs::read_to_string(path).ok()?)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let lines: BTreeMap<_, _> = text.lines().filter_map(|l| l.split_once(' ')).collect();
        let number = |name| lines.get(name)?.parse::<u64>().ok();
        let device = crate::device::parse_number(lines.get("device")?)?;
        Some(Self {
            storage: match (number("inode"), number("size")) {
                (Some(inode), _) => Storage::File(device, inode),
                (None, Some(_)) => Storage::Block(device),
                (None, None) => Storage::Drive(device),
            },
            size: number("size").unwrap_or(0),
            present_size: number("present_size").unwrap_or(0),
            block_size: number("block_size").unwrap_or(0),
            read_only: number("read_only").is_some_and(|n| n != 0),
            zone_size: number("zone_size"),
            protection_type: number("protection_type"),
            closing: number("closing")? != 0,
        })
    }

    /// Tells whether `path`, by which it was opened, now leads to other storage or to none.
    pub fn has_left(&self, path: &str) -> bool {
        match Storage::at(path) {
            Ok(storage) => storage != self.storage,
            // Only root can look everywhere.
            Err(error) => error.kind() != io::ErrorKind::PermissionDenied,
        }
    }
}

pub fn read_all(live: &Node) -> Backends {
    let enabled = live.volumes().filter(|(_, node)| node.is_on("enable"));
    enabled
        .filter_map(|(place, _)| Backend::read(&place).map(|backend| (place, backend)))
        .collect()
}

/// Says that a namespace serves other data than its path leads to, and what to do about it.
pub fn describe_replacement(place: &Place, path: &str) -> String {
    let now = match Storage::at(path) {
        Ok(_) => "is another disk now",
        Err(_) => "is gone",
    };
    format!(
        "{path} {now}, and {place} still serves the one that was there; to switch, disconnect its \
         hosts, run \"rnvmetctl unexport {}\", and export the disk that you want",
        place.arguments()
    )
}
