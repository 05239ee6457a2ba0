// SPDX-License-Identifier: GPL-2.0

//! Which storage a backend has open. Its path may lead elsewhere by now.

use super::Storage;
use crate::refusal::{Refusal, Verdict};
use kernel::fmt;
use kernel_ext::{block::Claim, io::StorageId};

pub(crate) struct Origin {
    id: StorageId,
    _claim: Option<Claim>,
}

impl Origin {
    /// With `exclusive`, it claims a block device. Nothing can claim a regular file.
    pub(crate) fn of(storage: Storage<'_>, exclusive: bool) -> Verdict<Self> {
        let id = match storage {
            Storage::Device(device) => device.id(),
            Storage::File(file) => file.id().map_err(|e| Refusal::new(e, "cannot examine"))?,
            #[cfg(CONFIG_RNVMET_PASSTHRU)]
            Storage::Drive(drive) => drive.id(),
        };
        let claim = match id {
            StorageId::Device(number) if exclusive => Some(Claim::take(number)),
            _ => None,
        };
        let in_use = |error| Refusal::new(error, "device_exclusive is set, and this machine uses");
        let _claim = claim.transpose().map_err(in_use)?;
        Ok(Self { id, _claim })
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

/// Lines of the file `backend`, which is ABI.
impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (StorageId::Device(number) | StorageId::File(number, _)) = self.id;
        write!(f, "device {}:{}", number.major(), number.minor())?;
        match self.id {
            StorageId::Device(_) => Ok(()),
            StorageId::File(_, inode) => write!(f, "\ninode {inode}"),
        }
    }
}
