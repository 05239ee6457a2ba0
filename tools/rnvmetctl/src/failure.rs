// SPDX-License-Identifier: GPL-2.0

//! Why a command has failed, in a word that programs can rely on.

use serde::Serialize;
use std::{fmt, io};

/// These are a stable interface. Codes may be added.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    Usage,
    Permission,
    NoTarget,
    NotFound,
    Ambiguous,
    InvalidInput,
    InvalidFile,
    InUse,
    Replaced,
    Conflict,
    NeedsForce,
    Unsupported,
    Refused,
    Storage,
    Keys,
    Timeout,
    Interrupted,
    Failed,
}

#[derive(Debug)]
pub struct Failure {
    code: Code,
    message: String,
}

impl Code {
    /// Returns an error, or a context for one.
    pub fn with(self, message: impl ToString) -> Failure {
        Failure {
            code: self,
            message: message.to_string(),
        }
    }

    /// Returns the outermost code of `error`.
    pub fn of(error: &anyhow::Error) -> Self {
        let cause = error.downcast_ref::<io::Error>().map(io::Error::kind);
        match (error.downcast_ref::<Failure>(), cause) {
            (Some(failure), _) => failure.code,
            (None, Some(io::ErrorKind::PermissionDenied)) => Self::Permission,
            (None, _) => Self::Failed,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

/// Returns from the function with a [`Code`] and a formatted message.
macro_rules! fail {
    ($code:ident, $($message:tt)+) => {
        return Err($crate::failure::Code::$code.with(format!($($message)+)).into())
    };
}
pub(crate) use fail;
