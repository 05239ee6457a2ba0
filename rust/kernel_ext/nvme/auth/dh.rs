// SPDX-License-Identifier: GPL-2.0

//! Ephemeral Diffie-Hellman.

use super::{digest_buffer, Secret};
use core::ptr::NonNull;
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

/// A key pair for one exchange. Making and using it each take up to tens of milliseconds.
///
/// # Invariants
///
/// We own `transform`.
pub struct KeyPair {
    transform: NonNull<bindings::crypto_kpp>,
    public_value: KVec<u8>,
}

// SAFETY: A transform is not tied to a thread.
unsafe impl Send for KeyPair {}

impl KeyPair {
    fn algorithm(group_id: u8) -> Option<*const c_char> {
        // Loads the module of "dh". The groups are templates in it, and it has no alias for them.
        // SAFETY: The name is a static string.
        unsafe { bindings::crypto_has_kpp(c"dh".as_char_ptr(), 0, 0) };
        // SAFETY: The function checks the identifier, and returns null or a static string.
        Some(unsafe { bindings::nvme_auth_dhgroup_kpp(group_id) }).filter(|name| !name.is_null())
    }

    /// Tells whether the kernel has the group `group_id`, loading its module if need be.
    pub fn is_available(group_id: u8) -> bool {
        let Some(name) = Self::algorithm(group_id) else {
            return false;
        };
        // SAFETY: The name is a static string.
        unsafe { bindings::crypto_has_kpp(name, 0, 0) != 0 }
    }

    /// Generates a pair in the group `group_id`.
    pub fn generate(group_id: u8) -> Result<Self> {
        let name = Self::algorithm(group_id).ok_or(EINVAL)?;
        // SAFETY: The name is a static string.
        let raw = from_err_ptr(unsafe { bindings::crypto_alloc_kpp(name, 0, 0) })?;
        let mut pair = Self {
            transform: NonNull::new(raw).ok_or(ENOMEM)?,
            public_value: KVec::new(),
        };
        // SAFETY: We own the transform.
        to_result(unsafe { bindings::nvme_auth_gen_privkey(raw, group_id) })?;
        // SAFETY: We own the transform, and it has a key now.
        let len = usize::try_from(unsafe { bindings::crypto_kpp_maxsize(raw) })?;
        pair.public_value = KVec::from_elem(0, len, GFP_KERNEL)?;
        let out = pair.public_value.as_mut_ptr();
        // SAFETY: As above. `out` has `len` bytes from `kmalloc`, so it suits a scatterlist.
        to_result(unsafe { bindings::nvme_auth_gen_pubkey(raw, out, len) })?;
        Ok(pair)
    }

    /// Returns the hash of the secret that we share with the owner of the public value `theirs`.
    pub fn into_session_key(mut self, theirs: &[u8], hash_id: u8) -> Result<Secret> {
        if theirs.len() != self.public_value.len() {
            return Err(EINVAL);
        }
        // A scatterlist cannot describe the stack, where `theirs` may lie.
        let input = &mut self.public_value;
        input.iter_mut().zip(theirs).for_each(|(to, b)| *to = *b);
        let mut key = digest_buffer(hash_id)?;
        let (raw, len) = (self.transform.as_ptr(), key.as_ref().len());
        // SAFETY: We own the transform, which has a key. Both buffers are as long as we say, and
        // the input is from `kmalloc`. The function waits for its request.
        to_result(unsafe {
            let (from, to) = (input.as_ptr(), key.as_mut_ptr());
            bindings::nvme_auth_gen_session_key(raw, from, input.len(), to, len, hash_id)
        })?;
        Ok(key)
    }
}

impl AsRef<[u8]> for KeyPair {
    /// Returns the public value, big-endian and as long as the group's prime.
    fn as_ref(&self) -> &[u8] {
        &self.public_value
    }
}

impl Drop for KeyPair {
    fn drop(&mut self) {
        // SAFETY: We own the transform, and no request is using it. Its private key is wiped.
        unsafe { bindings::crypto_free_kpp(self.transform.as_ptr()) };
    }
}
