// SPDX-License-Identifier: GPL-2.0

//! The name that a disk has on every machine that reaches it.

use super::Storage;
use std::{fs, path::Path};

impl Storage {
    /// Identities come from it, so it must stay the same in every release.
    pub fn world_wide_name(self) -> Option<String> {
        name_at(&self.sysfs()?)
    }
}

fn name_at(sysfs: &Path) -> Option<String> {
    let read = |name| {
        let text = fs::read_to_string(sysfs.join(name)).ok()?;
        Some(text.trim().to_owned()).filter(|text| !text.is_empty())
    };
    if let Some(number) = read("partition") {
        return Some(format!("{}-part{number}", name_at(sysfs.parent()?)?));
    }
    let mapped = read("dm/uuid").map(|uuid| of_mapped(&uuid));
    mapped.or_else(|| {
        ["md/uuid", "wwid", "device/wwid", "serial"]
            .into_iter()
            .find_map(read)
    })
}

/// One server may reach a disk through dm-multipath, and another by a single path.
fn of_mapped(uuid: &str) -> String {
    let partition = uuid
        .strip_prefix("part")
        .and_then(|rest| rest.split_once('-'));
    if let Some((number, whole)) = partition {
        return format!("{}-part{number}", of_mapped(whole));
    }
    let Some(wwid) = uuid.strip_prefix("mpath-") else {
        return uuid.to_owned();
    };
    // For SCSI, it starts with the type of the designator.
    match wwid.split_at_checked(1) {
        Some(("2", id)) => format!("eui.{id}"),
        Some(("3", id)) => format!("naa.{id}"),
        _ => wwid.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::of_mapped;

    #[test]
    fn a_multipath_device_has_the_name_of_its_paths() {
        for (uuid, name) in [
            ("mpath-36001405abc", "naa.6001405abc"),
            ("mpath-2001405abc", "eui.001405abc"),
            ("mpath-eui.0025", "eui.0025"),
            ("part2-mpath-36001405abc", "naa.6001405abc-part2"),
            ("LVM-abc", "LVM-abc"),
        ] {
            assert_eq!(of_mapped(uuid), name);
        }
    }
}
