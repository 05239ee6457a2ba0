// SPDX-License-Identifier: GPL-2.0

//! `save`, `restore`, `check` and `clear`: the commands for a whole configuration.

use crate::{
    cli::Restore,
    file::{self, Document, Origin, Unknown},
    keys::TlsKeys,
    model::Node,
    output::{note, print},
    plan::{complete, plan, Step},
    prerequisites,
    storage::Lock,
    target::{self, scratch, Transaction},
};
use anyhow::Result;
use std::path::Path;

pub fn save(path: &Path) -> Result<()> {
    let _lock = Lock::take()?;
    let config = target::read()?;
    let json = file::to_json(&config);
    match path.to_str() {
        Some("-") => print(&json)?,
        _ => file::save(path, &config)?,
    }
    if let Err(error) = Document::parse(&path.to_string_lossy(), json.as_bytes(), Unknown::Refuse) {
        note(format!("saved, but restore will refuse it:\n{error:#}"));
    }
    Ok(())
}

pub fn check(path: &Path, show: bool) -> Result<()> {
    let document = Document::load(path, Unknown::Refuse)?;
    document.origin.warn(&document.warnings);
    if show {
        print(&file::to_json(&document.config))?;
    }
    Ok(())
}

pub fn clear(dry_run: bool) -> Result<()> {
    if !target::is_loaded() {
        return Ok(());
    }
    let transaction = Transaction::begin(Lock::take()?)?;
    let nothing = Node::default();
    match dry_run {
        true => show(&plan(&transaction.live, &nothing)),
        false => transaction.commit(&nothing, &Origin::default(), || Ok(())),
    }
}

pub fn restore(options: &Restore) -> Result<()> {
    let unknown = match options.skip_unknown {
        true => Unknown::Skip,
        false => Unknown::Refuse,
    };
    let document = Document::load(&options.file, unknown)?;
    let (mut wanted, origin) = (document.config, document.origin);
    origin.warn(&document.warnings);
    if let Some(patience) = options.wait {
        prerequisites::wait(&wanted, patience);
    }

    let lock = Lock::take()?;
    if !options.dry_run {
        target::load()?;
    }
    let transaction = Transaction::begin(lock)?;
    let live = &transaction.live;
    let mut problems = complete(&mut wanted, live, &scratch::defaults()?);
    if unknown == Unknown::Skip {
        origin.warn(&std::mem::take(&mut problems));
    }
    if options.skip_missing {
        origin.warn(&prerequisites::leave_out_missing(live, &mut wanted));
    }
    let steps = plan(live, &wanted);
    problems.extend(scratch::rehearse(live, &wanted)?);
    problems.extend(prerequisites::problems(live, &wanted));
    origin.refuse(&problems)?;
    let keys = TlsKeys::load()?;
    if options.dry_run {
        return show(&steps);
    }
    keys.install(&wanted)?;
    transaction.commit(&wanted, &origin, || Ok(()))
}

fn show(steps: &[Step]) -> Result<()> {
    steps
        .iter()
        .try_for_each(|step| Ok(print(&format!("{step}\n"))?))
}
