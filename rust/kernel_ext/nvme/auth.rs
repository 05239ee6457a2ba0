// SPDX-License-Identifier: GPL-2.0

//! The primitives of NVMe in-band authentication.
//!
//! Hash functions and groups go by their identifiers on the wire. Everything here may sleep.
//!
//! C header: [`include/linux/nvme-auth.h`](srctree/include/linux/nvme-auth.h)
//!
//! # Examples
//!
//! Checking an HMAC that a host has made with its secret:
//!
//! ```
//! use kernel_ext::nvme::auth::{self, Key};
//!
//! const SHA_256: u8 = 1;
//!
//! fn verify(secret: &Key, hostnqn: &CStr, parts: &[&[u8]], response: &[u8]) -> Result<bool> {
//!     let key = secret.transform(hostnqn)?;
//!     let expected = auth::hmac(SHA_256, key.as_ref(), parts)?;
//!     Ok(auth::equal(expected.as_ref(), response))
//! }
//! ```

mod dh;
mod key;
mod secret;

pub use dh::KeyPair;
pub use key::Key;
pub use secret::Secret;

use core::{mem::MaybeUninit, ptr};
use kernel::{error::to_result, prelude::*};

/// Returns a sequence number that is not zero.
pub fn next_seqnum() -> u32 {
    // SAFETY: The function only requires that we may sleep.
    unsafe { bindings::nvme_auth_get_seqnum() }
}

/// Compares in a time that depends only on the lengths.
pub fn equal(a: &[u8], b: &[u8]) -> bool {
    if a.len() != b.len() {
        return false;
    }
    // SAFETY: Both slices have that many bytes.
    unsafe { bindings::crypto_memneq(a.as_ptr().cast(), b.as_ptr().cast(), a.len()) == 0 }
}

/// Returns room for a digest of the function `hash_id`.
fn digest_buffer(hash_id: u8) -> Result<Secret> {
    // SAFETY: The function checks the identifier.
    match unsafe { bindings::nvme_auth_hmac_hash_len(hash_id) } {
        0 => Err(EINVAL),
        len => Secret::zeroed(len),
    }
}

/// Returns the HMAC of the concatenation of `parts`.
pub fn hmac(hash_id: u8, key: &[u8], parts: &[&[u8]]) -> Result<Secret> {
    let mut digest = digest_buffer(hash_id)?;
    let mut context = MaybeUninit::<bindings::nvme_auth_hmac_ctx>::uninit();
    let context = context.as_mut_ptr();
    // SAFETY: The context is used only once it is initialised, and the last call wipes it. The
    // inputs are slices, and `digest` is as long as this function's output.
    unsafe {
        let started = bindings::nvme_auth_hmac_init(context, hash_id, key.as_ptr(), key.len());
        to_result(started)?;
        for part in parts {
            bindings::nvme_auth_hmac_update(context, part.as_ptr(), part.len());
        }
        bindings::nvme_auth_hmac_final(context, digest.as_mut_ptr());
    }
    Ok(digest)
}

/// What TLS needs of a generated PSK (NVMe/TCP 1.1 §3.6.1.3).
pub struct TlsPsk {
    /// The key for the TLS protocol.
    pub key: Secret,
    digest: Secret,
}

impl TlsPsk {
    /// Derives it from `psk`, which is as long as a digest of SHA-256 or SHA-384.
    pub fn derive(hash_id: u8, psk: &[u8], hostnqn: &CStr, subnqn: &CStr) -> Result<Self> {
        let (data, len) = (psk.as_ptr(), psk.len());
        let (host, subsystem) = (hostnqn.as_char_ptr(), subnqn.as_char_ptr());
        let mut text = ptr::null_mut();
        // SAFETY: The inputs are a slice and two strings. On success we own a new string.
        let digest = unsafe {
            let made =
                bindings::nvme_auth_generate_digest(hash_id, data, len, subsystem, host, &mut text);
            to_result(made)?;
            Secret::take(text, CStr::from_char_ptr(text).to_bytes_with_nul().len())?
        };
        let mut key = ptr::null_mut();
        // SAFETY: The inputs are a slice and a string. On success we own `len` new bytes.
        let key = unsafe {
            let (id, text) = (hash_id.into(), digest.as_ref().as_ptr());
            let made = bindings::nvme_auth_derive_tls_psk(id, data, len, text, &mut key);
            to_result(made)?;
            Secret::take(key, len)?
        };
        Ok(Self { key, digest })
    }

    /// Returns the last element of the PSK's identity.
    pub fn digest(&self) -> &CStr {
        CStr::from_bytes_with_nul(self.digest.as_ref()).unwrap_or_default()
    }
}
