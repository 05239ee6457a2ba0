// SPDX-License-Identifier: GPL-2.0

//! `save`.

use crate::{
    cli::Mode,
    file::{self, Document, Unknown},
    keys::{self, TlsKeys},
    left_out::LeftOut,
    lock::Lock,
    model::{Kind, Node},
    output::warn,
    report::Report,
    saved::{self, Update},
    target,
};
use anyhow::Result;
use std::{collections::BTreeSet, fs, path::Path};

pub fn save(path: &Path, mode: Mode) -> Result<Report> {
    let _lock = Lock::take()?;
    let mut config = target::read()?;
    let left_out = LeftOut::load().follow(&config);
    left_out.start(&mut config, |_| true);
    let (json, mut report) = (file::to_json(&config), Report::default());
    let differs = !path.is_file() || !fs::read(path).is_ok_and(|old| old == json.as_bytes());
    if path.to_str() == Some("-") {
        report.text.clone_from(&json);
    } else if saved::is_at(path) {
        for omission in left_out.0.iter().filter(|each| each.start.is_none()) {
            warn(format!(
                "{} was left out, so this does not save it",
                omission.object
            ));
        }
        save_for_boot(&config, differs, mode, &mut report)?;
    } else if differs {
        report.add([format!("write {}", path.display())]);
        if !mode.dry_run {
            file::save(path, &config)?;
        }
    }
    if let Err(error) = Document::parse(&path.to_string_lossy(), json.as_bytes(), Unknown::Refuse) {
        warn(format!("saved, but restore will refuse it:\n{error:#}"));
    }
    Ok(report)
}

fn secrets(config: &Node) -> impl Iterator<Item = &str> {
    let hosts = config.all(Kind::Host).map(|(_, host)| host);
    let all = hosts.flat_map(|host| ["dhchap_key", "dhchap_ctrl_key"].map(|name| host.get(name)));
    all.filter(|secret| !secret.is_empty())
}

fn save_for_boot(config: &Node, differs: bool, mode: Mode, report: &mut Report) -> Result<()> {
    let mut keys = TlsKeys::load().unwrap_or_default();
    keys.forget(&keys.unused(&[config]));
    let kept: BTreeSet<_> = secrets(config).collect();
    let loses = saved::load().map_or(true, |old| secrets(&old).any(|s| !kept.contains(s)));
    let update = Update {
        config: differs.then_some(config),
        keys: &keys,
        drops_secrets: loses || keys.have_changed(),
    };
    let stale = keys.stale(config)?;
    report.add(update.steps());
    report.add(keys::revocations(&stale));
    if mode.dry_run {
        return Ok(());
    }
    let earlier = update.store()?;
    if let Some(earlier) = earlier.filter(|_| update.drops_secrets || config.children.is_empty()) {
        warn(format!(
            "what the target no longer has is kept in {}",
            earlier.display()
        ));
    }
    keys.settle(config, &stale)
}
