// SPDX-License-Identifier: GPL-2.0

//! The state file. It has the entries too, since a host that found its log empty after a restart
//! would disconnect its disks.

use super::{
    directory::{Shared, Target},
    hosts::Host,
};
use crate::{
    failure::{fail, Code},
    output::note,
    storage,
};
use anyhow::{Context, Result};
use rustix::fs::{flock, FlockOperation};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder, File},
    future::Future,
    io,
    net::SocketAddr,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    rc::Rc,
    time::{Duration, Instant},
};
use tokio::{
    sync::{watch, Mutex, Notify},
    task, time,
};

const VERSION: u32 = 1;

/// A change in entries waits so long, since the hosts' notices are more urgent.
const DELAY: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
pub struct State<T = BTreeMap<SocketAddr, Target>, H = BTreeMap<Rc<str>, Host>> {
    version: u32,
    pub nqn: String,
    pub targets: T,
    pub hosts: H,
}

/// The changes that are to be saved, by number.
#[derive(Default)]
pub struct Saving {
    requested: u64,
    wanted: Rc<Notify>,
    /// The last that has been tried, and whether that succeeded.
    tried: watch::Sender<(u64, bool)>,
    pub fault: Option<String>,
}

impl Saving {
    pub fn request(&mut self) {
        self.requested += 1;
        self.wanted.notify_one();
    }

    /// Returns what tells whether all changes so far have reached the disk.
    pub fn confirmation(&mut self) -> impl Future<Output = bool> + 'static {
        self.request();
        let (number, mut tried) = (self.requested, self.tried.subscribe());
        async move {
            let outcome = tried.wait_for(|(last, _)| *last >= number).await;
            outcome.is_ok_and(|outcome| outcome.1)
        }
    }
}

pub struct Store {
    path: Mutex<PathBuf>,
    /// The directory, which is locked.
    _lock: File,
}

impl Store {
    pub fn open(directory: &Path) -> Result<(Self, State)> {
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory);
        let lock = made.and_then(|()| File::open(directory));
        let lock = lock
            .with_context(|| Code::Storage.with(format!("cannot use {}", directory.display())))?;
        if flock(&lock, FlockOperation::NonBlockingLockExclusive).is_err() {
            fail!(InUse, "another controller uses {}", directory.display());
        }
        let path = directory.join("state.json");
        let state = read(&path).with_context(|| {
            let advice = "move it away to start without registrations, and with a new name";
            Code::InvalidFile.with(format!("cannot read {}; {advice}", path.display()))
        })?;
        let path = Mutex::new(path);
        Ok((Self { path, _lock: lock }, state))
    }

    pub async fn save(&self, shared: &Shared) -> Result<()> {
        let path = self.path.lock().await;
        let (number, bytes) = {
            let directory = shared.borrow();
            let state = State {
                version: VERSION,
                nqn: String::from_utf8_lossy(directory.nqn.as_bytes()).into_owned(),
                targets: &directory.targets,
                hosts: &directory.hosts.by_name,
            };
            (directory.saving.requested, serde_json::to_vec(&state)?)
        };
        let file = path.clone();
        let outcome =
            task::spawn_blocking(move || storage::replace(&file, bytes, storage::PRIVATE)).await?;
        let saving = &mut shared.borrow_mut().saving;
        saving.fault = outcome.as_ref().err().map(|error| format!("{error:#}"));
        saving.tried.send_replace((number, outcome.is_ok()));
        outcome
    }
}

fn read(path: &Path) -> Result<State> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let uuid = fs::read_to_string("/proc/sys/kernel/random/uuid")?;
            return Ok(State {
                version: VERSION,
                nqn: format!("nqn.2014-08.org.nvmexpress:uuid:{}", uuid.trim()),
                targets: BTreeMap::new(),
                hosts: BTreeMap::new(),
            });
        }
        result => result?,
    };
    let Versioned { version } = serde_json::from_slice(&bytes)?;
    anyhow::ensure!(
        version == VERSION,
        "it has version {version}, which is from a later release"
    );
    Ok(serde_json::from_slice(&bytes)?)
}

pub async fn save_changes(store: Rc<Store>, shared: Shared) {
    let (wanted, mut has_failed) = (shared.borrow().saving.wanted.clone(), false);
    loop {
        match has_failed {
            true => drop(time::timeout(RETRY, wanted.notified()).await),
            false => wanted.notified().await,
        }
        time::sleep(DELAY).await;
        let start = Instant::now();
        let outcome = store.save(&shared).await;
        if let (Err(error), false) = (&outcome, has_failed) {
            note(format!("{error:#}"));
        }
        has_failed = outcome.is_err();
        time::sleep(start.elapsed()).await;
    }
}
