// SPDX-License-Identifier: GPL-2.0

//! Configures and watches the kernel's NVMe over Fabrics target.
//!
//! Every change takes one way. A command reads the [`target`] into a [`model`], and says what it
//! wants as a second one, from a [`file`] or by an edit in a [`session`]. [`plan`] finds the steps
//! between the two, and a [`target::Transaction`] takes them, or plans and takes the way back.

mod advice;
mod announce;
mod cdc;
mod cli;
mod device;
mod drain;
mod export;
mod failure;
mod file;
mod history;
mod impact;
mod interrupt;
mod keys;
mod kickstart;
mod left_out;
mod lock;
mod model;
mod monitor;
mod output;
mod plan;
mod prerequisites;
mod problem;
#[cfg(test)]
mod releases;
mod report;
mod reservations;
mod resize;
mod restore;
mod rotate;
mod save;
mod saved;
mod select;
mod session;
mod storage;
mod target;
mod tenants;
mod unexport;

use anyhow::Result;
use clap::CommandFactory;
use cli::{Cli, Command, Mode};
use failure::Code;
use report::Report;
use std::{env, io, process::ExitCode};

const USAGE: u8 = 2;

/// Runs a command that changes something, or returns `None` for any other.
fn change(command: &Command) -> Option<(Result<Report>, Mode)> {
    Some(match command {
        Command::Export(options) => (export::export(options), options.change.mode),
        Command::Unexport(options) => (unexport::unexport(options), options.change.mode),
        Command::Resize(options) => (resize::resize(options), options.mode),
        Command::Limit(options) => (tenants::limit(options), options.change.mode),
        Command::Mask(options) => (tenants::mask(options), options.change.mode),
        Command::Rotate(options) => (rotate::rotate(options), options.change.mode),
        Command::Revoke(options) => (rotate::revoke(options), options.change.mode),
        Command::Drain(options) => (drain::drain(options), options.path.change.mode),
        Command::Resume(options) => (drain::resume(options), options.change.mode),
        Command::Reservations(options) if options.clear => (
            reservations::clear(options, &options.target()?),
            options.mode,
        ),
        Command::Save { file, mode } => (save::save(file, *mode), *mode),
        Command::Restore(options) if !options.follow => (restore::restore(options), options.mode),
        Command::Clear(mode) => (restore::clear(*mode), *mode),
        Command::Kickstart(options) => (kickstart::kickstart(options), options.mode),
        Command::Announce { off, mode } => (announce::announce(*off, *mode), *mode),
        _ => return None,
    })
}

fn run(command: &Command) -> Result<ExitCode> {
    if let Some((result, mode)) = change(command) {
        return result.unwrap_or_else(Report::from).print(mode);
    }
    match command {
        Command::Doctor { json } => return monitor::doctor::doctor(*json),
        Command::Restore(options) => restore::restore(options).and_then(|_| restore::follow()),
        Command::Reservations(options) => reservations::show(options),
        Command::Check { file, print } => restore::check(file, *print),
        Command::Status { json } => monitor::status::status(*json),
        Command::Top(options) => monitor::top::top(options),
        Command::Metrics { listen: None } => monitor::metrics::metrics(),
        Command::Metrics { listen: Some(at) } => monitor::http::serve(*at),
        Command::Cdc(options) => cdc::run(options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "rnvmetctl", &mut script);
            Ok(output::print(&String::from_utf8(script)?)?)
        }
        _ => unreachable!("it changes something"),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// Tells whether the reader of standard output has had enough, as `head` does.
fn is_closed_output(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>().map(io::Error::kind);
    cause == Some(io::ErrorKind::BrokenPipe) && error.chain().count() == 1
}

fn main() -> ExitCode {
    if target::writer::is_this_process() {
        return target::writer::serve().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    // The command line may be too wrong to say more.
    let json = env::args_os().any(|argument| argument == "--json");
    let (error, status) = match Cli::from_arguments() {
        Err(error) if !json || !error.use_stderr() => error.exit(),
        Err(error) => (
            Code::Usage.with(error.to_string().trim_end()).into(),
            USAGE.into(),
        ),
        Ok(cli) => match run(&cli.command) {
            Ok(status) => return status,
            Err(error) if is_closed_output(&error) => return ExitCode::SUCCESS,
            Err(error) => (error, ExitCode::FAILURE),
        },
    };
    let dry_run = false;
    let _ = Report::from(error).print(Mode { dry_run, json });
    status
}
