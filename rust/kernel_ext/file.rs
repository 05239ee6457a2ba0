// SPDX-License-Identifier: GPL-2.0

//! Opening a file by its path, and asynchronous I/O on it.
//!
//! C header: [`include/linux/fs.h`](srctree/include/linux/fs.h)
//!
//! # Examples
//!
//! A synchronous copy of the first page to the second. For asynchronous I/O, [`submit`] is used as
//! [`block::submit`](crate::block::submit) is.
//!
//! ```
//! use kernel_ext::file::{Caching, File};
//! use kernel_ext::io::Access;
//! use kernel_ext::page::{PageBuffer, PagePool, PAGE_SIZE};
//!
//! let file = File::open(c"/srv/disk.img", Access::ReadWrite, Caching::Buffered)?;
//! let mut buffer = PageBuffer::default();
//! PagePool::new(1).fill(&mut buffer, PAGE_SIZE)?;
//!
//! file.read_exact(&mut buffer, 0)?;
//! file.write_all(&buffer, PAGE_SIZE as u64)?;
//! file.sync_data()?;
//! # Ok::<(), Error>(())
//! ```

mod directory;

pub use directory::Directory;

use crate::{
    errno::EOPNOTSUPP,
    io::{Access, DeviceNumber, Direction, Io, Payload, StorageId, Transfer, Wait},
    owned::{Node, Owned},
    page::PageBuffer,
};
use core::{mem::MaybeUninit, ops::Range, ptr::NonNull};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::atomic::{Atomic, AtomicFlag, Full, Relaxed},
};

/// How a file's data is accessed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    /// With `O_DIRECT`.
    Direct,
    /// Through the page cache.
    Buffered,
}

/// A way to make a range of a file read as zeroes, keeping the file's size.
#[derive(Clone, Copy)]
pub enum Zeroing {
    /// Deallocate it.
    PunchHole,
    /// Keep it allocated.
    ZeroRange,
}

/// An open regular file or block device.
///
/// # Invariants
///
/// We hold a reference to `file`.
pub struct File {
    file: NonNull<bindings::file>,
    regular: bool,
    /// The writeback errors of the page cache when it was opened, if its data goes through that.
    errors_at_open: Option<bindings::errseq_t>,
    /// Whether the last read and the last write were over when their submission returned.
    synchronous: [AtomicFlag; 2],
}

// SAFETY: The file is in no descriptor table, and its position is never used.
unsafe impl Send for File {}
// SAFETY: The VFS does its own locking.
unsafe impl Sync for File {}

impl File {
    /// Opens `path`. Other kinds of file give `EINVAL`.
    pub fn open(path: &CStr, access: Access, caching: Caching) -> Result<Self> {
        // Without `O_NONBLOCK`, opening a FIFO would wait for a writer.
        let mut flags = bindings::O_LARGEFILE
            | bindings::O_NOCTTY
            | match access {
                Access::ReadOnly => bindings::O_RDONLY | bindings::O_NONBLOCK,
                Access::ReadWrite => bindings::O_RDWR,
            };
        if caching == Caching::Direct {
            flags |= bindings::O_DIRECT;
        }
        // SAFETY: `path` is terminated.
        let file = unsafe { bindings::filp_open(path.as_char_ptr(), flags as c_int, 0) };
        let file = NonNull::new(from_err_ptr(file)?).ok_or(EINVAL)?;
        // SAFETY: An open file has an inode, whose type never changes.
        let mode = unsafe { (*bindings::file_inode(file.as_ptr())).i_mode };
        let kind = u32::from(mode) & bindings::S_IFMT;
        let regular = kind == bindings::S_IFREG;
        // Without `O_NOATIME`, a read would wait for the journal to record the access time. The
        // flag is set afterwards, because opening with it could fail.
        // SAFETY: The file is open, and nobody else has seen it.
        unsafe { (*file.as_ptr()).f_flags |= bindings::O_NOATIME };
        // SAFETY: An open file has a mapping.
        let errors = unsafe { bindings::file_sample_wb_err(file.as_ptr()) };
        let file = Self {
            file,
            regular,
            errors_at_open: (caching == Caching::Buffered).then_some(errors),
            synchronous: [(); 2].map(|()| AtomicFlag::new(caching == Caching::Buffered)),
        };
        if regular || kind == bindings::S_IFBLK {
            Ok(file)
        } else {
            Err(EINVAL)
        }
    }

    fn as_ptr(&self) -> *mut bindings::file {
        self.file.as_ptr()
    }

    #[inline]
    fn access(&self) -> Access {
        // SAFETY: The file is open, and this bit of its mode never changes.
        match unsafe { (*self.as_ptr()).f_mode } & bindings::FMODE_WRITE {
            0 => Access::ReadOnly,
            _ => Access::ReadWrite,
        }
    }

    /// Tells whether it was opened with [`Caching::Direct`].
    pub fn is_direct(&self) -> bool {
        self.errors_at_open.is_none()
    }

    /// Returns the present size in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: An open file has a mapping, and that has a host.
        unsafe { bindings::i_size_read((*(*self.as_ptr()).f_mapping).host) }.unsigned_abs()
    }

    /// Tells whether [`submit`] is likely to return only when the I/O is over.
    ///
    /// That is so for the page cache, and for some file systems' direct I/O.
    pub fn is_synchronous(&self, direction: Direction) -> bool {
        self.synchronous_flag(direction).load(Relaxed)
    }

    fn synchronous_flag(&self, direction: Direction) -> &AtomicFlag {
        let [reads, writes] = &self.synchronous;
        match direction {
            Direction::Read => reads,
            Direction::Write | Direction::WriteThrough => writes,
        }
    }

    /// Sleeps while the file system is frozen, so that the caller can still decide not to write.
    pub fn wait_for_thaw(&self) {
        // SAFETY: The file is open, and the protection is given back at once.
        unsafe {
            if bindings::file_is_frozen(self.as_ptr()) {
                bindings::file_start_write(self.as_ptr());
                bindings::file_end_write(self.as_ptr());
            }
        }
    }

    /// Gives `ERANGE` unless the file has `len` bytes from `offset` on, as of now.
    pub fn check_range(&self, offset: u64, len: u64) -> Result {
        match offset.checked_add(len) {
            Some(end) if end <= self.size() => Ok(()),
            _ => Err(ERANGE),
        }
    }

    /// Returns the base 2 logarithm of the file system's block size.
    pub fn block_shift(&self) -> u8 {
        // SAFETY: An open file has an inode.
        unsafe { (*bindings::file_inode(self.as_ptr())).i_blkbits }
    }

    /// Tells whether it is a read-only block device, or a file that nobody has permission to write.
    pub fn is_marked_read_only(&self) -> bool {
        if self.regular {
            // SAFETY: An open file has an inode.
            unsafe { (*bindings::file_inode(self.as_ptr())).i_mode & 0o222 == 0 }
        } else {
            // SAFETY: It is the file of a block device, which it keeps open.
            unsafe { bindings::bdev_read_only(bindings::file_bdev(self.as_ptr())) }
        }
    }

    /// Returns what [`Self::zero`] must be aligned to, in bytes.
    pub fn zeroing_alignment(&self) -> u32 {
        if self.regular {
            return 1;
        }
        // SAFETY: It is the file of a block device, which it keeps open.
        unsafe { bindings::bdev_logical_block_size(bindings::file_bdev(self.as_ptr())) }
    }

    /// Returns what direct I/O must be aligned to, if the file system tells.
    ///
    /// XFS asks more of writes to a file that shares blocks, but takes the others all the same.
    pub fn direct_io_alignment(&self) -> Option<u32> {
        let wanted = bindings::STATX_DIOALIGN | bindings::STATX_DIO_READ_ALIGN;
        let stat = self.stat(wanted).ok()?;
        if stat.result_mask & bindings::STATX_DIO_READ_ALIGN != 0 {
            return Some(stat.dio_read_offset_align);
        }
        (stat.result_mask & bindings::STATX_DIOALIGN != 0).then_some(stat.dio_offset_align)
    }

    /// Returns which file or device it is. It may sleep.
    pub fn id(&self) -> Result<StorageId> {
        let stat = self.stat(bindings::STATX_INO)?;
        Ok(match self.regular {
            true => StorageId::File(DeviceNumber(stat.dev), stat.ino),
            false => StorageId::Device(DeviceNumber(stat.rdev)),
        })
    }

    fn stat(&self, wanted: u32) -> Result<bindings::kstat> {
        let mut stat = MaybeUninit::<bindings::kstat>::zeroed();
        // SAFETY: An open file has a path. All zeroes are a valid `kstat`, for the function to
        // fill.
        unsafe {
            let path = bindings::file_path_of(self.as_ptr());
            to_result(bindings::vfs_getattr(path, stat.as_mut_ptr(), wanted, 0))?;
            Ok(stat.assume_init())
        }
    }

    /// Has the file system copy the start of `from` in `source` to `to`, and returns the number of bytes.
    ///
    /// It shares blocks where it can, and refuses ranges that overlap.
    pub fn copy(&self, source: &Self, from: Range<u64>, to: u64) -> Result<u64> {
        let len = usize::try_from(from.end.saturating_sub(from.start))?;
        let (from, to) = (i64::try_from(from.start)?, i64::try_from(to)?);
        // SAFETY: The files are open, and the function checks the ranges.
        let copied = unsafe {
            bindings::vfs_copy_file_range(source.as_ptr(), from, self.as_ptr(), to, len, 0)
        };
        u64::try_from(copied).map_err(|_| Error::from_errno(copied as c_int))
    }

    /// Fills `buffer` from `offset`, and sleeps until that is done. Reading past the end of the
    /// file gives `ERANGE`.
    pub fn read_exact(&self, buffer: &mut PageBuffer, offset: u64) -> Result {
        let mut position = i64::try_from(offset)?;
        let read = self.persist((buffer.segments(), buffer.len()), Direction::Read, |rest| {
            // SAFETY: The file is open, and the buffer is borrowed for the length of the call.
            unsafe { bindings::vfs_iter_read(self.as_ptr(), rest, &mut position, 0) }
        });
        whole(read, buffer.len(), ERANGE)
    }

    /// Writes the file's data to stable media, and sleeps until that is done.
    ///
    /// Once the page cache has lost data, this fails for as long as the file is open.
    pub fn sync_data(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { bindings::vfs_fsync(self.as_ptr(), 1) })?;
        self.check_writeback()
    }

    /// The VFS reports a failed writeback to just one sync of an open file, whoever's data it was.
    fn check_writeback(&self) -> Result {
        self.errors_at_open.map_or(Ok(()), |since| {
            // SAFETY: An open file has a mapping.
            to_result(unsafe { bindings::file_check_wb_err(self.as_ptr(), since) })
        })
    }

    /// Zeroes a range of bytes, and sleeps until that is done.
    pub fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Result {
        let mode = bindings::FALLOC_FL_KEEP_SIZE
            | match how {
                Zeroing::PunchHole => bindings::FALLOC_FL_PUNCH_HOLE,
                Zeroing::ZeroRange => bindings::FALLOC_FL_ZERO_RANGE,
            };
        let offset = i64::try_from(bytes.start)?;
        let len = i64::try_from(bytes.end.saturating_sub(bytes.start))?;
        // SAFETY: The file is open, and the function checks the range.
        to_result(unsafe { bindings::vfs_fallocate(self.as_ptr(), mode as c_int, offset, len) })
    }

    /// Writes the whole of `buffer` at `offset`, and sleeps until that is done.
    pub fn write_all(&self, buffer: &PageBuffer, offset: u64) -> Result {
        let mut position = i64::try_from(offset)?;
        let written = self.persist(
            (buffer.segments(), buffer.len()),
            Direction::Write,
            |rest| {
                // SAFETY: The file is open, and the buffer outlives the call, which only reads it.
                unsafe { bindings::vfs_iter_write(self.as_ptr(), rest, &mut position, 0) }
            },
        );
        whole(written, buffer.len(), ENOSPC)
    }

    /// Has `step` read or write the `len` bytes of `segments`, and returns its count or error.
    ///
    /// The page cache reports an error that comes part of the way as a short count. Only going on
    /// with the rest tells a lack of memory from a full disk or the end of the file.
    #[inline]
    fn persist(
        &self,
        (segments, len): (&[bindings::bio_vec], usize),
        direction: Direction,
        mut step: impl FnMut(&mut bindings::iov_iter) -> isize,
    ) -> isize {
        let buffered = self.errors_at_open.is_some();
        let (mut rest, mut done) = (iterate(segments, len, direction), 0isize);
        loop {
            let count = step(&mut rest);
            if count < 0 {
                return count;
            }
            done = done.saturating_add(count);
            if count == 0 || done.unsigned_abs() >= len || !buffered {
                return done;
            }
            // A file system may leave an iterator anywhere.
            rest = iterate(segments, len, direction);
            // SAFETY: The table is borrowed, and has more than `done` bytes.
            unsafe { bindings::iov_iter_advance(&mut rest, done.unsigned_abs()) };
        }
    }

    /// Sets up `iocb`, and takes freeze protection if it returns `true`.
    ///
    /// # Safety
    ///
    /// `iocb` is valid for writes.
    unsafe fn prepare(
        &self,
        iocb: *mut bindings::kiocb,
        transfer: Transfer,
        len: usize,
        wait: Wait,
    ) -> Result<bool> {
        let position = i64::try_from(transfer.offset)?;
        position.checked_add(i64::try_from(len)?).ok_or(EINVAL)?;
        if transfer.direction != Direction::Read {
            self.check_range(transfer.offset, len as u64)?;
        }
        // SAFETY: The file is open and `iocb` writable; it is initialised from here on.
        let (iocb, mode) = unsafe {
            bindings::init_sync_kiocb(iocb, self.as_ptr());
            (&mut *iocb, (*self.as_ptr()).f_mode)
        };
        iocb.ki_pos = position;
        if transfer.direction == Direction::WriteThrough {
            iocb.ki_flags |= bindings::IOCB_DSYNC;
        }
        if wait == Wait::No {
            // Only a read from the page cache never waits. Despite `IOCB_NOWAIT`, direct I/O waits
            // for a tag, a write for the journal, and a block device's read for its inode.
            // Readahead waits for a tag too.
            let cached = self.regular && self.errors_at_open.is_some();
            if !cached
                || transfer.direction != Direction::Read
                || mode & bindings::FMODE_NOWAIT == 0
            {
                return Err(EAGAIN);
            }
            iocb.ki_flags |= bindings::IOCB_NOWAIT | bindings::IOCB_NOIO as c_int;
        }
        if transfer.direction == Direction::Read || !self.regular {
            return Ok(false);
        }
        // SAFETY: The file is open. The protection is left for `kiocb_end_write`.
        unsafe { bindings::kiocb_start_write(iocb) };
        Ok(true)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: We hold a reference, and `fput` may be called in any context.
        unsafe { bindings::fput(self.as_ptr()) };
    }
}

fn times_slept() -> c_ulong {
    // SAFETY: The current task is alive, and the count changes only while it does not run.
    unsafe { (*current!().as_ptr()).nvcsw }
}

fn iterate(segments: &[bindings::bio_vec], len: usize, direction: Direction) -> bindings::iov_iter {
    let source = u32::from(direction != Direction::Read);
    let mut iter = MaybeUninit::uninit();
    // SAFETY: The function initialises the iterator, and only stores the pointer.
    unsafe {
        let (table, count) = (segments.as_ptr(), segments.len());
        bindings::iov_iter_bvec(iter.as_mut_ptr(), source, table, count, len);
        iter.assume_init()
    }
}

/// Turns the result of a read or write into an error, `short` if it did less than `len`.
fn whole(result: isize, len: usize, short: Error) -> Result {
    match usize::try_from(result) {
        Ok(done) if done == len => Ok(()),
        Ok(_) => Err(short),
        Err(_) => Err(Error::from_errno(result as c_int)),
    }
}

/// A read or write in flight. `iocb` comes first, so a pointer to it is one to the node.
#[repr(C)]
pub(crate) struct Operation {
    iocb: bindings::kiocb,
    /// Submission and completion; a file system may use `iocb` until both have happened.
    users: Atomic<i32>,
    len: usize,
    /// The error to report if less than `len` is transferred.
    short: Error,
    holds_freeze_protection: bool,
    result: isize,
}

/// Starts to read or write the whole buffer of `io`.
///
/// Only direct I/O can complete after this returns, and only a read from the page cache can be
/// done without waiting. A transfer that falls short completes with
/// `EAGAIN` if it was not allowed to wait, and else with `ERANGE` (read) or `ENOSPC` (write). A
/// write past the end gives `ERANGE`, and one with write-through fails as [`File::sync_data`] does.
pub fn submit<T: Io<File>>(io: Owned<T>, transfer: Transfer, wait: Wait) {
    let node = io.into_raw();
    let operation: *mut Operation = node.cast();
    let iocb: *mut bindings::kiocb = node.cast();
    // SAFETY: The node is ours, and nobody touches its value again before `release` gives it back,
    // so what it lends here stays valid until then.
    let parts = unsafe { &mut (*node).value }.parts().ok_or(ENODEV);
    let prepared = parts.and_then(|(file, payload): (_, Payload<'_>)| {
        payload.check(transfer.direction, file.access())?;
        // SAFETY: The file is open, and in no descriptor table, so its flags never change.
        if unsafe { (*file.as_ptr()).f_flags } & bindings::O_DIRECT != 0 {
            // The file system checks whether it needs more than whole sectors.
            payload.check_layout(None, || (1 << bindings::SECTOR_SHIFT) - 1)?;
        }
        // SAFETY: An open file has operations.
        let ops = unsafe { &*(*file.as_ptr()).f_op };
        let call = match transfer.direction {
            Direction::Read => ops.read_iter,
            Direction::Write | Direction::WriteThrough => ops.write_iter,
        };
        let call = call.ok_or(EOPNOTSUPP)?;
        // SAFETY: A node starts with room for an `Operation`.
        let protected = unsafe { file.prepare(iocb, transfer, payload.len, wait) }?;
        Ok((file, call, payload.segments, payload.len, protected))
    });
    let (file, call, segments, len, protected) = match prepared {
        Ok(prepared) => prepared,
        // SAFETY: Nothing was submitted, so the node is still ours.
        Err(error) => return T::complete(unsafe { Owned::from_raw(node) }, Err(error)),
    };
    let short = match (wait, transfer.direction) {
        (Wait::No, _) => EAGAIN,
        (Wait::Yes, Direction::Read) => ERANGE,
        (Wait::Yes, _) => ENOSPC,
    };
    // SAFETY: The operation is ours until `call`. The file, the pages and their table outlive both
    // users. A file system calls `ki_complete` if and only if it returns `EIOCBQUEUED`.
    unsafe {
        (*iocb).ki_complete = Some(finished::<T>);
        (&raw mut (*operation).users).write(Atomic::new(2));
        (*operation).len = len;
        (*operation).short = short;
        (*operation).holds_freeze_protection = protected;
        let sleeps = times_slept();
        let result = file.persist((segments, len), transfer.direction, |rest| call(iocb, rest));
        let over = result != EIOCBQUEUED.to_errno() as isize;
        // I/O that finished without sleeping, such as a read of a hole, does not show that the file
        // is synchronous.
        if over != file.is_synchronous(transfer.direction) && (!over || times_slept() != sleeps) {
            file.synchronous_flag(transfer.direction)
                .store(over, Relaxed);
        }
        if over {
            let lost = match transfer.direction {
                Direction::WriteThrough => file.check_writeback().err(),
                Direction::Read | Direction::Write => None,
            };
            finished::<T>(iocb, lost.map_or(result, |error| error.to_errno() as isize));
        }
        release::<T>(operation);
    }
}

/// # Safety
///
/// `iocb` was set up by [`submit`] for a `T`, and this is the one report of its result.
unsafe extern "C" fn finished<T: Io<File>>(iocb: *mut bindings::kiocb, result: c_long) {
    let operation: *mut Operation = iocb.cast();
    // SAFETY: Completion is still a user, and the only one that touches these fields.
    unsafe {
        (*operation).result = result;
        if (*operation).holds_freeze_protection {
            bindings::kiocb_end_write(iocb);
        }
        release::<T>(operation);
    }
}

/// # Safety
///
/// The caller is one of the users of `operation`, which is for a `T`, and stops being one.
unsafe fn release<T: Io<File>>(operation: *mut Operation) {
    // SAFETY: The operation lives while it has users, and the last one owns the node again.
    unsafe {
        if (*operation).users.fetch_sub(1, Full) == 1 {
            let result = whole((*operation).result, (*operation).len, (*operation).short);
            T::complete(Owned::from_raw(operation.cast::<Node<T>>()), result);
        }
    }
}
