// SPDX-License-Identifier: GPL-2.0

//! What else on this machine writes to some storage. It and a host would ruin each other's data.

use super::{drive, entries, parse_number, Storage};
use rustix::fs::OFlags;
use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

pub enum Use {
    /// This machine may write to it at any time.
    Active(String),
    /// Device mapper has it, but nothing uses the result. LVM does that to a host's volumes.
    Idle(String),
}

/// The uses of storage at one moment.
pub struct Machine {
    /// Why each is in use.
    mounted: BTreeMap<Storage, String>,
    /// Each loop device and NVMe disk, and the file or drive that is behind it.
    backed: Vec<(Storage, Storage)>,
    /// What the target itself has claimed.
    claimed: BTreeSet<Storage>,
}

fn number_in(sysfs: &Path) -> Option<u64> {
    parse_number(&fs::read_to_string(sysfs.join("dev")).ok()?)
}

fn device_in(sysfs: &Path) -> Option<Storage> {
    number_in(sysfs).map(Storage::Block)
}

/// Returns the devices that the directory `name` of a device lists.
fn listed(storage: Storage, name: &str) -> Vec<Storage> {
    let all = storage.sysfs().into_iter();
    let all = all.flat_map(|sysfs| entries(sysfs.join(name)));
    let wanted = all.filter(|entry| !name.is_empty() || entry.join("partition").exists());
    wanted.filter_map(|entry| device_in(&entry)).collect()
}

fn whole_disk(partition: Storage) -> Option<Storage> {
    let sysfs = partition.sysfs().filter(|at| at.join("partition").exists());
    device_in(sysfs?.parent()?)
}

fn kernel_name(storage: Storage) -> String {
    let sysfs = storage.sysfs().unwrap_or_default();
    let name = sysfs.file_name().unwrap_or_default();
    name.to_string_lossy().replace('!', "/")
}

fn mounts_and_swaps() -> BTreeMap<Storage, String> {
    let read = |path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let (mounts, swaps) = (read("/proc/self/mountinfo"), read("/proc/swaps"));
    let mounts = mounts.lines().rev().filter_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        let device = Storage::Block(parse_number(fields.get(2)?)?);
        Some((device, format!("is mounted on {}", fields.get(4)?)))
    });
    let swaps = swaps.lines().skip(1).filter_map(|line| {
        let storage = Storage::at(line.split(' ').next()?.replace(r"\040", " ")).ok()?;
        Some((storage, "is in use as swap space".to_owned()))
    });
    mounts.chain(swaps).collect()
}

/// This sees every claim on the device, its partitions and its disk, in every mount namespace.
fn is_claimed(device: Storage) -> bool {
    let node = PathBuf::from("/dev").join(kernel_name(device));
    let mut options = File::options();
    let flags = OFlags::EXCL | OFlags::NONBLOCK;
    options.read(true).custom_flags(flags.bits() as i32);
    let is_busy = |error: io::Error| error.kind() == io::ErrorKind::ResourceBusy;
    device.is_at(&node) && options.open(node).is_err_and(is_busy)
}

/// Returns `start` and all that can be reached from it.
fn reach(start: Storage, next: impl Fn(Storage) -> Vec<Storage>) -> BTreeSet<Storage> {
    let (mut found, mut open) = (BTreeSet::new(), vec![start]);
    while let Some(storage) = open.pop() {
        if found.insert(storage) {
            open.extend(next(storage));
        }
    }
    found
}

impl Machine {
    pub fn survey(claimed: BTreeSet<Storage>) -> Self {
        let loops = entries("/sys/block").filter_map(|device| {
            let backing = fs::read_to_string(device.join("loop/backing_file")).ok()?;
            Some((device_in(&device)?, Storage::at(backing.trim_end()).ok()?))
        });
        let disks = drive::disks().filter_map(|(disk, controller)| {
            Some((device_in(&disk)?, Storage::Drive(number_in(&controller)?)))
        });
        Self {
            mounted: mounts_and_swaps(),
            backed: loops.chain(disks).collect(),
            claimed,
        }
    }

    /// Returns `storage`, its partitions, and all that is stacked on them.
    fn above(&self, storage: Storage) -> BTreeSet<Storage> {
        reach(storage, |lower| {
            let backed = self.backed.iter().filter(|(_, behind)| *behind == lower);
            let backed = backed.map(|(device, _)| *device).collect();
            [listed(lower, ""), listed(lower, "holders"), backed].concat()
        })
    }

    fn below(&self, storage: Storage) -> BTreeSet<Storage> {
        reach(storage, |upper| {
            let backed = self.backed.iter().filter(|(device, _)| *device == upper);
            let behind = backed.map(|(_, behind)| *behind).chain(whole_disk(upper));
            behind.chain(listed(upper, "slaves")).collect()
        })
    }

    /// Returns the other storage that holds some of the same blocks.
    pub fn overlapping(&self, storage: Storage) -> impl Iterator<Item = Storage> {
        let related = self.above(storage).into_iter().chain(self.below(storage));
        related.filter(move |other| *other != storage)
    }

    pub fn use_of(&self, storage: Storage) -> Option<Use> {
        let stack = self.above(storage);
        if let Some((user, how)) = stack.iter().find_map(|s| self.mounted.get_key_value(s)) {
            return Some(Use::Active(match user {
                Storage::Block(_) => format!("{} {how}", kernel_name(*user)),
                Storage::File(..) | Storage::Drive(_) => format!("it {how}"),
            }));
        }
        let mut idle = None;
        for device in stack.into_iter().filter(|device| is_claimed(*device)) {
            let name = kernel_name(device);
            let mut family = [listed(device, ""), vec![device]].concat();
            family.extend(whole_disk(device));
            let holders = family.iter().flat_map(|each| listed(*each, "holders"));
            let holders: Vec<_> = holders.map(kernel_name).collect();
            let cause = format!("{name} is in use by {}", holders.join(", "));
            if holders.iter().any(|holder| !holder.starts_with("dm-")) {
                return Some(Use::Active(cause));
            } else if !holders.is_empty() {
                idle.get_or_insert(Use::Idle(cause + ", of LVM or device mapper"));
            } else if !family.iter().any(|each| self.claimed.contains(each)) {
                return Some(Use::Active(format!("{name} is mounted or in use")));
            }
        }
        idle
    }
}
