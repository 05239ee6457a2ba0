// SPDX-License-Identifier: GPL-2.0

//! The file in which reservations persist through power loss.
//!
//! It is only ever replaced whole, so a crash cannot damage it, and damage is never taken for the
//! mark of a crash.

use super::{slots, Table};
use crate::{
    model::subsystem::Subsystem,
    refusal::{refuse, Refusal, Verdict},
};
use kernel::{prelude::*, str::CString, sync::Arc};
use kernel_ext::{errno::EBADMSG, file::Directory, util};
use nvme_proto::reservation::file::{Codec, Fault, MAX_LEN};

pub(super) struct StateFile {
    directory: Directory,
    name: CString,
    temporary: CString,
    subsystem: Arc<Subsystem>,
    nsid: u32,
    /// What the file is known to hold on stable media.
    saved: Option<KVVec<u8>>,
}

impl StateFile {
    /// Reads the file at the absolute `path`, or makes it if there is none.
    pub(super) fn open(
        path: &CStr,
        subsystem: &Arc<Subsystem>,
        nsid: u32,
    ) -> Verdict<(Self, Table)> {
        let path = path.to_bytes();
        let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or(path);
        let parent = path.strip_suffix(name).unwrap_or_default();
        let directory = Directory::open(&join(parent, b"")?)
            .map_err(|error| Refusal::new(error, "cannot open the directory of"))?;
        let mut file = Self {
            directory,
            name: join(name, b"")?,
            temporary: join(name, b".new")?,
            subsystem: subsystem.clone(),
            nsid,
            saved: None,
        };
        let table = file.load()?;
        // This finds out now whether it can be written. It also settles a replacement that has not
        // reached the media, which could else be undone after hosts have seen it.
        file.save(&table)
            .map_err(|error| Refusal::new(error, "cannot write the reservation file"))?;
        Ok((file, table))
    }

    fn load(&self) -> Verdict<Table> {
        const DAMAGED: &str = "the reservation file is damaged:";
        let mut bytes = match self.directory.read(&self.name, MAX_LEN) {
            Ok(bytes) => bytes,
            Err(ENOENT) => return Ok(Table::default()),
            Err(EFBIG) => return refuse(EBADMSG, DAMAGED),
            Err(error) => return refuse(error, "cannot read as a regular file:"),
        };
        match self.codec().decode(&mut bytes) {
            Ok(table) => Ok(table.draft(slots)?),
            Err(Fault::Damaged) => refuse(EBADMSG, DAMAGED),
            Err(Fault::UnknownVersion) => {
                refuse(EINVAL, "the reservation file has an unknown version:")
            }
            Err(Fault::Foreign) => refuse(EINVAL, "the reservation file is another namespace's:"),
        }
    }

    /// Sleeps until what persists of `table` is on stable media.
    pub(super) fn save(&mut self, table: &Table) -> Result {
        let mut bytes = KVVec::new();
        self.codec()
            .encode(table, |piece| bytes.extend_from_slice(piece, GFP_KERNEL))?;
        if self.saved.as_deref() != Some(&*bytes) {
            self.saved = None;
            self.directory
                .replace(&self.name, &self.temporary, &bytes)?;
            self.saved = Some(bytes);
        }
        Ok(())
    }

    fn codec(&self) -> Codec<'_> {
        Codec {
            subnqn: &self.subsystem.nqn,
            nsid: self.nsid,
            crc32c: util::crc32c,
        }
    }
}

fn join(stem: &[u8], suffix: &[u8]) -> Result<CString> {
    let mut bytes = KVec::new();
    for part in [stem, suffix, b"\0"] {
        bytes.extend_from_slice(part, GFP_KERNEL)?;
    }
    let joined = CStr::from_bytes_with_nul(&bytes).map_err(|_| EINVAL)?;
    Ok(CString::try_from(joined)?)
}
