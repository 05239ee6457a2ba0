// SPDX-License-Identifier: GPL-2.0

//! One change, made to the target and to the saved file alike.
//!
//! A command edits each of the two, and copies nothing from one to the other that it does not name.
//! They differ whenever a disk is absent, or the file has edits that are not applied yet.

use crate::{
    cli::Change,
    failure::{fail, Code},
    file::{Origin, DEFAULT_PATH},
    impact,
    keys::{self, TlsKeys},
    left_out::LeftOut,
    model::{Id, Node},
    output::warn,
    plan::{plan, Step},
    report::Report,
    saved::{self, Update},
    target::{
        self,
        backend::{self, Backends},
        Transaction,
    },
};
use anyhow::Result;
use std::collections::BTreeSet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Configs {
    pub live: Node,
    pub saved: Node,
}

impl Configs {
    pub fn both(&self) -> [&Node; 2] {
        [&self.live, &self.saved]
    }

    pub fn both_mut(&mut self) -> [&mut Node; 2] {
        [&mut self.live, &mut self.saved]
    }
}

pub struct Session<'a> {
    transaction: &'a mut Transaction,
    options: Change,
    /// Its `live` is an outline; see [`Self::focus`].
    pub before: Configs,
    /// What the command edits.
    pub wanted: Configs,
    pub backends: Backends,
    pub keys: TlsKeys,
    pub left_out: LeftOut,
    /// Writes that make something happen, and cannot be undone. They come after all else.
    pub triggers: Vec<Step>,
}

impl Session<'_> {
    /// `command` may be run again from its start; see [`Self::is_resumed`].
    pub fn run(
        options: Change,
        mut command: impl FnMut(&mut Session) -> Result<Report>,
    ) -> Result<Report> {
        Transaction::run(|transaction| {
            let mut session = Session::begin(transaction, options)?;
            let result = command(&mut session);
            if result.is_err() && !options.mode.dry_run {
                (session.keys.revoke_new()).unwrap_or_else(|error| warn(format!("{error:#}")));
            }
            result
        })
    }

    fn begin(transaction: &mut Transaction, options: Change) -> Result<Session<'_>> {
        let saved = match options.no_save {
            true => Node::default(),
            false => saved::load().map_err(|error| {
                let advice = "mend the file, or leave it alone with --no-save";
                Code::of(&error).with(format!("{error:#}\n{advice}"))
            })?,
        };
        let keys = TlsKeys::load()?;
        let live = match options.mode.dry_run && !target::is_loaded() {
            true => Node::default(),
            false => target::load().and_then(|()| target::read_outline())?,
        };
        let before = Configs { live, saved };
        Ok(Session {
            transaction,
            options,
            backends: backend::read_all(&before.live),
            left_out: LeftOut::load().follow(&before.live),
            wanted: before.clone(),
            before,
            keys,
            triggers: Vec::new(),
        })
    }

    pub fn is_dry_run(&self) -> bool {
        self.options.mode.dry_run
    }

    /// Tells whether an earlier attempt has done a part of the work, before it waited for a disk.
    pub fn is_resumed(&self) -> bool {
        !self.transaction.taken.is_empty()
    }

    /// Reads all attributes of a host or subsystem. That must come before any edit of it.
    pub fn focus(&mut self, id: &Id) -> Result<()> {
        if self.before.live.children.contains_key(id) {
            let node = target::read_object(id)?;
            self.wanted.live.children.insert(id.clone(), node.clone());
            self.before.live.children.insert(id.clone(), node);
        }
        Ok(())
    }

    /// Says that a change to `what` will not last, because the file does not have that.
    pub fn warn_of_unsaved(&self, what: impl std::fmt::Display) {
        if !self.options.no_save {
            warn(format!(
                "{what} is not in {DEFAULT_PATH}; \"rnvmetctl save\" adds it"
            ));
        }
    }

    pub fn commit(&mut self) -> Result<Report> {
        self.commit_with(|_| Ok(()))
    }

    /// `amend` gets the saved configuration once the target has changed, and before it is written.
    pub fn commit_with(&mut self, amend: impl FnOnce(&mut Node) -> Result<()>) -> Result<Report> {
        let steps = plan(&self.before.live, &self.wanted.live);
        impact::announce(&self.before.live, &self.wanted.live, &steps);
        self.keys.forget(&self.abandoned_keys());
        let stale = self.keys.stale(&self.wanted.live)?;
        let mut report = Report::default();
        report.add(&self.transaction.taken);
        report.add(&steps);
        let (saves, saved) = (!self.options.no_save, &mut self.wanted.saved);
        let (keys, saved_before) = (&self.keys, &self.before.saved);
        let files = |saved: &Node, store: bool| -> Result<Vec<String>> {
            let update = Update {
                config: (saves && saved != saved_before).then_some(saved),
                keys,
                drops_secrets: false,
            };
            store.then(|| update.store()).transpose()?;
            Ok(update.steps())
        };
        if self.options.mode.dry_run {
            report.add(files(saved, false)?);
            report.add(keys::revocations(&stale));
            report.add(&self.triggers);
            return Ok(report);
        }

        self.transaction.commit(&steps, &Origin::default(), || {
            amend(saved)?;
            report.add(files(saved, true)?);
            Ok(())
        })?;
        report.add(keys::revocations(&stale));
        report.add(&self.triggers);
        let left_out = self.left_out.clone().follow(&self.wanted.live);
        let rest = left_out
            .store()
            .and(self.keys.settle(&self.wanted.live, &stale));
        // The new keys are in use now, whatever else fails.
        self.keys.mark_as_saved();
        rest?;
        for step in &self.triggers {
            if let Err(problem) = self.transaction.take(step)? {
                fail!(Refused, "{problem}");
            }
        }
        Ok(report)
    }

    /// Returns the TLS keys for which this command takes away the last use.
    fn abandoned_keys(&self) -> BTreeSet<String> {
        let unused = |configs: [&Node; 2]| self.keys.unused(&configs);
        let mut abandoned = &unused(self.wanted.both()) - &unused(self.before.both());
        if self.options.no_save && !abandoned.is_empty() {
            let unused = saved::load().map(|saved| self.keys.unused(&[&saved]));
            abandoned = &abandoned & &unused.unwrap_or_default();
        }
        abandoned
    }
}
