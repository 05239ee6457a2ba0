// SPDX-License-Identifier: GPL-2.0

//! Small library functions of the kernel.

use kernel::fmt;
use kernel::{error::to_result, prelude::*};

/// The release of the kernel that the module was built for.
pub const KERNEL_RELEASE: &[u8] = match bindings::UTS_RELEASE.split_last() {
    Some((_nul, release)) => release,
    None => &[],
};

/// Continues a CRC-32C over `data`. Neither the argument nor the result is inverted.
#[inline]
pub fn crc32c(crc: u32, data: &[u8]) -> u32 {
    // SAFETY: The pointer and the length are those of a slice.
    unsafe { bindings::crc32c(crc, data.as_ptr().cast(), data.len()) }
}

/// Fills `bytes` from the kernel's cryptographic generator.
pub fn fill_random(bytes: &mut [u8]) {
    // SAFETY: The pointer and the length are those of a mutable slice.
    unsafe { bindings::get_random_bytes(bytes.as_mut_ptr().cast(), bytes.len()) }
}

/// Shows a UUID as `%pUb` does.
pub struct Uuid(pub [u8; 16]);

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, byte)| {
            let dash = if matches!(index, 4 | 6 | 8 | 10) {
                "-"
            } else {
                ""
            };
            write!(f, "{dash}{byte:02x}")
        })
    }
}

/// Returns a version 4 UUID.
pub fn random_uuid() -> [u8; 16] {
    let mut uuid = [0; 16];
    // SAFETY: The function writes 16 bytes.
    unsafe { bindings::generate_random_uuid(uuid.as_mut_ptr()) };
    uuid
}

/// Parses the UUID at the start of `text`.
pub fn parse_uuid(text: &CStr) -> Result<[u8; 16]> {
    let mut uuid = bindings::uuid_t { b: [0; 16] };
    // SAFETY: `text` is terminated, and the function stops at the first byte that is out of place.
    to_result(unsafe { bindings::uuid_parse(text.as_char_ptr(), &mut uuid) })?;
    Ok(uuid.b)
}

/// Parses as `kstrtou32` and its kin do, with the base taken from the prefix.
pub fn parse_unsigned<T: TryFrom<u64>>(text: &CStr) -> Result<T> {
    let mut value = 0;
    // SAFETY: `text` is terminated and `value` is writable.
    to_result(unsafe { bindings::kstrtoull(text.as_char_ptr(), 0, &mut value) })?;
    T::try_from(value).map_err(|_| ERANGE)
}

/// Parses as `kstrtoint` does, with the base taken from the prefix.
pub fn parse_int(text: &CStr) -> Result<i32> {
    let mut value = 0;
    // SAFETY: `text` is terminated and `value` is writable.
    to_result(unsafe { bindings::kstrtoint(text.as_char_ptr(), 0, &mut value) })?;
    Ok(value)
}

/// Bytes that are shown as text, with escapes for quotes and for what is not printable ASCII.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.escape_ascii())
    }
}
