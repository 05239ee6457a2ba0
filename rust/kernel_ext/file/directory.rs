// SPDX-License-Identifier: GPL-2.0

//! Small files that are read whole, and replaced whole or not at all.
//!
//! C header: [`include/linux/namei.h`](srctree/include/linux/namei.h)

use super::{whole, File};
use core::ptr::{self, NonNull};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::atomic::AtomicFlag,
    types::ScopeGuard,
};

/// An open directory. Whichever task uses it has the rights of the one that opened it.
///
/// Everything here sleeps. A name is one component, and is not followed if it is a symbolic link.
///
/// # Examples
///
/// ```
/// use kernel_ext::file::Directory;
///
/// let directory = Directory::open(c"/var/lib/example")?;
/// directory.replace(c"state", c"state.new", b"generation 2\n")?;
///
/// let state = directory.read(c"state", 4096)?;
/// assert_eq!(state.as_slice(), b"generation 2\n");
/// # Ok::<(), Error>(())
/// ```
pub struct Directory(File);

impl Directory {
    /// Opens `path`.
    pub fn open(path: &CStr) -> Result<Self> {
        let flags = bindings::O_RDONLY | bindings::O_DIRECTORY;
        // SAFETY: `path` is terminated, and the result is a new reference or an error.
        unsafe { adopt(bindings::filp_open(path.as_char_ptr(), flags as c_int, 0)) }.map(Self)
    }

    /// Returns what a regular file holds, or `EFBIG` if that is more than `limit` bytes.
    pub fn read(&self, name: &CStr, limit: usize) -> Result<KVVec<u8>> {
        self.as_opener(|| {
            let file = self.open_regular(name, bindings::O_RDONLY)?;
            let len = usize::try_from(file.size()).ok();
            let len = len.filter(|len| *len <= limit).ok_or(EFBIG)?;
            let mut bytes = KVVec::from_elem(0u8, len, GFP_KERNEL)?;
            let buffer = bytes.as_mut_ptr().cast();
            // SAFETY: The file is open, and the buffer has `len` writable bytes.
            let read = unsafe { bindings::kernel_read(file.as_ptr(), buffer, len, &mut 0) };
            whole(read, len, EIO).map(|()| bytes)
        })
    }

    /// Makes `name` a file of mode 0600 that holds `bytes`, by way of the file `temporary`.
    ///
    /// It is on stable media when this succeeds. After an error or a crash, `name` is either the
    /// old file or the whole of the new one.
    pub fn replace(&self, name: &CStr, temporary: &CStr, bytes: &[u8]) -> Result {
        self.as_opener(|| {
            let flags = bindings::O_WRONLY | bindings::O_CREAT | bindings::O_TRUNC;
            let file = self.open_regular(temporary, flags)?;
            let (buffer, len) = (bytes.as_ptr().cast(), bytes.len());
            // SAFETY: The file is open, and the pointer and the length are those of a slice.
            let written = unsafe { bindings::kernel_write(file.as_ptr(), buffer, len, &mut 0) };
            whole(written, len, ENOSPC)?;
            sync(&file)?;
            self.rename(temporary, name)?;
            sync(&self.0)
        })
    }

    fn as_opener<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The open file keeps its credentials alive for as long as they are in force.
        let own = unsafe { bindings::override_creds((*self.0.as_ptr()).f_cred) };
        let result = work();
        // SAFETY: This is the same task, and `own` is what was in force before.
        unsafe { bindings::revert_creds(own) };
        result
    }

    fn path(&self) -> &bindings::path {
        // SAFETY: The path of an open file is valid and never changes.
        unsafe { &(*self.0.as_ptr()).__bindgen_anon_1.f_path }
    }

    fn open_regular(&self, name: &CStr, flags: u32) -> Result<File> {
        // Without `O_NONBLOCK`, opening a FIFO would wait for its other end.
        let cautious = bindings::O_NOFOLLOW | bindings::O_NONBLOCK | bindings::O_NOCTTY;
        let (name, flags) = (name.as_char_ptr(), (flags | cautious) as c_int);
        // SAFETY: The path is valid, `name` is terminated, and the result is a new reference or an
        // error.
        let file = unsafe { adopt(bindings::file_open_root(self.path(), name, flags, 0o600)) }?;
        file.regular.then_some(file).ok_or(EINVAL)
    }

    fn rename(&self, from: &CStr, to: &CStr) -> Result {
        let (mut from, mut to) = (unhashed(from)?, unhashed(to)?);
        let path = self.path();
        // SAFETY: The open directory pins its mount.
        to_result(unsafe { bindings::mnt_want_write(path.mnt) })?;
        // SAFETY: It undoes the call above, once.
        let _writing = ScopeGuard::new(|| unsafe { bindings::mnt_drop_write(path.mnt) });
        let mut rename = bindings::renamedata {
            // SAFETY: The directory is open.
            mnt_idmap: unsafe { bindings::file_mnt_idmap(self.0.as_ptr()) },
            old_parent: path.dentry,
            old_dentry: ptr::null_mut(),
            new_parent: path.dentry,
            new_dentry: ptr::null_mut(),
            delegated_inode: ptr::null_mut(),
            flags: 0,
        };
        // SAFETY: The parents are pinned and the names outlive the calls. If the first succeeds, it
        // has filled in the dentries and taken the locks that the second needs and the third drops.
        unsafe {
            to_result(bindings::start_renaming(&mut rename, 0, &mut from, &mut to))?;
            let result = bindings::vfs_rename(&mut rename);
            bindings::end_renaming(&mut rename);
            to_result(result)
        }
    }
}

/// # Safety
///
/// `file` is an error pointer, or a reference to an open file that the caller gives up.
unsafe fn adopt(file: *mut bindings::file) -> Result<File> {
    let file = NonNull::new(from_err_ptr(file)?).ok_or(EINVAL)?;
    // SAFETY: An open file has an inode, whose type never changes.
    let mode = unsafe { (*bindings::file_inode(file.as_ptr())).i_mode };
    let regular = u32::from(mode) & bindings::S_IFMT == bindings::S_IFREG;
    // INVARIANT: The caller's reference is ours now.
    Ok(File {
        file,
        regular,
        errors_at_open: None,
        synchronous: [(); 2].map(|()| AtomicFlag::new(true)),
    })
}

fn sync(file: &File) -> Result {
    // SAFETY: The file is open.
    to_result(unsafe { bindings::vfs_fsync(file.as_ptr(), 0) })
}

/// The result points into `name`.
fn unhashed(name: &CStr) -> Result<bindings::qstr> {
    let len = u32::try_from(name.to_bytes().len())?;
    Ok(bindings::qstr {
        __bindgen_anon_1: bindings::qstr__bindgen_ty_1 {
            hash_len: u64::from(len) << 32,
        },
        name: name.as_char_ptr().cast(),
    })
}
