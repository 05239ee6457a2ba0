// SPDX-License-Identifier: GPL-2.0

//! `restore --follow`: starts what was left out when its device or address appears.

use super::partial;
use crate::{
    failure::fail,
    file::Origin,
    interrupt, kickstart,
    left_out::{LeftOut, Omission, Start},
    model::{Id, Kind, Node, Place},
    output::{note, plain},
    plan::plan,
    prerequisites::{self, Hindrance},
    target::{self, backend, Transaction},
};
use anyhow::Result;
use sd_notify::NotifyState;
use std::{
    env, thread,
    time::{Duration, Instant},
};

const POLL: Duration = Duration::from_secs(1);

/// After an attempt that the target has refused.
const RETRY: Duration = Duration::from_secs(15);

/// Returns when nothing is awaited. As a service it stays, since a reload may leave out more.
pub fn follow() -> Result<()> {
    let is_service = env::var_os("NOTIFY_SOCKET").is_some();
    let (mut shown, mut refused) = (None, Vec::<(String, Instant)>::new());
    if is_service {
        kickstart::saved::keep_repeating();
    }
    while interrupt::check().is_ok() {
        let left_out = LeftOut::load();
        if shown.as_ref() != Some(&left_out) {
            let status = summary(&left_out);
            let _ = sd_notify::notify(false, &[NotifyState::Status(&status), NotifyState::Ready]);
            shown = Some(left_out.clone());
        }
        let awaited = Vec::from_iter(left_out.0.iter().filter(|omission| omission.awaited));
        match (awaited.is_empty() && !is_service, left_out.0.is_empty()) {
            (true, true) => break,
            (true, false) => fail!(InvalidFile, "{}", summary(&left_out)),
            (false, _) => {}
        }
        refused.retain(|(_, at)| at.elapsed() < RETRY);
        let is_due = |each: &&Omission| refused.iter().all(|(object, _)| *object != each.object);
        let ready = awaited
            .into_iter()
            .filter(is_due)
            .filter(|each| may_start(each));
        let ready = Vec::from_iter(ready.map(|each| (each.object.clone(), Instant::now())));
        if !ready.is_empty() {
            refused.extend(ready);
            Transaction::run(take_up).unwrap_or_else(|error| note(format!("{error:#}")));
        }
        thread::sleep(POLL);
    }
    Ok(())
}

fn summary(LeftOut(omissions): &LeftOut) -> String {
    let each = |each: &Omission| plain(format!("{}: {}", each.object, each.cause));
    let first = Vec::from_iter(omissions.iter().take(5).map(each)).join("; ");
    match omissions.len() {
        0 => "Everything is in place".into(),
        count => format!("{count} left out: {first}"),
    }
}

/// A quick look, without the lock. An object that has gone gets its turn, to be forgotten.
fn may_start(omission: &Omission) -> bool {
    let read = |id: &Id| target::read_object(id).unwrap_or_default();
    match &omission.start {
        Some(Start::Namespace {
            subsystem, nsid, ..
        }) => {
            let place = Place::new(subsystem, nsid);
            let parent = read(&place.subsystem);
            parent.children.get(&place.namespace).is_none_or(|node| {
                prerequisites::missing_storage(&place, node).is_none()
                    && prerequisites::missing_quorum(&place, &parent).is_none()
            })
        }
        Some(Start::Port { id, .. }) => {
            prerequisites::missing_address(&read(&Id::new(Kind::Port, id))).is_none()
        }
        None => false,
    }
}

/// Starts what is awaited, and touches nothing else: other commands have run since the restore.
fn take_up(transaction: &mut Transaction) -> Result<()> {
    let live = match target::is_loaded() {
        true => target::read()?,
        false => Node::default(),
    };
    let before = LeftOut::load().follow(&live);
    let (mut wanted, mut left_out) = (live.clone(), before.clone());
    before.start(&mut wanted, |omission| omission.awaited);
    left_out.0.retain(|omission| !omission.awaited);
    for obstacle in prerequisites::find(&live, &wanted, &backend::read_all(&live)) {
        if !obstacle.is_awaited() {
            note(&obstacle.problem);
        }
        if obstacle.hindrance != Hindrance::Risky {
            left_out.add(obstacle.leave_out(&mut wanted).0);
        }
    }
    let steps = plan(&live, &wanted);
    partial::take(
        transaction,
        &steps,
        &wanted,
        &Origin::default(),
        &mut left_out,
    )?;
    for Omission { object, .. } in &before.0 {
        if left_out.0.iter().all(|still| still.object != *object) {
            note(format!("{object} has started"));
        }
    }
    left_out.store()
}
