// SPDX-License-Identifier: GPL-2.0

//! Why a change of the configuration was refused.

use kernel::{alloc::AllocError, fmt, prelude::*, str::CString};

/// An errno for the caller, with a cause for the one line that [`Self::report`] logs.
pub(crate) struct Refusal {
    error: Error,
    cause: &'static str,
    subject: Option<CString>,
}

/// The result of a change of the configuration. A refused one has changed nothing.
pub(crate) type Verdict<T = ()> = Result<T, Refusal>;

impl Refusal {
    pub(crate) fn new(error: Error, cause: &'static str) -> Self {
        Self {
            error,
            cause,
            subject: None,
        }
    }

    /// Names the path or address that the cause ends with.
    pub(crate) fn of(self, subject: impl fmt::Display) -> Self {
        let subject = CString::try_from_fmt(fmt!("{subject}")).ok();
        Self { subject, ..self }
    }

    /// Logs the refusal of `action` on `object`, and returns the errno.
    pub(crate) fn report(self, object: &dyn fmt::Display, action: impl fmt::Display) -> Error {
        let subject = self.subject.as_ref().and_then(|s| s.to_str().ok());
        let (space, subject) = subject.map_or(("", ""), |subject| (" ", subject));
        let (cause, error) = (self.cause, self.error);
        pr_err!("{object}: {action}: {cause}{space}{subject} ({error:?})\n");
        error
    }
}

/// Returns a refusal.
pub(crate) fn refuse<T>(error: Error, cause: &'static str) -> Verdict<T> {
    Err(Refusal::new(error, cause))
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::new(error, "the kernel is short of resources")
    }
}

impl From<AllocError> for Refusal {
    fn from(_: AllocError) -> Self {
        ENOMEM.into()
    }
}
