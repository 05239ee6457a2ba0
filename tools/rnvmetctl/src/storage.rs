// SPDX-License-Identifier: GPL-2.0

//! Files that are replaced whole, and the lock that their writers take.

use anyhow::{Context, Result};
use rustix::fs::{flock, FlockOperation};
use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::Path,
};

pub const PRIVATE: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;

const LOCK: &str = "/run/rnvmetctl.lock";

/// The right to change the target and this program's files. It ends with the process at the latest.
pub struct Lock(#[allow(dead_code)] File);

impl Lock {
    pub fn take() -> Result<Self> {
        let file = File::options()
            .append(true)
            .create(true)
            .mode(PRIVATE)
            .open(LOCK)
            .with_context(|| format!("this needs root: cannot open {LOCK}"))?;
        flock(&file, FlockOperation::LockExclusive).context("cannot take the lock")?;
        Ok(Self(file))
    }
}

/// After a failure or a crash, `path` has either its old or its new contents.
pub fn replace(path: &Path, contents: &str, mode: u32) -> Result<()> {
    try_replace(path, contents, mode).with_context(|| format!("cannot write {}", path.display()))
}

fn try_replace(path: &Path, contents: &str, mode: u32) -> io::Result<()> {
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
        .and_then(|()| file.write_all(contents.as_bytes()))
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
