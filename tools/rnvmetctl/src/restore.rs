// SPDX-License-Identifier: GPL-2.0

//! `restore`, `check` and `clear`: the commands for a whole configuration.

mod follow;
mod isolate;
mod partial;

pub use follow::follow;

use crate::{
    advice,
    cli::{Mode, Restore},
    device,
    failure::{fail, Code},
    file::{self, Document, Origin, Unknown},
    impact,
    keys::{self, TlsKeys},
    left_out::{LeftOut, Omission},
    model::{Kind, Node},
    output::{print, warn},
    plan::{complete, plan, Defaults, Step},
    prerequisites::{self, Hindrance, Obstacle},
    problem::Problem,
    report::Report,
    saved::{self, Update},
    target::{
        self,
        backend::{self, Backends},
        scratch, Transaction,
    },
};
use anyhow::Result;
use serde_json::json;
use std::{
    path::Path,
    thread,
    time::{Duration, Instant},
};

pub fn check(path: &Path, show: bool) -> Result<()> {
    let document = Document::load(path, Unknown::Refuse)?;
    document.origin.warn(&document.warnings);
    document.origin.warn(&advice::review(&document.config));
    if show {
        print(&file::to_json(&document.config))?;
    }
    Ok(())
}

pub fn clear(mode: Mode) -> Result<Report> {
    if !target::is_loaded() {
        return Ok(Report::default());
    }
    Transaction::run(|transaction| {
        let (live, nothing) = (target::read()?, Node::default());
        let (steps, mut report) = (plan(&live, &nothing), Report::default());
        impact::announce(&live, &nothing, &steps);
        report.add(&transaction.taken);
        report.add(&steps);
        if !mode.dry_run {
            transaction.commit(&steps, &Origin::default(), || LeftOut::default().store())?;
        }
        Ok(report)
    })
}

pub fn restore(options: &Restore) -> Result<Report> {
    let unknown = match options.skip_unknown {
        true => Unknown::Skip,
        false => Unknown::Refuse,
    };
    let document = match options.skip_faulty {
        true => Document::load_with_faults(&options.file, unknown)?,
        false => Document::load(&options.file, unknown)?,
    };
    document.origin.warn(&document.warnings);
    document.origin.warn(&advice::review(&document.config));
    if let Some(patience) = options.wait {
        wait(&document, patience);
    }
    Transaction::run(|transaction| apply(transaction, &document, options))
}

/// No port opens meanwhile. A host keeps trying a closed port, but gives up on a missing subsystem.
fn wait(document: &Document, patience: Duration) {
    let (start, mut sound) = (Instant::now(), document.config.clone());
    isolate::isolate(&mut sound, &Node::default(), &document.faults);
    while prerequisites::is_anything_missing(&sound) && start.elapsed() < patience {
        thread::sleep(Duration::from_millis(250));
    }
}

fn apply(transaction: &mut Transaction, document: &Document, options: &Restore) -> Result<Report> {
    if !options.mode.dry_run {
        target::load()?;
    }
    let (live, origin) = (target::read()?, &document.origin);
    let backends = backend::read_all(&live);
    let (mut wanted, mut left_out) = settle(document, &live, options)?;
    let mut refusals = Vec::new();
    for obstacle in prerequisites::find(&live, &wanted, &backends) {
        match verdict(&obstacle, options) {
            Verdict::Warn => origin.warn(&[obstacle.problem]),
            Verdict::Refuse => refusals.push(obstacle),
            Verdict::LeaveOut => {
                let (omission, problem) = obstacle.leave_out(&mut wanted);
                left_out.add(omission);
                origin.warn(&[problem]);
            }
        }
    }
    if let Some(code) = refusals.first().map(Obstacle::code) {
        let problems = refusals.into_iter().map(|obstacle| obstacle.problem);
        origin
            .refuse(&Vec::from_iter(problems))
            .map_err(|error| code.with(error))?;
    }

    let steps = plan(&live, &wanted);
    for (problem, reopens) in replaced(&live, &wanted, &backends, &steps) {
        if reopens && !options.force {
            fail!(Replaced, "{}", origin.locate(&problem));
        }
        origin.warn(&[problem]);
    }
    impact::announce(&live, &wanted, &steps);
    let mut keys = TlsKeys::load()
        .map(Some)
        .or_else(|e| tolerate(e, options, &mut left_out))?;
    let is_whole = saved::is_at(&options.file) && document.faults.is_empty();
    if let Some(keys) = keys.as_mut().filter(|_| is_whole) {
        keys.forget(&keys.unused(&[&document.config]));
    }
    let stale = keys.as_ref().map(|keys| keys.stale(&wanted)).transpose();
    let stale = stale
        .or_else(|e| tolerate(e, options, &mut left_out))?
        .unwrap_or_default();
    let update = keys.as_ref().map(|keys| Update {
        config: None,
        keys,
        drops_secrets: true,
    });

    let mut report = Report::default();
    if options.mode.dry_run {
        report.add(&steps);
    } else {
        let installed = keys.as_ref().map(|keys| keys.install(&wanted)).transpose();
        installed.or_else(|error| tolerate(error, options, &mut left_out))?;
        match options.skip_faulty {
            true => partial::take(transaction, &steps, &wanted, origin, &mut left_out)?,
            false => transaction.commit(&steps, origin, || Ok(()))?,
        }
        report.add(&transaction.taken);
        // The exports are up, and a full or read-only /etc is no reason to say otherwise.
        let revoked = keys
            .as_ref()
            .map_or(Ok(()), |keys| keys.settle(&wanted, &stale));
        let stored = update.as_ref().map_or(Ok(None), Update::store);
        if let Err(error) = left_out.store().and(revoked).and(stored) {
            warn(format!("{error:#}"));
        }
    }
    report.add(update.iter().flat_map(Update::steps));
    report.add(keys::revocations(&stale));
    if let count @ 1.. = left_out.0.iter().filter(|each| !each.awaited).count() {
        let message = format!("{count} of the file's objects had faults; the others are in place");
        report.error = Some(Code::InvalidFile.with(message).into());
    }
    Ok(report.with(json!({"left_out": left_out.json()})))
}

/// Returns the file's configuration as the target would show it, without what that would refuse.
fn settle(document: &Document, live: &Node, options: &Restore) -> Result<(Node, LeftOut)> {
    let (mut wanted, origin) = (document.config.clone(), &document.origin);
    let defaults = scratch::defaults()?;
    drop_usual_block_sizes(&mut wanted, &defaults);
    let mut problems = complete(&mut wanted, live, &defaults);
    if options.skip_unknown {
        origin.warn(&std::mem::take(&mut problems));
    }
    let mut left_out = LeftOut::default();
    if !options.skip_faulty {
        problems.extend(scratch::rehearse(live, &wanted)?);
        return origin.refuse(&problems).map(|()| (wanted, left_out));
    }
    let mut leave_out = |wanted: &mut Node, faults: &[Problem]| {
        for (omission, problem) in isolate::isolate(wanted, live, faults) {
            origin.warn(&[problem]);
            left_out.add(omission);
        }
    };
    leave_out(&mut wanted, &[document.faults.clone(), problems].concat());
    let refused = scratch::rehearse(live, &wanted)?;
    leave_out(&mut wanted, &refused);
    Ok((wanted, left_out))
}

/// nvmet has no such setting, and needs none where it would choose the same.
fn drop_usual_block_sizes(wanted: &mut Node, defaults: &Defaults) {
    const NAME: &str = "device_block_size";
    if defaults
        .get(&Kind::Namespace)
        .is_some_and(|new| new.attributes.contains_key(NAME))
    {
        return;
    }
    for node in wanted
        .children
        .values_mut()
        .flat_map(|s| s.children.values_mut())
    {
        if node
            .get(NAME)
            .parse()
            .is_ok_and(|size: u64| size == device::usual_block_size(node.get("device_path")))
        {
            node.attributes.remove(NAME);
        }
    }
}

enum Verdict {
    Warn,
    LeaveOut,
    Refuse,
}

fn verdict(obstacle: &Obstacle, options: &Restore) -> Verdict {
    let skips_missing = options.skip_missing || options.skip_faulty;
    match obstacle.hindrance {
        Hindrance::Missing | Hindrance::Empty if skips_missing => Verdict::LeaveOut,
        Hindrance::Empty | Hindrance::Risky => Verdict::Warn,
        Hindrance::InUse if options.force => Verdict::Warn,
        Hindrance::InUse if options.skip_faulty => Verdict::LeaveOut,
        Hindrance::Missing | Hindrance::InUse => Verdict::Refuse,
    }
}

/// Trouble with the TLS keys keeps out only the hosts that need them.
fn tolerate<T>(
    error: anyhow::Error,
    options: &Restore,
    left_out: &mut LeftOut,
) -> Result<Option<T>> {
    if !options.skip_faulty {
        return Err(error);
    }
    warn(format!("{error:#}"));
    left_out.add(Omission::of_fault("TLS keys", format!("{error:#}")));
    Ok(None)
}

/// Returns a problem for each namespace whose path has come to mean another disk. With it comes
/// whether the plan would open that path again, and so serve the other disk under the old identity.
fn replaced(
    live: &Node,
    wanted: &Node,
    backends: &Backends,
    steps: &[Step],
) -> Vec<(Problem, bool)> {
    let found = backends.iter().filter_map(|(place, open)| {
        let (old, new) = live.at(place).zip(wanted.at(place))?;
        let (path, same) = (new.get("device_path"), |name| {
            old.get(name) == new.get(name)
        });
        if !same("device_path") || !same("device_uuid") || !open.has_left(path) {
            return None;
        }
        let problem = Problem::new(&place.path(), backend::describe_replacement(place, path));
        Some((
            problem,
            steps.contains(&Step::set(&place.path(), "enable", 1)),
        ))
    });
    found.collect()
}
