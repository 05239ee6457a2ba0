// SPDX-License-Identifier: GPL-2.0

//! The block devices, files and drives that are exported.

pub mod drive;
pub mod partition_table;
pub mod usage;
mod world_wide_name;

use crate::failure::{fail, Code};
use anyhow::{Context, Result};
use rustix::fs::{major, makedev, minor, statx, AtFlags, FileType, StatxFlags, CWD};
use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// What a path leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Storage {
    Block(u64),
    /// A file system and an inode.
    File(u64, u64),
    /// The character device of an NVMe controller.
    Drive(u64),
}

impl Storage {
    /// It spares a network file system the question, since that may never be answered.
    pub fn at(path: impl AsRef<Path>) -> io::Result<Self> {
        let wanted = StatxFlags::TYPE | StatxFlags::INO;
        let found = statx(CWD, path.as_ref(), AtFlags::STATX_DONT_SYNC, wanted)?;
        let device = makedev(found.stx_rdev_major, found.stx_rdev_minor);
        let file_system = makedev(found.stx_dev_major, found.stx_dev_minor);
        match FileType::from_raw_mode(found.stx_mode.into()) {
            FileType::BlockDevice => Ok(Self::Block(device)),
            FileType::RegularFile => Ok(Self::File(file_system, found.stx_ino)),
            FileType::CharacterDevice if drive::is_controller(device) => Ok(Self::Drive(device)),
            _ => Err(io::Error::other("not a block device or a regular file")),
        }
    }

    pub fn is_device(self) -> bool {
        matches!(self, Self::Block(_))
    }

    pub fn is_drive(self) -> bool {
        matches!(self, Self::Drive(_))
    }

    pub fn is_at(self, path: impl AsRef<Path>) -> bool {
        Self::at(path).is_ok_and(|other| other == self)
    }

    /// Returns the directory of a block device in sysfs.
    fn sysfs(self) -> Option<PathBuf> {
        let Self::Block(number) = self else {
            return None;
        };
        let (major, minor) = (major(number), minor(number));
        fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).ok()
    }

    /// Tells whether it is a block device with protection information that the target can check.
    pub fn is_protected(self) -> bool {
        let places = self.sysfs().into_iter().flat_map(|at| [at.join(".."), at]);
        let mut formats =
            places.filter_map(|at| fs::read_to_string(at.join("integrity/format")).ok());
        formats.any(|format| matches!(format.trim(), "T10-DIF-TYPE1-CRC" | "T10-DIF-TYPE3-CRC"))
    }

    /// Tells whether it is a block device with nothing behind it, such as a free loop device.
    pub fn is_empty_device(self) -> bool {
        let size = self.sysfs().map(|at| fs::read_to_string(at.join("size")));
        size.is_some_and(|size| size.is_ok_and(|size| size.trim() == "0"))
    }
}

/// Reads `MAJOR:MINOR`.
pub fn parse_number(text: &str) -> Option<u64> {
    let (major, minor) = text.trim().split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// A path that the user has given, to be compared with those of a configuration.
pub struct Name {
    absolute: Option<PathBuf>,
    pub storage: Option<Storage>,
}

impl Name {
    pub fn new(path: &str) -> Self {
        Self {
            absolute: std::path::absolute(path).ok(),
            storage: Storage::at(path).ok(),
        }
    }

    /// Tells whether `path` names the same storage, or did so while that was there.
    pub fn matches(&self, path: &str) -> bool {
        self.absolute.as_deref() == Some(Path::new(path))
            || self.storage.is_some_and(|storage| storage.is_at(path))
    }
}

pub struct Device {
    /// A path that leads to the same storage after a reboot, if there is one.
    pub path: String,
    pub storage: Storage,
}

impl Device {
    pub fn find(given: &Path) -> Result<Self> {
        let context = format!("cannot export {}", given.display());
        let absolute = std::path::absolute(given)?;
        let storage = Storage::at(given).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Code::NotFound.with(error),
            _ => Code::InvalidInput.with(error),
        });
        let storage = storage.with_context(|| context.clone())?;
        let path = match storage {
            Storage::File(..) if fs::metadata(given)?.len() < 4096 => {
                fail!(InvalidInput, "{context}: it is smaller than 4096 bytes")
            }
            Storage::File(..) => fs::canonicalize(given)?,
            _ if storage.is_empty_device() => fail!(InvalidInput, "{context}: its size is 0"),
            // The kernel gives out names such as sdb in the order in which it finds the disks.
            _ if !given.is_symlink() => lasting_name(storage).unwrap_or(absolute),
            Storage::Block(_) | Storage::Drive(_) => absolute,
        };
        match path.to_str() {
            Some(path) if !path.contains(char::is_control) && path.trim() == path => Ok(Self {
                path: path.to_owned(),
                storage,
            }),
            _ => fail!(InvalidInput, "{context}: its name is not plain text"),
        }
    }

    pub fn is_file(&self) -> bool {
        matches!(self.storage, Storage::File(..))
    }

    /// Tells whether a file's file system can do direct I/O in blocks of `size`, as far as it says.
    pub fn takes_direct_io(&self, size: u32) -> bool {
        let found = statx(CWD, &self.path, AtFlags::empty(), StatxFlags::DIOALIGN);
        !found.is_ok_and(|found| found.stx_dio_offset_align > size)
    }
}

/// Returns the block size that a target is likely to choose for the file at `path`.
pub fn usual_block_size(path: &str) -> u64 {
    fs::metadata(path).map_or(4096, |metadata| metadata.blksize().clamp(512, 4096))
}

pub fn entries(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

pub fn lasting_name(storage: Storage) -> Option<PathBuf> {
    const BEST_FIRST: [&str; 5] = ["dm-uuid-", "md-uuid-", "wwn-", "nvme-eui.", "nvme-uuid."];
    if storage.is_drive() {
        return drive::lasting_name(storage);
    }
    let links = entries("/dev/disk/by-id").filter(|link| storage.is_at(link));
    let ranked = links.filter_map(|link| {
        let name = link.file_name()?.to_str()?;
        let rank = BEST_FIRST.iter().position(|start| name.starts_with(start));
        // This one comes from the contents, which hosts can change.
        (!name.starts_with("lvm-pv-uuid-")).then(|| (rank.unwrap_or(usize::MAX), link.clone()))
    });
    ranked.min().map(|(_, link)| link)
}
