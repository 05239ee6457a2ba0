// SPDX-License-Identifier: GPL-2.0

//! Takes the steps of a plan that the target accepts, and starts nothing that rests on the others.

use super::isolate::owner;
use crate::{
    file::Origin,
    left_out::{LeftOut, Omission, Start},
    model::{Id, Kind, Node, Place},
    plan::{Action, Step},
    target::Transaction,
};
use anyhow::Result;
use std::collections::BTreeSet;

pub fn take(
    transaction: &mut Transaction,
    steps: &[Step],
    wanted: &Node,
    origin: &Origin,
    left_out: &mut LeftOut,
) -> Result<()> {
    // The paths of the objects that lack a setting.
    let mut unfinished = BTreeSet::<String>::new();
    for step in steps {
        if rests_on(step, &unfinished) {
            continue;
        }
        let Err(problem) = transaction.take(step)? else {
            continue;
        };
        let omission = failed_start(step, wanted, &problem.cause).unwrap_or_else(|| {
            unfinished.insert(owner(&step.path));
            Omission::of_fault(&owner(&step.path), problem.to_string())
        });
        left_out.add(omission);
        origin.warn(&[problem]);
    }
    transaction.announce();
    Ok(())
}

/// What takes access away is never held back.
fn rests_on(step: &Step, unfinished: &BTreeSet<String>) -> bool {
    let mut parents = step
        .path
        .match_indices('/')
        .map(|(end, _)| &step.path[..end]);
    match &step.action {
        Action::Link(target) if unfinished.contains(target) => true,
        Action::Unlink | Action::Remove => false,
        _ if step.may_wait() => false,
        _ => parents.any(|parent| unfinished.contains(parent)),
    }
}

/// Returns `None` unless the step was to start an object that has all its settings.
fn failed_start(step: &Step, wanted: &Node, cause: &str) -> Option<Omission> {
    let parts: Vec<_> = step.path.split('/').collect();
    let (object, start) = match (&parts[..], &step.action) {
        (["subsystems", nqn, _, nsid @ .., "enable"], Action::Set(on)) if on == "1" => {
            let place = Place::new(nqn, nsid.concat());
            (place.path(), Start::namespace(&place, wanted.at(&place)?))
        }
        (["ports", id, "subsystems", nqn], Action::Link(_)) => {
            let (id, subsystems) = (Id::new(Kind::Port, id), [(*nqn).to_owned()].into());
            (
                id.under(""),
                Start::port(&id, wanted.children.get(&id)?, subsystems),
            )
        }
        _ => return None,
    };
    Some(Omission {
        object,
        cause: cause.to_owned(),
        // An RDMA adapter can come later than its address. A damaged volume needs a person.
        awaited: matches!(start, Start::Port { .. }),
        start: Some(start),
    })
}
