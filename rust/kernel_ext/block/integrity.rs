// SPDX-License-Identifier: GPL-2.0

//! Reads and writes that carry their own T10 protection information.
//!
//! The block layer protects other I/O by itself, with tuples that nobody else sees.

use super::{end_io, Device};
use crate::{
    io::{Io, Payload, Transfer, Wait},
    owned::Owned,
    page::{PageBuffer, PAGE_SIZE},
};
use core::mem::MaybeUninit;
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

const TUPLE_LEN: usize = 8;

/// Continues the CRC of a guard tag, which starts at 0, over `data`.
#[inline]
pub fn crc_t10dif(crc: u16, data: &[u8]) -> u16 {
    // SAFETY: The pointer and the length are those of a slice.
    unsafe { bindings::crc_t10dif_update(crc, data.as_ptr(), data.len()) }
}

/// An integrity profile with one tuple of eight bytes for each block, whose guard is a CRC.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Profile {
    /// Whether the reference tag follows the block's number.
    pub has_reference_tag: bool,
}

/// What the adapter and the device are to check.
#[derive(Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Checks {
    pub guard: bool,
    pub reference_tag: bool,
}

/// The memory of a protected read or write.
pub struct ProtectedData<'a> {
    /// It starts with as many blocks as there are tuples.
    pub blocks: &'a mut PageBuffer,
    /// They come from `kmalloc`, and so can be mapped for DMA. Reference tags count the blocks of
    /// the device that was opened, even if that is part of another.
    pub tuples: &'a mut KVec<u8>,
}

/// An object for which [`submit_protected`] can be called.
pub trait ProtectedIo: Io<Device> {
    /// As [`Io::parts`].
    fn protected_parts(&mut self) -> Option<(&Device, ProtectedData<'_>)>;
}

impl Device {
    /// Returns `None` unless the device has such a profile now.
    pub fn integrity_profile(&self) -> Option<Profile> {
        // SAFETY: The device is open, and a profile is part of its queue's limits.
        let (profile, block_size) = unsafe {
            (
                *bindings::bdev_get_integrity(self.bdev).as_ref()?,
                bindings::bdev_logical_block_size(self.bdev),
            )
        };
        let suits = profile.csum_type == bindings::blk_integrity_checksum_BLK_INTEGRITY_CSUM_CRC
            && usize::from(profile.metadata_size) == TUPLE_LEN
            && u32::from(profile.interval_exp) == block_size.trailing_zeros();
        let flags = u32::from(profile.flags);
        suits.then_some(Profile {
            has_reference_tag: flags & bindings::blk_integrity_flags_BLK_INTEGRITY_REF_TAG != 0,
        })
    }

    /// Reads or writes `data`, and sleeps until that is done.
    pub fn transfer_protected(
        &self,
        data: ProtectedData<'_>,
        transfer: Transfer,
        checks: Checks,
    ) -> Result {
        let mut bio = MaybeUninit::uninit();
        // SAFETY: The bio stays in place until it has ended, and the device and the data are
        // borrowed for as long.
        to_result(unsafe {
            self.init_protected_bio(bio.as_mut_ptr(), data, transfer, checks)?;
            let result = bindings::submit_bio_wait(bio.as_mut_ptr());
            bindings::bio_uninit(bio.as_mut_ptr());
            result
        })
    }

    /// # Safety
    ///
    /// As for [`Self::init_bio`], with `data` for the payload.
    unsafe fn init_protected_bio(
        &self,
        bio: *mut bindings::bio,
        ProtectedData { blocks, tuples }: ProtectedData<'_>,
        transfer: Transfer,
        checks: Checks,
    ) -> Result {
        // An NVMe drive may have been formatted anew since it was opened.
        self.integrity_profile().ok_or(EINVAL)?;
        let shift = self.limits().logical_block_size.trailing_zeros();
        let len = (tuples.len() / TUPLE_LEN) << shift;
        if tuples.len() % TUPLE_LEN != 0 || tuples.len() > PAGE_SIZE || len > blocks.len() {
            return Err(EINVAL);
        }
        let mut flags = 0;
        for (wanted, flag) in [
            (checks.guard, bindings::bip_flags_BIP_CHECK_GUARD),
            (checks.reference_tag, bindings::bip_flags_BIP_CHECK_REFTAG),
            // A SCSI disk checks all tags or none.
            (!checks.guard, bindings::bip_flags_BIP_DISK_NOCHECK),
        ] {
            flags |= if wanted { flag } else { 0 };
        }
        let mut payload = Payload::from(blocks);
        payload.len = len;
        // SAFETY: As the caller promises, and the payload is no longer than its buffer. The tuples
        // are contiguous, and are as many as the profile wants for it. `bio_uninit` frees the
        // integrity payload.
        unsafe {
            self.init_bio(bio, payload, transfer, Wait::Yes)?;
            let integrity = bindings::bio_integrity_alloc(bio, bindings::GFP_NOIO, 1);
            let integrity = from_err_ptr(integrity).inspect_err(|_| bindings::bio_uninit(bio))?;
            (*integrity).bip_iter.bi_sector = transfer.offset >> shift;
            (*integrity).bip_flags |= flags as u16;
            let start = tuples.as_mut_ptr();
            let (page, offset) = (
                bindings::virt_to_page(start.cast()),
                start.addr() % PAGE_SIZE,
            );
            // Only a second piece can be refused.
            bindings::bio_integrity_add_page(bio, page, tuples.len() as u32, offset as u32);
        }
        Ok(())
    }
}

/// Starts to read or write the data of `io`. It may sleep until the device has taken the bio.
pub fn submit_protected<T: ProtectedIo>(io: Owned<T>, transfer: Transfer, checks: Checks) {
    let node = io.into_raw();
    // SAFETY: The node is ours, and nobody touches its value again before `end_io`, so what it lends
    // here stays valid until then.
    let parts = unsafe { &mut (*node).value }.protected_parts();
    let bio: *mut bindings::bio = node.cast();
    let prepared = parts.ok_or(ENODEV).and_then(|(device, data)| {
        // SAFETY: A node starts with room for a bio, and the parts stay valid as argued above.
        unsafe { device.init_protected_bio(bio, data, transfer, checks) }
    });
    match prepared {
        // SAFETY: The bio is initialised, and `end_io` takes the node back.
        Ok(()) => unsafe {
            (*bio).bi_end_io = Some(end_io::<T>);
            bindings::submit_bio(bio);
        },
        // SAFETY: Nothing was submitted, so the node is still ours.
        Err(error) => T::complete(unsafe { Owned::from_raw(node) }, Err(error)),
    }
}
