// SPDX-License-Identifier: GPL-2.0

//! Keep alive timeouts.

/// Keep alive timeouts are multiples of this many milliseconds.
pub(crate) const KATO_GRANULARITY: u32 = 1000;

pub(crate) fn round_kato(kato: u32) -> u32 {
    kato.checked_next_multiple_of(KATO_GRANULARITY)
        .unwrap_or(kato)
}
