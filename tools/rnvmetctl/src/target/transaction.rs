// SPDX-License-Identifier: GPL-2.0

//! A change that happens whole or not at all.

use super::{perform, read};
use crate::{announce, file::Origin, model::Node, output::note, plan::plan, storage::Lock};
use anyhow::{anyhow, bail, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::sync::{
    atomic::{AtomicBool, Ordering},
    Arc,
};

pub struct Transaction {
    /// The configuration as it was when the lock was taken.
    pub live: Node,
    interrupted: Arc<AtomicBool>,
    _lock: Lock,
}

impl Transaction {
    /// From here on a signal does not end the program, but makes [`Self::commit`] go back.
    pub fn begin(lock: Lock) -> Result<Self> {
        let interrupted = Arc::default();
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        Ok(Self {
            live: read()?,
            interrupted,
            _lock: lock,
        })
    }

    /// Brings the target to `wanted` and runs `finish`. If either fails, brings it back.
    pub fn commit(
        &self,
        wanted: &Node,
        origin: &Origin,
        finish: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let done = plan(&self.live, wanted).iter().try_for_each(|step| {
            if self.interrupted.load(Ordering::Relaxed) {
                bail!("interrupted");
            }
            perform(step).map_err(|problem| anyhow!(origin.locate(&problem)))
        });
        let result = done.and_then(|()| finish()).map_err(|error| {
            let outcome = self.roll_back().map_or_else(
                |failure| format!("the previous configuration is NOT wholly back:\n{failure:#}"),
                |()| "the previous configuration is in place".into(),
            );
            anyhow!("{error:#}\n{outcome}")
        });
        if let Err(error) = announce::refresh() {
            note(format!("the mDNS announcements are out of date: {error:#}"));
        }
        result
    }

    /// Goes on after a step that fails, to bring back all that it can.
    fn roll_back(&self) -> Result<()> {
        let steps = plan(&read()?, &self.live);
        let failures = steps.iter().filter_map(|step| perform(step).err());
        Origin::default().refuse(&failures.collect::<Vec<_>>())
    }
}
