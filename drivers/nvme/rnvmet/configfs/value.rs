// SPDX-License-Identifier: GPL-2.0

//! What was written to an attribute or given to `mkdir`, and the ways in which nvmet reads it.

use crate::refusal::{refuse, Refusal, Verdict};
use kernel::{
    prelude::*,
    str::{kstrtobool, CString},
};
use kernel_ext::{configfs::Text as Page, errno::EOPNOTSUPP, util};
use nvme_proto::{nqn::Nqn, setting, text::Text};

/// The spellings of the values of an attribute.
pub(super) type Names<T> = [(&'static str, T)];

/// Shows the name of `value`, or an empty line.
pub(super) fn show_name<T: PartialEq>(
    page: &mut Page<'_>,
    names: &Names<T>,
    value: Option<T>,
) -> Result {
    let found = names.iter().find(|(_, v)| Some(v) == value.as_ref());
    page.line(found.map_or("", |(name, _)| name))
}

/// Shows a switch that is off for good.
pub(super) fn show_off<T>(_: &T, page: &mut Page<'_>) -> Result {
    page.line(0)
}

/// Lets a missing feature be turned off, but not on.
pub(super) fn only_off(on: bool, cause: &'static str) -> Verdict {
    if on {
        return refuse(EOPNOTSUPP, cause);
    }
    Ok(())
}

/// Reads a switch for protection information.
pub(super) fn check_protection(value: Value<'_>) -> Verdict<bool> {
    let on = value.boolean()?;
    let cause = "the module was built without protection information";
    only_off(on && !cfg!(CONFIG_RNVMET_PI), cause).map(|()| on)
}

/// Stores a value that has passed its checks.
pub(super) fn set<T>(field: &mut T, value: T) -> Verdict {
    *field = value;
    Ok(())
}

#[derive(Clone, Copy)]
pub(super) struct Value<'a>(pub(super) &'a CStr);

impl<'a> Value<'a> {
    pub(super) fn bytes(self) -> &'a [u8] {
        self.0.to_bytes()
    }

    /// Returns what precedes the first newline.
    pub(super) fn line(self) -> &'a [u8] {
        setting::line(self.bytes())
    }

    pub(super) fn boolean(self) -> Verdict<bool> {
        kstrtobool(self.0).or(refuse(EINVAL, "not a boolean"))
    }

    /// Fails with `ERANGE` if it does not fit.
    pub(super) fn unsigned<T: TryFrom<u64>>(self) -> Verdict<T> {
        util::parse_unsigned(self.0).map_err(|error| Refusal::new(error, "not a number in range"))
    }

    /// Fails with `EINVAL` if it does not fit.
    pub(super) fn small<T: TryFrom<u64>>(self) -> Verdict<T> {
        self.unsigned().or(refuse(EINVAL, "not a number in range"))
    }

    pub(super) fn int(self) -> Verdict<i32> {
        util::parse_int(self.0).or(refuse(EINVAL, "not a number in range"))
    }

    pub(super) fn leading_decimal(self) -> Verdict<u16> {
        let number = setting::leading_decimal(self.bytes());
        number.ok_or(Refusal::new(EINVAL, "not a decimal number in range"))
    }

    pub(super) fn version(self) -> Verdict<u32> {
        let version = setting::version(self.bytes());
        version.ok_or(Refusal::new(EINVAL, "not a version such as 2.1 or 1.2.1"))
    }

    /// Finds the whole value, less one newline, in `names`.
    pub(super) fn one_of<T: Copy>(self, names: &Names<T>) -> Verdict<T> {
        let text = self.bytes().strip_suffix(b"\n").unwrap_or(self.bytes());
        let found = names.iter().find(|(name, _)| name.as_bytes() == text);
        found
            .map(|(_, value)| *value)
            .ok_or(Refusal::new(EINVAL, "not a value that it takes"))
    }

    /// Returns the first word, which is empty if the value is blank.
    pub(super) fn word<const N: usize>(self) -> Verdict<Text<N>> {
        setting::word(self.bytes()).ok_or(Refusal::new(EINVAL, "too long"))
    }

    /// Returns the first line, which must be fit for a string field of Identify.
    pub(super) fn ascii<const N: usize>(self) -> Verdict<Text<N>> {
        let line = self.line();
        if !setting::is_printable(line) {
            return refuse(EINVAL, "not printable ASCII");
        }
        let text = Text::new(line).filter(|_| !line.is_empty());
        text.ok_or(Refusal::new(EINVAL, "empty or too long"))
    }

    /// Returns the first line, whatever its bytes.
    pub(super) fn path(self) -> Verdict<CString> {
        if self.line().is_empty() {
            return refuse(EINVAL, "the path is empty");
        }
        let mut path = KVec::new();
        path.extend_from_slice(self.line(), GFP_KERNEL)?;
        path.push(0, GFP_KERNEL)?;
        let path = CStr::from_bytes_until_nul(&path).map_err(|_| EINVAL)?;
        Ok(CString::try_from(path)?)
    }

    pub(super) fn uuid(self) -> Verdict<[u8; 16]> {
        util::parse_uuid(self.0).or(refuse(EINVAL, "not a UUID"))
    }

    pub(super) fn nguid(self) -> Verdict<[u8; 16]> {
        setting::nguid(self.bytes()).ok_or(Refusal::new(EINVAL, "not 16 bytes in hexadecimal"))
    }

    pub(super) fn eui64(self) -> Verdict<[u8; 8]> {
        setting::eui64(self.bytes()).ok_or(Refusal::new(EINVAL, "not 8 bytes in hexadecimal"))
    }
}

pub(super) fn nqn(name: &[u8]) -> Verdict<Nqn> {
    Nqn::new(name).ok_or(Refusal::new(EINVAL, "the name is empty or too long"))
}
