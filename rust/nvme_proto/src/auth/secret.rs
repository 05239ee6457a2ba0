// SPDX-License-Identifier: GPL-2.0

//! The text form of a DH-HMAC-CHAP secret, `DHHC-1:xx:<Base64>:`.

/// The parts of a secret's text.
pub struct SecretText<'a> {
    /// The HashID with which the secret is transformed into a key, or 0 to use it as it is.
    pub transformation: u8,
    /// What follows the prefix: the secret and its CRC in Base64, still unchecked.
    pub encoded: &'a [u8],
}

impl<'a> SecretText<'a> {
    /// Splits `text`, unless its prefix is wrong.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let rest = text.strip_prefix(b"DHHC-1:")?;
        let mut fields = rest.splitn(2, |byte| *byte == b':');
        let number = core::str::from_utf8(fields.next()?).ok()?;
        Some(Self {
            transformation: number.parse().ok().filter(|id| *id <= 3)?,
            encoded: fields.next().unwrap_or_default(),
        })
    }
}
