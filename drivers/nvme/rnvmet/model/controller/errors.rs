// SPDX-License-Identifier: GPL-2.0

//! A controller's error log.

use kernel::prelude::*;
use nvme_proto::{
    capsule::Sqe, command::QueueKind, limits::ERROR_LOG_ENTRIES, log::ErrorEntry, status::Error,
};

#[derive(Default)]
pub(crate) struct ErrorLog {
    /// The oldest first.
    entries: KVec<ErrorEntry>,
    count: u64,
    media_errors: u64,
}

impl ErrorLog {
    /// Returns whether the log now has an entry for the error.
    pub(crate) fn record(&mut self, qid: u16, kind: QueueKind, sqe: &Sqe, error: &Error) -> bool {
        self.count = self.count.saturating_add(1);
        if error.status.is_media_error() {
            self.media_errors = self.media_errors.saturating_add(1);
        }
        if self.entries.len() >= ERROR_LOG_ENTRIES {
            let _ = self.entries.remove(0);
        }
        let entry = ErrorEntry::new(self.count, qid, kind, sqe, error);
        self.entries.push(entry, GFP_KERNEL | __GFP_NOWARN).is_ok()
    }

    pub(crate) fn newest_first(&self) -> impl Iterator<Item = &ErrorEntry> {
        self.entries.iter().rev()
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    pub(crate) fn media_errors(&self) -> u64 {
        self.media_errors
    }
}
