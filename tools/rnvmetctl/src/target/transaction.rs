// SPDX-License-Identifier: GPL-2.0

//! A change that happens whole or not at all.

use super::{absolute, explain, perform, read_part, writer::Writer, KernelLog};
use crate::{
    announce,
    failure::{fail, Code},
    file::Origin,
    interrupt,
    lock::Lock,
    model::{Id, Node},
    output::{note, warn},
    plan::{plan, Action, Step},
    problem::Problem,
    report::Unfinished,
};
use anyhow::{anyhow, bail, Error, Result};
use std::{collections::BTreeSet, fmt, time::Duration};

/// How long a step may wait for a disk before other commands get their turn.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Transaction {
    /// `None` once another command may have changed the target.
    lock: Option<Lock>,
    writer: Option<Writer>,
    /// The steps that have been begun, also in earlier attempts at the command.
    pub taken: Vec<String>,
}

/// Another command has run while this one waited for a disk, so its plan is out of date.
#[derive(Debug)]
struct Overtaken;

impl fmt::Display for Overtaken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("another command has changed the target")
    }
}

impl std::error::Error for Overtaken {}

impl Transaction {
    /// Runs `command` under the lock, and again from its start if it has been overtaken.
    ///
    /// From here on a signal does not end the program, but makes a change go back.
    pub fn run<T>(mut command: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let mut this = Self {
            lock: Some(Lock::take()?),
            writer: None,
            taken: Vec::new(),
        };
        interrupt::defer()?;
        loop {
            let error = match command(&mut this) {
                Ok(outcome) => return Ok(outcome),
                Err(error) if error.is::<Overtaken>() => match Lock::take() {
                    Ok(lock) => {
                        this.lock = Some(lock);
                        continue;
                    }
                    Err(error) => error,
                },
                Err(error) => error,
            };
            return Err(match this.taken.is_empty() {
                true => error,
                false => error.context(Unfinished(this.taken)),
            });
        }
    }

    /// Takes `steps` and runs `finish`. If either fails, brings back what they have touched.
    pub fn commit(
        &mut self,
        steps: &[Step],
        origin: &Origin,
        finish: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let touched: BTreeSet<_> = steps.iter().filter_map(Step::top_object).collect();
        let (before, earlier_steps) = (read_part(&touched)?, self.taken.len());
        let done = steps.iter().try_for_each(|step| match self.take(step)? {
            Ok(()) => Ok(()),
            Err(problem) => fail!(Refused, "{}", origin.locate(&problem)),
        });
        let result = match done.and_then(|()| finish()) {
            Err(error) if self.lock.is_some() => {
                let outcome = match self.roll_back(&touched, &before) {
                    Err(failure) => {
                        format!("the previous configuration is NOT wholly back:\n{failure:#}")
                    }
                    Ok(()) => {
                        self.taken.truncate(earlier_steps);
                        "the previous configuration is in place".into()
                    }
                };
                let message = format!("{error:#}\n{outcome}");
                Err(Code::of(&error).with(message).into())
            }
            result => result,
        };
        self.announce();
        result
    }

    /// Follows a change of the ports.
    pub fn announce(&self) {
        if let Some(Err(error)) = self.lock.as_ref().map(|_| announce::refresh()) {
            warn(format!("the mDNS announcements are out of date: {error:#}"));
        }
    }

    /// Takes one step. The inner error is the target's refusal.
    pub fn take(&mut self, step: &Step) -> Result<Result<(), Problem>> {
        interrupt::check()?;
        self.taken.push(step.to_string());
        let result = match step.may_wait() {
            true => self.write_aside(step, Self::give_way)?,
            false => perform(step),
        };
        if result.is_err() {
            self.taken.pop();
        }
        Ok(result)
    }

    /// Calls `wait` if the step takes long. That returns its result.
    fn write_aside(
        &mut self,
        step: &Step,
        wait: fn(&mut Self, &Writer, &Step) -> Result<std::io::Result<()>>,
    ) -> Result<Result<(), Problem>> {
        let Action::Set(value) = &step.action else {
            return Ok(perform(step));
        };
        let log = KernelLog::from_now();
        let mut writer = self.writer.take().map_or_else(Writer::start, Ok)?;
        writer.begin(&absolute(&step.path), value)?;
        let result = match writer.result(PATIENCE) {
            Some(result) => result,
            None => wait(self, &writer, step)?,
        };
        self.writer = Some(writer);
        Ok(result.map_err(|error| explain(step, &error, log)))
    }

    fn give_way(&mut self, writer: &Writer, step: &Step) -> Result<std::io::Result<()>> {
        note(format!(
            "waiting for a disk to finish its commands, to {step}\n\
             other commands can run meanwhile"
        ));
        self.lock = None;
        let result = loop {
            if let Some(result) = writer.result(Duration::from_millis(100)) {
                break result;
            }
            if let Err(error) = interrupt::check() {
                return Err(abandon(error, step));
            }
        };
        self.lock = Lock::try_take()?.filter(|lock| lock.was_ours);
        match self.lock {
            Some(_) => Ok(result),
            None => Err(Overtaken.into()),
        }
    }

    /// Goes on after a step that fails, to bring back all that it can.
    fn roll_back(&mut self, touched: &BTreeSet<Id>, before: &Node) -> Result<()> {
        let mut failures = Vec::new();
        for step in plan(&read_part(touched)?, before) {
            let result = match step.may_wait() {
                true => {
                    self.write_aside(&step, |_, writer, _| match writer.result(10 * PATIENCE) {
                        Some(result) => Ok(result),
                        None => bail!("its disk does not answer"),
                    })
                }
                false => Ok(perform(&step)),
            };
            let result = result.unwrap_or_else(|error| Err(Problem::new(&step.path, error)));
            failures.extend(result.err());
        }
        Origin::default().refuse(&failures)
    }
}

/// The step goes on in the kernel, so there is no way back.
fn abandon(error: Error, step: &Step) -> Error {
    let advice = "run the command again to do the rest";
    anyhow!(Code::of(&error).with(format!(
        "{error}; \"{step}\" will end when the disk answers; {advice}"
    )))
}
