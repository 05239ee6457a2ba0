// SPDX-License-Identifier: GPL-2.0

//! Text for people. Names come from hosts and from files, so none reaches a terminal as it is.

use std::{
    fmt::{Display, Write as _},
    io::{self, Write},
    sync::{Mutex, PoisonError},
};

/// Writes whatever is not printable ASCII as `\xNN`. A second pass changes nothing.
pub fn plain(text: impl AsRef<[u8]>) -> String {
    let mut plain = String::new();
    for &byte in text.as_ref() {
        if byte == b' ' || byte.is_ascii_graphic() {
            plain.push(byte.into());
        } else {
            let _ = write!(plain, "\\x{byte:02x}");
        }
    }
    plain
}

pub fn print(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}

/// Writes to standard error. A terminal that has gone must not stop a change halfway.
pub fn note(message: impl Display) {
    for line in message.to_string().lines() {
        let _ = writeln!(io::stderr(), "rnvmetctl: {}", plain(line));
    }
}

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// As [`note`], and keeps each line for the JSON report. A line is said only once.
pub fn warn(message: impl Display) {
    let mut warnings = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
    for line in message.to_string().lines().map(plain) {
        if !warnings.contains(&line) {
            note(&line);
            warnings.push(line);
        }
    }
}

pub fn warn_of_each(messages: impl IntoIterator<Item = impl Display>) {
    warn(abridged(messages));
}

/// Returns the first messages, one on a line, and only counts the rest.
pub fn abridged(messages: impl IntoIterator<Item = impl Display>) -> String {
    let mut messages = messages.into_iter();
    let mut lines: Vec<_> = messages.by_ref().take(20).map(|m| m.to_string()).collect();
    if let more @ 1.. = messages.count() {
        lines.push(format!("and {more} more"));
    }
    lines.join("\n")
}

pub fn warnings() -> Vec<String> {
    WARNINGS
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .clone()
}

/// Returns such as `1.5G` for powers of 1000, or `16Mi` for powers of 1024.
pub fn amount(number: u64, base: u64) -> String {
    let power = number.checked_ilog(base).unwrap_or(0).min(5);
    if power == 0 {
        return number.to_string();
    }
    let figure = format!("{:.2}", number as f64 / base.pow(power) as f64);
    let unit = ["K", "M", "G", "T", "P"][power as usize - 1];
    let binary = if base == 1024 { "i" } else { "" };
    [
        figure.trim_end_matches('0').trim_end_matches('.'),
        unit,
        binary,
    ]
    .concat()
}

/// Quotes `word` for a POSIX shell, if it needs that.
pub fn shell_word(word: &str) -> String {
    let harmless = |c: char| c.is_ascii_alphanumeric() || "%+,-./:=@_".contains(c);
    if !word.is_empty() && word.chars().all(harmless) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// Lines up rows under a heading. A column whose title starts with `>` is aligned to the right.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let titles = heading.map(|title| title.trim_start_matches('>').to_owned());
    let rows: Vec<_> = std::iter::once(titles)
        .chain(rows.into_iter().map(|row| row.map(plain)))
        .collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let mut text = String::new();
    for row in &rows {
        for ((cell, width), title) in row.iter().zip(widths).zip(heading) {
            let _ = match title.starts_with('>') {
                true => write!(text, "{cell:>width$}  "),
                false => write!(text, "{cell:width$}  "),
            };
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_text_has_no_escape_and_no_change_of_direction() {
        let escaped = plain("a\x1b[2J\n\u{9b}\u{202e}b");
        assert_eq!(escaped, r"a\x1b[2J\x0a\xc2\x9b\xe2\x80\xaeb");
        assert_eq!(plain(&escaped), escaped);
    }

    #[test]
    fn a_shell_reads_back_each_word() {
        for word in ["", "nqn.a:b", "it's $(x) `y` \"z\" *", "~root", "a\nb"] {
            let script = format!("printf %s {}", shell_word(word));
            let shell = std::process::Command::new("sh")
                .args(["-c", &script])
                .output();
            assert_eq!(shell.unwrap().stdout, word.as_bytes());
        }
    }

    #[test]
    fn columns_line_up() {
        let rows = [["a\t", "1"], ["b", "100"]].map(|row| row.map(String::from));
        assert_eq!(
            table(["NAME", ">N"], rows),
            "NAME     N\na\\x09    1\nb      100\n"
        );
    }
}
