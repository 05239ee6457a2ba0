// SPDX-License-Identifier: GPL-2.0

//! What is wrong with a configuration, and where.

use crate::output::plain;
use std::fmt;

#[derive(Clone, Debug)]
pub struct Problem {
    /// The path in configfs of what is at fault. Empty for the file as a whole.
    pub key: String,
    pub cause: String,
    /// Its line in the file, if that is known already.
    pub line: Option<usize>,
}

impl Problem {
    pub fn new(key: &str, cause: impl ToString) -> Self {
        Self {
            key: key.to_owned(),
            cause: cause.to_string(),
            line: None,
        }
    }

    pub fn on_line(self, line: usize) -> Self {
        let line = Some(line);
        Self { line, ..self }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.key.is_empty() {
            write!(f, "{}: ", plain(&self.key))?;
        }
        f.write_str(&plain(&self.cause))
    }
}

impl std::error::Error for Problem {}
