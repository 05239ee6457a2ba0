// SPDX-License-Identifier: GPL-2.0

//! `doctor`: what commonly goes wrong on a server, and what to do about it.

mod exports;
mod system;

use super::Snapshot;
use crate::{
    failure::fail,
    output::{plain, print},
    target,
};
use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use std::process::ExitCode;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Severity {
    /// Hosts are, or will be, without their data.
    Problem,
    /// It may be meant.
    Warning,
}

/// It is part of the JSON.
#[derive(Serialize)]
struct Finding {
    severity: Severity,
    /// A stable name for its kind.
    check: &'static str,
    message: String,
    advice: String,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn problem(&mut self, check: &'static str, message: impl AsRef<str>, advice: impl AsRef<str>) {
        self.add(Severity::Problem, check, message.as_ref(), advice.as_ref());
    }

    fn warning(&mut self, check: &'static str, message: impl AsRef<str>, advice: impl AsRef<str>) {
        self.add(Severity::Warning, check, message.as_ref(), advice.as_ref());
    }

    fn add(&mut self, severity: Severity, check: &'static str, message: &str, advice: &str) {
        self.0.push(Finding {
            severity,
            check,
            message: plain(message),
            advice: plain(advice),
        });
    }

    fn text(&self) -> String {
        let lines = self.0.iter().map(
            |Finding {
                 severity,
                 message,
                 advice,
                 ..
             }| match severity {
                Severity::Problem => format!("problem: {message}\n         {advice}\n"),
                Severity::Warning => format!("warning: {message}\n         {advice}\n"),
            },
        );
        lines
            .reduce(|all, more| all + &more)
            .unwrap_or("Nothing is amiss.\n".into())
    }
}

/// Fails if there is a problem, and not for a warning.
pub fn doctor(json: bool) -> Result<ExitCode> {
    if !rustix::process::geteuid().is_root() {
        fail!(Permission, "this needs root");
    }
    let mut findings = Findings::default();
    system::check(&mut findings);
    let snapshot = match target::is_loaded() {
        true => Snapshot::of_settings()?,
        false => Snapshot::default(),
    };
    exports::check(&mut findings, &snapshot);
    findings.0.sort_by_key(|finding| finding.severity);
    let is_healthy = findings
        .0
        .iter()
        .all(|each| each.severity != Severity::Problem);
    print(&match json {
        true => format!(
            "{:#}\n",
            json!({"healthy": is_healthy, "findings": findings.0})
        ),
        false => findings.text(),
    })?;
    Ok(ExitCode::from(u8::from(!is_healthy)))
}
