// SPDX-License-Identifier: GPL-2.0

//! The block device or file that is to be exported.

use anyhow::{bail, Context, Result};
use rustix::fs::{major, minor, OFlags};
use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

/// What a path leads to.
#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Block(u64),
    File(u64, u64),
}

impl Storage {
    fn at(path: impl AsRef<Path>) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        match metadata.file_type() {
            kind if kind.is_block_device() => Ok(Self::Block(metadata.rdev())),
            kind if kind.is_file() => Ok(Self::File(metadata.dev(), metadata.ino())),
            _ => Err(io::Error::other("not a block device or a regular file")),
        }
    }

    fn is_at(self, path: impl AsRef<Path>) -> bool {
        Self::at(path).is_ok_and(|other| other == self)
    }
}

/// Tells whether two paths name the same storage, or did so while it was there.
pub fn same(one: &str, other: &str) -> bool {
    std::path::absolute(other).is_ok_and(|other| other == Path::new(one))
        || Storage::at(one).is_ok_and(|storage| storage.is_at(other))
}

pub struct Device {
    /// A path that leads to the same storage after a reboot, if there is one.
    pub path: String,
}

impl Device {
    pub fn find(given: &Path) -> Result<Self> {
        let context = || format!("cannot export {}", given.display());
        let absolute = std::path::absolute(given)?;
        let path = match Storage::at(given).with_context(context)? {
            Storage::File(..) if fs::metadata(given)?.len() < 4096 => {
                bail!("{}: it is smaller than 4096 bytes", context())
            }
            Storage::File(..) => fs::canonicalize(given)?,
            // The kernel gives out names such as sdb in the order in which it finds the disks.
            storage if !given.is_symlink() => lasting_name(storage).unwrap_or(absolute),
            Storage::Block(_) => absolute,
        };
        match path.to_str() {
            Some(path) if !path.contains(char::is_control) && path.trim() == path => Ok(Self {
                path: path.to_owned(),
            }),
            _ => bail!("{}: its name is not plain text", context()),
        }
    }

    /// A host and this machine would each write over the other's changes.
    pub fn refuse_if_in_use(&self) -> Result<()> {
        let storage = Storage::at(&self.path)?;
        let mut devices = vec![PathBuf::from(&self.path)];
        devices.extend(loop_devices_over(storage));
        let mut users = devices.iter().filter_map(|device| user_of(device));
        match users.next() {
            Some(user) => bail!("cannot export {}: {user}", self.path),
            None => Ok(()),
        }
    }
}

fn entries(directory: &str) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

fn lasting_name(storage: Storage) -> Option<PathBuf> {
    const BEST_FIRST: [&str; 5] = ["dm-uuid-", "md-uuid-", "wwn-", "nvme-eui.", "nvme-uuid."];
    let links = entries("/dev/disk/by-id").filter(|link| storage.is_at(link));
    let ranked = links.filter_map(|link| {
        let name = link.file_name()?.to_str()?;
        let rank = BEST_FIRST.iter().position(|start| name.starts_with(start));
        // This one comes from the contents, which hosts can change.
        (!name.starts_with("lvm-pv-uuid-")).then(|| (rank.unwrap_or(usize::MAX), link.clone()))
    });
    ranked.min().map(|(_, link)| link)
}

fn loop_devices_over(storage: Storage) -> impl Iterator<Item = PathBuf> {
    entries("/sys/block").filter_map(move |device| {
        let backing = fs::read_to_string(device.join("loop/backing_file")).ok()?;
        let node = Path::new("/dev").join(device.file_name()?);
        storage.is_at(backing.trim_end()).then_some(node)
    })
}

fn user_of(device: &Path) -> Option<String> {
    let storage = Storage::at(device).ok()?;
    let swaps = fs::read_to_string("/proc/swaps").unwrap_or_default();
    let mut swaps = swaps.lines().filter_map(|line| line.split(' ').next());
    if swaps.any(|path| storage.is_at(path.replace(r"\040", " "))) {
        return Some("it is in use as swap space".into());
    }
    let Storage::Block(number) = storage else {
        return None;
    };
    // This sees every claim on the device and its partitions, in every mount namespace.
    let mut options = File::options();
    options.read(true).custom_flags(OFlags::EXCL.bits() as i32);
    if options.open(device).err()?.kind() != io::ErrorKind::ResourceBusy {
        return None;
    }
    Some(mount_of(number).unwrap_or_else(|| {
        let device = device.display();
        format!("{device} is mounted or in use, such as by LVM, RAID or device mapper")
    }))
}

/// Describes a mount of the block device `number`, or of a partition of it.
fn mount_of(number: u64) -> Option<String> {
    let in_sysfs = |number: &str| fs::canonicalize(format!("/sys/dev/block/{number}")).ok();
    let device = in_sysfs(&format!("{}:{}", major(number), minor(number)))?;
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    String::from_utf8_lossy(&mounts).lines().find_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        let mounted = in_sysfs(fields.get(2)?).filter(|path| path.starts_with(&device))?;
        let name = mounted.file_name()?.to_string_lossy();
        Some(format!("{name} is mounted on {}", fields.get(4)?))
    })
}
