// SPDX-License-Identifier: GPL-2.0

//! From the bytes of a file to text whose lines end with LF.

use crate::problem::Problem;

pub fn decode(bytes: &[u8]) -> Result<String, Problem> {
    let mut text = String::new();
    // JSON starts with ASCII, so its zeroes give away an encoding that has no byte-order mark.
    let fault = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes, &mut text),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes, &mut text),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes, &mut text),
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes, &mut text),
        _ => utf8(bytes, &mut text),
    };
    let text = text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    match fault {
        Some(encoding) => {
            let cause = format!("this is not valid {encoding}; save the file as UTF-8");
            Err(Problem::new("", cause).on_line(text.matches('\n').count() + 1))
        }
        // DOS ends a file with Ctrl-Z.
        None => Ok(text.trim_end_matches('\x1a').to_owned()),
    }
}

// Each of these appends what is sound, and returns the encoding's name if that was not all.

fn utf8(bytes: &[u8], text: &mut String) -> Option<&'static str> {
    let chunk = bytes.utf8_chunks().next()?;
    text.push_str(chunk.valid());
    (!chunk.invalid().is_empty()).then_some("UTF-8")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16, text: &mut String) -> Option<&'static str> {
    let units = bytes.chunks_exact(2).map(|two| unit([two[0], two[1]]));
    let sound = char::decode_utf16(units).all(|c| c.map(|c| text.push(c)).is_ok());
    (!sound || bytes.len() % 2 == 1).then_some("UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32, text: &mut String) -> Option<&'static str> {
    let mut characters = bytes
        .chunks(4)
        .map(|four| char::from_u32(unit(four.try_into().ok()?)));
    (!characters.all(|c| c.map(|c| text.push(c)).is_some())).then_some("UTF-32")
}
