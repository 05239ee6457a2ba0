// SPDX-License-Identifier: GPL-2.0

//! The keys of the `.nvme` keyring.
//!
//! C header: [`include/linux/nvme-keyring.h`](srctree/include/linux/nvme-keyring.h)
//!
//! # Examples
//!
//! Publishing the key that an authentication has generated, where `tlshd` finds it:
//!
//! ```
//! use kernel_ext::nvme::{auth::TlsPsk, keyring::Psk};
//!
//! const SHA_256: u8 = 1;
//!
//! fn publish(generated: &[u8], hostnqn: &CStr, subnqn: &CStr) -> Result<Psk> {
//!     let derived = TlsPsk::derive(SHA_256, generated, hostnqn, subnqn)?;
//!     let psk = Psk::publish(hostnqn, subnqn, SHA_256, derived.key.as_ref(), derived.digest())?;
//!     pr_info!("published key {}\n", psk.serial());
//!     Ok(psk)
//! }
//! ```

use crate::{errno::ENOKEY, tls};
use core::ptr::{self, NonNull};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

/// A pre-shared key, of which only the identity can be read.
///
/// # Invariants
///
/// We hold a reference to the key.
pub struct Psk(NonNull<bindings::key>);

// SAFETY: The reference is counted atomically, and may be dropped in any context.
unsafe impl Send for Psk {}
// SAFETY: The serial number and the description never change, and the rest has locks.
unsafe impl Sync for Psk {}

impl Psk {
    /// Whether this build has TLS, and so can have keys.
    pub const SUPPORTED: bool = true;

    /// # Safety
    ///
    /// `key` is an error pointer, or a reference that the caller gives up.
    unsafe fn new(key: *mut bindings::key) -> Result<Self> {
        NonNull::new(from_err_ptr(key)?).map(Self).ok_or(ENOKEY)
    }

    /// Adds a generated key to the keyring, where it expires after an hour. May sleep.
    pub fn publish(
        hostnqn: &CStr,
        subnqn: &CStr,
        hash_id: u8,
        key: &[u8],
        digest: &CStr,
    ) -> Result<Self> {
        // SAFETY: A null keyring stands for `.nvme`. The strings and the slice are only read. The
        // result is an error or a new reference.
        unsafe {
            Self::new(bindings::nvme_tls_psk_refresh(
                ptr::null_mut(),
                hostnqn.as_char_ptr(),
                subnqn.as_char_ptr(),
                hash_id,
                key.as_ptr().cast_mut(),
                key.len(),
                digest.as_char_ptr(),
            ))
        }
    }

    /// Returns the number by which user space knows the key.
    pub fn serial(&self) -> i32 {
        // SAFETY: We hold a reference.
        unsafe { bindings::key_serial(self.0.as_ptr()) }
    }

    /// Returns the PSK identity.
    pub fn identity(&self) -> &[u8] {
        // SAFETY: We hold a reference. Every key has a description, which lasts as long as it does.
        unsafe { CStr::from_char_ptr(bindings::key_description(self.0.as_ptr())) }.to_bytes()
    }

    /// Fails if the key has expired or been withdrawn.
    pub fn validate(&self) -> Result {
        // SAFETY: We hold a reference.
        to_result(unsafe { bindings::key_validate(self.0.as_ptr()) })
    }

    /// Withdraws the key from every keyring. Sessions that it opened go on. May sleep.
    pub fn invalidate(&self) {
        // SAFETY: We hold a reference.
        unsafe { bindings::key_invalidate(self.0.as_ptr()) };
    }
}

impl tls::Key for Psk {
    fn keyring() -> i32 {
        // SAFETY: The function has no requirements.
        unsafe { bindings::nvme_keyring_id() }
    }

    /// `nvme_tls_key_lookup` would let an expired key pass, and leak its hold on a revoked one.
    fn lookup(serial: i32) -> Result<Self> {
        // SAFETY: The result is an error or a new reference.
        let key = unsafe { Self::new(bindings::key_lookup(serial)) }?;
        key.validate()?;
        Ok(key)
    }
}

impl Clone for Psk {
    fn clone(&self) -> Self {
        // SAFETY: We hold a reference, so we may take another.
        unsafe { bindings::key_get(self.0.as_ptr()) };
        Self(self.0)
    }
}

impl Drop for Psk {
    fn drop(&mut self) {
        // SAFETY: We hold a reference.
        unsafe { bindings::key_put(self.0.as_ptr()) };
    }
}
