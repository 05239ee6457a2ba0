// SPDX-License-Identifier: GPL-2.0

//! What holds the data of a namespace. A backend knows no opcode and no transport.

mod block;
mod file;
#[cfg(CONFIG_RNVMET_PASSTHRU)]
mod passthru;

use crate::model::backend::{Backends, Options};
use kernel::prelude::*;
use kernel_ext::io::Access;

pub(crate) const BACKENDS: Backends = Backends {
    storage: &[block::open, file::open],
    #[cfg(CONFIG_RNVMET_PASSTHRU)]
    drive: Some(passthru::open),
    #[cfg(not(CONFIG_RNVMET_PASSTHRU))]
    drive: None,
};

/// Opens for writing too, unless that is not wanted or the storage does not allow it.
fn open_with_access<T>(
    options: Options,
    open: impl Fn(Access) -> Result<T>,
) -> Result<(T, Access)> {
    if !options.read_only {
        match open(Access::ReadWrite) {
            Err(EACCES | EPERM | EROFS) => {}
            opened => return opened.map(|storage| (storage, Access::ReadWrite)),
        }
    }
    open(Access::ReadOnly).map(|storage| (storage, Access::ReadOnly))
}
