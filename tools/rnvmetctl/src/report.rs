// SPDX-License-Identifier: GPL-2.0

//! What a command that changes something has done, for people and for programs.

use crate::{
    cli::Mode,
    failure::Code,
    output::{self, note, print},
};
use anyhow::{Error, Result};
use serde_json::{json, Value};
use std::{fmt::Display, process::ExitCode};

#[derive(Default)]
pub struct Report {
    /// What was done, or would be. Nothing has changed if there are none.
    steps: Vec<String>,
    /// For standard output, unless that is JSON or this is a dry run.
    pub text: String,
    /// The command's own members of the JSON object.
    pub details: Value,
    /// Set if the command has done only a part of its work.
    pub error: Option<Error>,
}

impl Report {
    pub fn add(&mut self, steps: impl IntoIterator<Item = impl Display>) {
        let steps = steps.into_iter().map(|step| step.to_string());
        self.steps.extend(steps);
    }

    pub fn with(self, details: Value) -> Self {
        Self { details, ..self }
    }

    pub fn failed(self, error: Error) -> Self {
        let error = Some(error);
        Self { error, ..self }
    }

    pub fn steps(&self) -> &[String] {
        &self.steps
    }

    pub fn changed(&self) -> bool {
        !self.steps.is_empty()
    }

    fn json(&self, dry_run: bool) -> Value {
        let mut json = self.details.clone();
        json["changed"] = self.changed().into();
        json["dry_run"] = dry_run.into();
        json["steps"] = json!(self.steps);
        json["warnings"] = json!(output::warnings());
        if let Some(error) = &self.error {
            json["error"] = json!({"code": Code::of(error), "message": format!("{error:#}")});
        }
        json
    }

    pub fn print(self, mode: Mode) -> Result<ExitCode> {
        if let Some(error) = &self.error {
            note(format!("{error:#}"));
        }
        let printed = match (mode.json, mode.dry_run) {
            (true, _) => print(&format!("{:#}\n", self.json(mode.dry_run))),
            (false, true) => (self.steps.iter()).try_for_each(|step| print(&format!("{step}\n"))),
            (false, false) => print(&self.text),
        };
        match self.error {
            Some(_) => Ok(ExitCode::FAILURE),
            None => Ok(printed.map(|()| ExitCode::SUCCESS)?),
        }
    }
}

/// The context of an error after which the target or the files are not as they were.
#[derive(Debug)]
pub struct Unfinished(pub Vec<String>);

impl Display for Unfinished {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the command is half done")
    }
}

impl From<Error> for Report {
    fn from(error: Error) -> Self {
        let taken = error.downcast_ref::<Unfinished>();
        Self {
            steps: taken.map(|taken| taken.0.clone()).unwrap_or_default(),
            error: Some(error),
            ..Self::default()
        }
    }
}
