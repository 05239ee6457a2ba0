// SPDX-License-Identifier: GPL-2.0

//! The hash functions and Diffie-Hellman groups that a transaction can use.

/// A hash function, by its HashID. Stronger ones compare greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hash {
    /// SHA-256.
    #[default]
    Sha256 = 1,
    /// SHA-384.
    Sha384 = 2,
    /// SHA-512.
    Sha512 = 3,
}

impl Hash {
    /// Every function, weakest first.
    pub const ALL: [Self; 3] = [Self::Sha256, Self::Sha384, Self::Sha512];

    /// The longest digest.
    pub const MAX_LEN: usize = 64;

    /// Returns the length of a digest in bytes.
    pub fn digest_len(self) -> usize {
        match self {
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    /// Returns the name by which it is configured.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "hmac(sha256)",
            Self::Sha384 => "hmac(sha384)",
            Self::Sha512 => "hmac(sha512)",
        }
    }
}

/// A group of RFC 7919, by its DHgID. Stronger ones compare greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    /// No Diffie-Hellman exchange.
    #[default]
    Null = 0,
    /// ffdhe2048.
    Ffdhe2048 = 1,
    /// ffdhe3072.
    Ffdhe3072 = 2,
    /// ffdhe4096.
    Ffdhe4096 = 3,
    /// ffdhe6144.
    Ffdhe6144 = 4,
    /// ffdhe8192.
    Ffdhe8192 = 5,
}

impl Group {
    /// Every group, weakest first.
    pub const ALL: [Self; 6] = [
        Self::Null,
        Self::Ffdhe2048,
        Self::Ffdhe3072,
        Self::Ffdhe4096,
        Self::Ffdhe6144,
        Self::Ffdhe8192,
    ];

    /// The longest public value.
    pub const MAX_LEN: usize = 1024;

    /// Returns the length of a public value in bytes.
    pub fn value_len(self) -> usize {
        match self {
            Self::Null => 0,
            Self::Ffdhe2048 => 256,
            Self::Ffdhe3072 => 384,
            Self::Ffdhe4096 => 512,
            Self::Ffdhe6144 => 768,
            Self::Ffdhe8192 => 1024,
        }
    }

    /// Returns the name by which it is configured.
    pub fn name(self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Ffdhe2048 => "ffdhe2048",
            Self::Ffdhe3072 => "ffdhe3072",
            Self::Ffdhe4096 => "ffdhe4096",
            Self::Ffdhe6144 => "ffdhe6144",
            Self::Ffdhe8192 => "ffdhe8192",
        }
    }
}

/// Tells whether a big-endian public value lies in 1 < Y < p - 1 (RFC 7919 §5.1).
///
/// The kernel checks this only in FIPS mode. Every prime of these groups starts with 64 ones, so
/// refusing that prefix covers p - 1 and all above it, and one honest value in 2^64.
pub(super) fn is_public_value(value: &[u8]) -> bool {
    let Some((last, rest)) = value.split_last() else {
        return false;
    };
    (*last > 1 || rest.iter().any(|byte| *byte != 0)) && !value.starts_with(&[0xff; 8])
}
