// SPDX-License-Identifier: GPL-2.0

//! The files of a directory.

use core::mem::MaybeUninit;
use kernel::{fmt, prelude::*};

/// The page into which an attribute is shown.
pub struct Text<'a> {
    page: &'a mut [MaybeUninit<u8>],
    len: usize,
}

impl<'a> Text<'a> {
    pub(super) fn new(page: &'a mut [MaybeUninit<u8>]) -> Self {
        Self { page, len: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Appends `bytes`, or fails with `EFBIG`.
    pub fn push(&mut self, bytes: &[u8]) -> Result {
        let end = self.len.saturating_add(bytes.len());
        let room = self.page.get_mut(self.len..end).ok_or(EFBIG)?;
        for (to, byte) in room.iter_mut().zip(bytes) {
            to.write(*byte);
        }
        self.len = end;
        Ok(())
    }

    /// Appends `bytes` and a newline.
    pub fn bytes_line(&mut self, bytes: &[u8]) -> Result {
        self.push(bytes)?;
        self.push(b"\n")
    }

    /// Appends `value` and a newline.
    pub fn line(&mut self, value: impl fmt::Display) -> Result {
        fmt::Write::write_fmt(self, fmt!("{value}\n")).map_err(|_| EFBIG)
    }
}

impl fmt::Write for Text<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes()).map_err(|_| fmt::Error)
    }
}

type Show<T> = fn(&T, &mut Text<'_>) -> Result;
type Store<T> = fn(&T, &CStr) -> Result;

/// A file in a directory of type `T`.
///
/// A store function gets what was written, up to its first NUL and with its newline.
pub struct Attribute<T> {
    pub(super) name: &'static CStr,
    pub(super) mode: u16,
    pub(super) show: Option<Show<T>>,
    pub(super) store: Option<Store<T>>,
}

impl<T> Attribute<T> {
    /// A file that all may read and root may write.
    pub const fn new(name: &'static CStr, show: Show<T>, store: Store<T>) -> Self {
        Self {
            name,
            mode: 0o644,
            show: Some(show),
            store: Some(store),
        }
    }

    /// Lets root alone read the file.
    pub const fn secret(self) -> Self {
        Self {
            mode: 0o600,
            ..self
        }
    }

    /// A file that all may read.
    pub const fn read_only(name: &'static CStr, show: Show<T>) -> Self {
        Self {
            name,
            mode: 0o444,
            show: Some(show),
            store: None,
        }
    }

    /// A file that root may write.
    pub const fn write_only(name: &'static CStr, store: Store<T>) -> Self {
        Self {
            name,
            mode: 0o200,
            show: None,
            store: Some(store),
        }
    }
}
