// SPDX-License-Identifier: GPL-2.0

//! Strings in fields of a fixed size.

use core::fmt::{self, Write};

/// Up to `N` bytes, none of them NUL.
///
/// It displays with everything but printable ASCII escaped, since a peer may have chosen it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Text<const N: usize>([u8; N]);

impl<const N: usize> Text<N> {
    /// No bytes.
    pub const EMPTY: Self = Self([0; N]);

    /// Returns `None` if `bytes` is too long or holds a NUL.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        (bytes.len() <= N && !bytes.contains(&0)).then(|| Self::truncated(bytes))
    }

    /// Takes what fits of `bytes`, up to its first NUL.
    pub fn truncated(bytes: &[u8]) -> Self {
        let mut text = Self::EMPTY;
        let kept = bytes.iter().take_while(|&&byte| byte != 0);
        text.0.iter_mut().zip(kept).for_each(|(to, b)| *to = *b);
        text
    }

    /// Takes what fits of `value`.
    pub fn formatted(value: impl fmt::Display) -> Self {
        let mut text = Self::EMPTY;
        // Writing to a `Text` does not fail.
        let _ = write!(text, "{value}");
        text
    }

    /// Returns the bytes without padding.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// Returns a field of `M` bytes with the text at its start and `pad` after it.
    pub fn padded<const M: usize>(&self, pad: u8) -> [u8; M] {
        let mut field = [pad; M];
        let pairs = field.iter_mut().zip(self.as_bytes());
        pairs.for_each(|(to, byte)| *to = *byte);
        field
    }
}

impl<const N: usize> Write for Text<N> {
    fn write_str(&mut self, more: &str) -> fmt::Result {
        let free = self.0.iter_mut().skip_while(|byte| **byte != 0);
        let more = more.bytes().filter(|&byte| byte != 0);
        free.zip(more).for_each(|(to, byte)| *to = byte);
        Ok(())
    }
}

impl<const N: usize> fmt::Display for Text<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_bytes().escape_ascii().fmt(f)
    }
}

impl<const N: usize> fmt::Debug for Text<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}
