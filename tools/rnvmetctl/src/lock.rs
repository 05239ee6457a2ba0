// SPDX-License-Identifier: GPL-2.0

//! The right to change the target and this program's files.

use crate::{failure::Code, interrupt, output::note, storage::PRIVATE};
use anyhow::{Context, Result};
use rustix::fs::{flock, FlockOperation};
use std::{
    env,
    fs::{self, File},
    io::Write,
    os::unix::fs::OpenOptionsExt,
    process,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// It names the last command that has held the lock.
const PATH: &str = "/run/rnvmetctl.lock";

/// How long to wait without a word.
const PATIENCE: Duration = Duration::from_secs(2);

/// It ends with the process at the latest.
pub struct Lock {
    _file: File,
    /// Whether this process held it last, so that no other command has run since.
    pub was_ours: bool,
}

impl Lock {
    pub fn take() -> Result<Self> {
        Self::try_take()?.map_or_else(|| Self::sign(wait_for(open()?)?), Ok)
    }

    /// Returns `None` if another command has it.
    pub fn try_take() -> Result<Option<Self>> {
        let file = open()?;
        let taken = flock(&file, FlockOperation::NonBlockingLockExclusive).ok();
        taken.map(|()| Self::sign(file)).transpose()
    }

    fn sign(mut file: File) -> Result<Self> {
        let command = env::args_os().nth(1).unwrap_or_default();
        let name = format!("{} (process {})", command.to_string_lossy(), process::id());
        let was_ours = holder() == name;
        file.set_len(0)?;
        // A full /run must not keep the administrator out.
        let _ = file.write_all(name.as_bytes());
        Ok(Self {
            _file: file,
            was_ours,
        })
    }
}

fn open() -> Result<File> {
    let mut options = File::options();
    let file = options.append(true).create(true).mode(PRIVATE).open(PATH);
    file.context(Code::Permission.with(format!("this needs root: cannot open {PATH}")))
}

fn holder() -> String {
    fs::read_to_string(PATH).unwrap_or_default()
}

/// A thread does the waiting, since a signal would not end it.
fn wait_for(file: File) -> Result<File> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(flock(&file, FlockOperation::LockExclusive).map(|()| file)));
    let mut silent_since = Some(Instant::now());
    loop {
        if let Ok(taken) = receiver.recv_timeout(Duration::from_millis(250)) {
            return taken.context("cannot take the lock");
        }
        interrupt::check()?;
        if silent_since.take_if(|at| at.elapsed() > PATIENCE).is_some() {
            note(format!("waiting for another command: {}", holder()));
        }
    }
}
