// SPDX-License-Identifier: GPL-2.0

//! The lines in which the target explains a refusal.

use rustix::fs::OFlags;
use std::{
    fs::File,
    io::{Read, Seek, SeekFrom},
    os::unix::fs::OpenOptionsExt,
};

/// Stays empty where the log cannot be read.
pub struct KernelLog(Option<File>);

impl KernelLog {
    pub fn from_now() -> Self {
        let mut options = File::options();
        options
            .read(true)
            .custom_flags(OFlags::NONBLOCK.bits() as i32);
        let file = options.open("/dev/kmsg").ok();
        Self(file.and_then(|mut file| file.seek(SeekFrom::End(0)).ok().and(Some(file))))
    }

    /// Returns the last warning or error of the target.
    pub fn last_of_target(self) -> Option<String> {
        const WARNING: u32 = 4;
        let mut file = self.0?;
        let mut record = [0; 8192];
        let mut last = None;
        // A read gives one record: "PRIORITY,...;TEXT", a newline, and details.
        while let Ok(length @ 1..) = file.read(&mut record) {
            let record = String::from_utf8_lossy(&record[..length]);
            let (prefix, text) = record.lines().next()?.split_once(';')?;
            let priority: u32 = prefix.split(',').next()?.parse().ok()?;
            if priority <= WARNING && ["rnvmet", "nvmet"].iter().any(|n| text.starts_with(n)) {
                last = Some(text.to_owned());
            }
        }
        last
    }
}
