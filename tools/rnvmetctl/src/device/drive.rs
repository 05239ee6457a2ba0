// SPDX-License-Identifier: GPL-2.0

//! The NVMe controllers that passthru exports whole.

use super::{entries, Storage};
use rustix::fs::{major, minor};
use std::path::{Path, PathBuf};

/// Where our udev rule names each drive after its model and serial number.
pub const LINKS: &str = "/dev/rnvmet";

pub fn is_controller(number: u64) -> bool {
    let class = format!(
        "/sys/dev/char/{}:{}/subsystem",
        major(number),
        minor(number)
    );
    std::fs::read_link(class).is_ok_and(|class| class.ends_with("nvme"))
}

pub fn lasting_name(drive: Storage) -> Option<PathBuf> {
    entries(LINKS).filter(|link| drive.is_at(link)).min()
}

/// Returns the directory in sysfs of each of this machine's NVMe disks, and of its controller.
pub fn disks() -> impl Iterator<Item = (PathBuf, PathBuf)> {
    entries("/sys/class/nvme").flat_map(|controller| {
        entries(controller.clone()).filter_map(move |entry| {
            let disk = disk_name(entry.file_name()?.to_str()?)?;
            Some((Path::new("/sys/block").join(disk), controller.clone()))
        })
    })
}

/// A controller lists `nvme0n1`, or with multipath the hidden `nvme0c2n1` that stands for it.
fn disk_name(entry: &str) -> Option<String> {
    let (owner, namespace) = entry.strip_prefix("nvme")?.split_once('n')?;
    let subsystem = owner.split('c').next()?;
    Some(format!("nvme{subsystem}n{namespace}"))
}

#[cfg(test)]
mod tests {
    use super::disk_name;

    #[test]
    fn a_path_stands_for_the_disk_of_its_subsystem() {
        assert_eq!(disk_name("nvme3n12").as_deref(), Some("nvme3n12"));
        assert_eq!(disk_name("nvme0c2n1").as_deref(), Some("nvme0n1"));
        assert_eq!([disk_name("ng0n1"), disk_name("numa_node")], [None, None]);
    }
}
