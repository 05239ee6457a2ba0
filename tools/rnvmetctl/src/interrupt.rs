// SPDX-License-Identifier: GPL-2.0

//! Signals that ask the program to stop.

use crate::failure::fail;
use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::sync::{
    atomic::{AtomicBool, Ordering},
    Arc, OnceLock,
};

static INTERRUPTED: OnceLock<Arc<AtomicBool>> = OnceLock::new();

/// From here on a signal does not end the program, but makes [`check`] fail.
pub fn defer() -> Result<()> {
    let flag = Arc::default();
    if INTERRUPTED.set(Arc::clone(&flag)).is_ok() {
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&flag))?;
        }
    }
    Ok(())
}

pub fn check() -> Result<()> {
    match INTERRUPTED.get() {
        Some(flag) if flag.load(Ordering::Relaxed) => fail!(Interrupted, "interrupted"),
        _ => Ok(()),
    }
}
