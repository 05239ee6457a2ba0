// SPDX-License-Identifier: GPL-2.0

//! Following the log of one target.

use super::{
    catalog::Path,
    client::Client,
    directory::{Directory, Shared, Standing},
    limits::{MAX_ENTRIES, MAX_ENTRIES_PER_TARGET, TRANSFER_TIME},
};
use crate::output::{note, plain};
use anyhow::{ensure, Context, Result};
use nvme_proto::discovery::{Entry, Header, RECORD_LEN};
use std::{
    cell::Cell,
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    rc::Rc,
    time::{Duration, Instant},
};
use tokio::{task, time};
use zerocopy::FromBytes;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(8);

/// Gives each target that has no task one.
pub fn start_new(shared: &Shared) {
    for (&address, target) in &mut shared.borrow_mut().targets {
        let spawn = || task::spawn_local(follow(shared.clone(), address)).abort_handle();
        target.task.get_or_insert_with(spawn);
    }
}

async fn follow(shared: Shared, address: SocketAddr) {
    let mut pause = FIRST_RETRY;
    loop {
        let start = Instant::now();
        let Err(error) = stay_connected(&shared, address).await;
        note_loss(&mut shared.borrow_mut(), address, format!("{error:#}"));
        if start.elapsed() > LAST_RETRY {
            pause = FIRST_RETRY;
        }
        time::sleep(pause).await;
        pause = LAST_RETRY.min(2 * pause);
    }
}

/// Its entries are only marked at first. Hosts may well reach what we cannot, and would disconnect.
fn note_loss(directory: &mut Directory, address: SocketAddr, cause: String) {
    directory.counters.failed_pulls += 1;
    let Some(target) = directory.targets.get_mut(&address) else {
        return;
    };
    let (since, mut has_changed) = match target.standing {
        Standing::Lost { since, .. } => (since, false),
        _ => (Instant::now(), true),
    };
    if has_changed {
        note(format!(
            "cannot pull the target at {address}: {}",
            plain(&cause)
        ));
    }
    target.standing = Standing::Lost { since, cause };
    let is_configured = directory.config.targets.contains(&address);
    if since.elapsed() >= directory.config.drop_after
        && !(is_configured && target.entries.is_empty())
    {
        note(format!("dropping the entries of the target at {address}"));
        target.entries = Vec::new();
        if !is_configured {
            directory.targets.remove(&address);
        }
        has_changed = true;
    }
    if has_changed {
        directory.note_change();
    }
}

async fn stay_connected(shared: &Shared, address: SocketAddr) -> Result<Infallible> {
    let (nqn, secret, in_transit) = {
        let directory = shared.borrow();
        (
            directory.nqn,
            directory.secret.clone(),
            directory.entries_in_transit.clone(),
        )
    };
    let mut client = Client::connect(address, nqn, secret.as_deref()).await?;
    loop {
        let start = Instant::now();
        let pull = time::timeout(TRANSFER_TIME, pull(&mut client, address.ip(), &in_transit));
        let (generation, entries) = pull
            .await
            .context("its log has not arrived whole in time")??;
        shared.borrow_mut().set_entries(address, entries)?;
        time::sleep(start.elapsed().min(FIRST_RETRY)).await;
        // The look at the header is for targets that send no notices.
        while !client.wait_for_notice().await? && header(&mut client).await?.genctr == generation {}
    }
}

async fn header(client: &mut Client) -> Result<Header> {
    let bytes = client.read_log(0, RECORD_LEN).await?;
    Ok(Header::read_from_prefix(&bytes)
        .ok()
        .context("its log is cut short")?
        .0)
}

/// Counts entries in transit until it is dropped.
struct Claim<'a>(&'a Cell<usize>, usize);

impl Claim<'_> {
    fn grow(&mut self, more: usize) -> Result<()> {
        ensure!(
            self.0.get() + more <= MAX_ENTRIES,
            "too many entries are being pulled"
        );
        self.0.set(self.0.get() + more);
        self.1 += more;
        Ok(())
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() - self.1);
    }
}

/// Returns the generation and the entries of a log that has not changed while it was read.
async fn pull(
    client: &mut Client,
    target: IpAddr,
    in_transit: &Cell<usize>,
) -> Result<(u64, Vec<Rc<Path>>)> {
    let mut before = header(client).await?;
    loop {
        let (count, most) = (before.numrec.get(), MAX_ENTRIES_PER_TARGET);
        ensure!(before.recfmt == 0, "its log has an unknown format");
        ensure!(count <= most as u64, "its log has more than {most} entries");
        let read = entries(client, count as usize, target, Claim(in_transit, 0)).await;
        let after = header(client).await;
        // A log that has shrunk meanwhile makes a read fail.
        match (after, read) {
            (Ok(after), _) if after.genctr != before.genctr => before = after,
            (Ok(_), Ok(entries)) => return Ok((before.genctr.get(), entries)),
            (_, Err(error)) | (Err(error), _) => return Err(error),
        }
    }
}

async fn entries(
    client: &mut Client,
    count: usize,
    target: IpAddr,
    mut claim: Claim<'_>,
) -> Result<Vec<Rc<Path>>> {
    let (end, piece, mut entries) = ((count + 1) * RECORD_LEN, client.max_transfer, Vec::new());
    for offset in (RECORD_LEN..end).step_by(piece) {
        let bytes = client.read_log(offset, piece.min(end - offset)).await?;
        claim.grow(bytes.len() / RECORD_LEN)?;
        let records = bytes
            .chunks(RECORD_LEN)
            .filter_map(|record| Entry::ref_from_prefix(record).ok());
        entries.extend(records.filter_map(|(entry, _)| Path::of(entry, target).map(Rc::new)));
    }
    Ok(entries)
}
