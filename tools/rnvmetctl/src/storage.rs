// SPDX-License-Identifier: GPL-2.0

//! Files that are replaced whole.

use crate::failure::Code;
use anyhow::{Context, Result};
use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::Path,
};

pub const PRIVATE: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;

/// After a failure or a crash, `path` has either its old or its new contents.
pub fn replace(path: &Path, contents: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    try_replace(path, contents.as_ref(), mode)
        .with_context(|| Code::Storage.with(format!("cannot write {}", path.display())))
}

fn try_replace(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    // Such as /dev/stdout, which a rename would destroy.
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return fs::write(path, contents);
    }
    // A link stays, and the file behind it is replaced.
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let directory = path.parent().unwrap_or(&path);
    fs::create_dir_all(directory)?;
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let temporary = directory.join(format!(".{name}.new"));
    // Writers hold the lock, so this can only be what a crash has left.
    remove(&temporary)?;
    let mut options = File::options();
    let mut file = (options.write(true).create_new(true).mode(mode)).open(&temporary)?;
    file.set_permissions(Permissions::from_mode(mode))
        .and_then(|()| file.write_all(contents))
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&temporary, &path))
        .inspect_err(|_| drop(remove(&temporary)))?;
    File::open(directory)?.sync_all()
}

/// Removes a file, if there is one.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
