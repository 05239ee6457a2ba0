// SPDX-License-Identifier: GPL-2.0

//! The text of settings, as an administrator writes it and as nvmet reads it.

use crate::{nqn::Nqn, text::Text};

/// Returns what precedes the first newline.
pub fn line(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == b'\n').next().unwrap_or_default()
}

/// Returns the first word, which is empty if `text` is blank, unless it is too long.
pub fn word<const N: usize>(text: &[u8]) -> Option<Text<N>> {
    let word = text.split(is_space).find(|word| !word.is_empty());
    Text::new(word.unwrap_or_default())
}

/// Tells whether `text` is fit for a string field of Identify.
pub fn is_printable(text: &[u8]) -> bool {
    text.iter().all(|byte| (b' '..=b'~').contains(byte))
}

/// Reads the decimal number at the start, as `sscanf` does, but refuses one that does not fit.
pub fn leading_decimal(text: &[u8]) -> Option<u16> {
    split_decimal(text)?.0.try_into().ok()
}

/// Reads the number of an IP port as nvmet and Linux hosts do: `0x` starts a hexadecimal one, and
/// `0` an octal one.
pub fn port_number(text: &[u8]) -> Option<u16> {
    let (digits, radix) = match text.strip_prefix(b"+").unwrap_or(text) {
        [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
        digits @ [b'0', ..] => (digits, 8),
        digits => (digits, 10),
    };
    let digits = core::str::from_utf8(digits).ok();
    u16::from_str_radix(digits.filter(|digits| !digits.starts_with('+'))?, radix).ok()
}

/// Reads `MAJOR.MINOR` or `MAJOR.MINOR.TERTIARY`, as the VS property has it.
pub fn version(text: &[u8]) -> Option<u32> {
    let (major, rest) = split_decimal(text)?;
    let (minor, rest) = split_decimal(rest.strip_prefix(b".")?)?;
    let tertiary = match rest.strip_prefix(b".").map(skip_space) {
        Some(rest @ [b'0'..=b'9', ..]) => split_decimal(rest)?.0,
        _ => 0,
    };
    (major <= 0xffff && minor <= 0xff && tertiary <= 0xff)
        .then_some((major << 16) | (minor << 8) | tertiary)
}

/// Reads 16 pairs of hexadecimal digits, each of which may be followed by `-` or `:`.
pub fn nguid(text: &[u8]) -> Option<[u8; 16]> {
    Some(split_hex(text)?.0)
}

/// Reads 8 such pairs, and refuses more: half of a longer identifier might not be unique.
pub fn eui64(text: &[u8]) -> Option<[u8; 8]> {
    let (eui64, rest) = split_hex(text)?;
    skip_space(rest).is_empty().then_some(eui64)
}

/// Returns the words of a list, unless it is blank. `-` stands for a list of none.
pub fn list(text: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let text = text.trim_ascii();
    let words = text.split(u8::is_ascii_whitespace);
    (!text.is_empty()).then(|| words.filter(move |word| !word.is_empty() && text != b"-"))
}

/// Reads `NQN=COMMANDS/BYTES`.
pub fn host_limit(word: &[u8]) -> Option<(Nqn, u64, u64)> {
    let equals = word.iter().rposition(|&byte| byte == b'=')?;
    let (nqn, rates) = word.split_at_checked(equals)?;
    let mut rates = rates.get(1..)?.split(|&byte| byte == b'/');
    let mut rate = || core::str::from_utf8(rates.next()?).ok()?.parse().ok();
    let limit = (Nqn::new(nqn)?, rate()?, rate()?);
    rates.next().is_none().then_some(limit)
}

/// As the kernel's `isspace`.
fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r' | 0xa0)
}

fn skip_space(text: &[u8]) -> &[u8] {
    let count = text.iter().take_while(|byte| is_space(byte)).count();
    text.get(count..).unwrap_or_default()
}

/// Splits `N` pairs of hexadecimal digits, and their separators, from what follows them.
fn split_hex<const N: usize>(mut text: &[u8]) -> Option<([u8; N], &[u8])> {
    let digit = |c: &u8| char::from(*c).to_digit(16);
    let mut bytes = [0; N];
    for byte in &mut bytes {
        let ([high, low], rest) = text.split_first_chunk()?;
        *byte = ((digit(high)? << 4) | digit(low)?) as u8;
        text = match rest {
            [b'-' | b':', rest @ ..] => rest,
            _ => rest,
        };
    }
    Some((bytes, text))
}

/// Splits the decimal number that follows any white space from what follows it.
fn split_decimal(text: &[u8]) -> Option<(u32, &[u8])> {
    let text = skip_space(text);
    let count = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (digits, rest) = text.split_at_checked(count)?;
    Some((core::str::from_utf8(digits).ok()?.parse().ok()?, rest))
}
