// SPDX-License-Identifier: GPL-2.0

//! The kickstart requests that the service repeats.

use super::{chosen_ports, Offer};
use crate::{failure::Code, lock::Lock, output::note, storage, target};
use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs, io,
    path::Path,
    thread,
    time::{Duration, Instant},
};

const PATH: &str = "/etc/nvmet/kickstart.json";
const VERSION: u32 = 1;

const POLL: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(15);
/// The controller may have dropped us while it could not reach us, or have lost its state.
const REPEAT: Duration = Duration::from_secs(300);

/// The identifiers of the ports to offer to each controller. None stands for all.
type Controllers = BTreeMap<String, Vec<u16>>;

#[derive(Serialize, Deserialize)]
struct File {
    version: u32,
    controllers: Controllers,
}

fn load() -> Result<Controllers> {
    let parse = || {
        let file: File = match fs::read(PATH) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Controllers::new()),
            bytes => serde_json::from_slice(&bytes?)?,
        };
        ensure!(file.version == VERSION, "it is from a later release");
        Ok(file.controllers)
    };
    parse().with_context(|| Code::InvalidFile.with(format!("cannot read {PATH}")))
}

/// Returns the step that it takes, if any.
fn edit(dry_run: bool, change: impl Fn(&mut Controllers)) -> Result<Option<String>> {
    let changed = || -> Result<Option<Controllers>> {
        let old = load()?;
        let mut new = old.clone();
        change(&mut new);
        Ok((new != old).then_some(new))
    };
    // Only a change needs root.
    if changed()?.is_none() {
        return Ok(None);
    }
    let _lock = Lock::take()?;
    if let Some(controllers) = changed()?.filter(|_| !dry_run) {
        let file = File {
            version: VERSION,
            controllers,
        };
        storage::replace(
            Path::new(PATH),
            serde_json::to_string_pretty(&file)? + "\n",
            storage::PUBLIC,
        )?;
    }
    Ok(Some(format!("write {PATH}")))
}

pub fn add(address: &str, ports: &[u16], dry_run: bool) -> Result<Option<String>> {
    edit(dry_run, |all| {
        drop(all.insert(address.to_owned(), ports.to_vec()))
    })
}

/// Without `ports`, it removes the whole request.
pub fn remove(address: &str, ports: &[u16], dry_run: bool) -> Result<Option<String>> {
    let root = target::read_ports()?;
    let listening =
        crate::model::port::listening_on_tcp(&root).filter_map(|(id, _)| id.name.parse().ok());
    let listening: Vec<u16> = listening.collect();
    edit(dry_run, |all| {
        let Some(saved) = all.remove(address).filter(|_| !ports.is_empty()) else {
            return;
        };
        let mut rest = if saved.is_empty() {
            listening.clone()
        } else {
            saved
        };
        rest.retain(|id| !ports.contains(id));
        all.extend((!rest.is_empty()).then(|| (address.to_owned(), rest)));
    })
}

/// What one controller has been told.
#[derive(Default)]
struct Told {
    registered: Offer,
    /// The last attempt, and when it is to be repeated.
    tried: Option<(Offer, Instant)>,
    fault: Option<String>,
}

impl Told {
    fn update(&mut self, address: &str, offer: Offer) {
        if (self.tried.as_ref()).is_some_and(|(last, due)| *last == offer && Instant::now() < *due)
        {
            return;
        }
        let fault = self
            .tell(address, &offer)
            .err()
            .map(|error| format!("{error:#}"));
        match &fault {
            Some(cause) if fault != self.fault => note(format!("kickstart of {address}: {cause}")),
            _ => {}
        }
        let pause = if fault.is_some() { RETRY } else { REPEAT };
        (self.tried, self.fault) = (Some((offer, Instant::now() + pause)), fault);
    }

    fn tell(&mut self, address: &str, offer: &Offer) -> Result<()> {
        // With no port left, the server is being stopped or set up anew. If the entries went now,
        // hosts would disconnect disks that are about to come back.
        if offer.0.is_empty() {
            return Ok(());
        }
        offer.send(address, TIMEOUT, true)?;
        let mut gone = std::mem::replace(&mut self.registered, offer.clone());
        gone.0
            .retain(|(old, _)| offer.0.iter().all(|(new, _)| new != old));
        if !gone.0.is_empty() {
            gone.send(address, TIMEOUT, false)?;
        }
        Ok(())
    }
}

/// Sends each saved request now, and again whenever the ports change, from a thread of its own.
pub fn keep_repeating() {
    let (mut told, mut fault) = (BTreeMap::<String, Told>::new(), String::new());
    let mut round = move || {
        let controllers = load()?;
        told.retain(|address, _| controllers.contains_key(address));
        if !controllers.is_empty() && target::is_loaded() {
            let root = target::read_ports()?;
            for (address, ids) in controllers {
                let offer = Offer::of(&root, &chosen_ports(&root, &ids));
                told.entry(address.clone())
                    .or_default()
                    .update(&address, offer);
            }
        }
        anyhow::Ok(())
    };
    thread::spawn(move || loop {
        let now = round().map_or_else(|error| format!("{error:#}"), |()| String::new());
        if std::mem::replace(&mut fault, now) != fault {
            note(&fault);
        }
        thread::sleep(POLL);
    });
}
