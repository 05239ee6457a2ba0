// SPDX-License-Identifier: GPL-2.0

//! What holds the data of a namespace. A backend knows no opcode and no transport.

mod block;
mod file;

use crate::model::backend::{Open, Options};
use kernel::prelude::*;
use kernel_ext::io::Access;

/// The first that takes a path gets it.
pub(crate) const BACKENDS: &[Open] = &[block::open, file::open];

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
