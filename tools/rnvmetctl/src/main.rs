// SPDX-License-Identifier: GPL-2.0

//! Configures and watches the kernel's NVMe over Fabrics target.
//!
//! Every change takes one way. A command reads the [`target`] into a [`model`], and says what it
//! wants as a second one, from its options or from a [`file`]. [`plan`] finds the steps between the
//! two, and a [`target::Transaction`] takes them, or plans and takes the way back.

mod announce;
mod cli;
mod export;
mod file;
mod keys;
mod kickstart;
mod model;
mod monitor;
mod output;
mod plan;
mod prerequisites;
mod problem;
#[cfg(test)]
mod releases;
mod restore;
mod storage;
mod target;

use anyhow::Result;
use clap::CommandFactory;
use cli::{Cli, Command};
use std::{io, process::ExitCode};

fn run(command: Command) -> Result<()> {
    match command {
        Command::Export(options) => export::export(&options),
        Command::Unexport(options) => export::unexport(&options),
        Command::Save { file } => restore::save(&file),
        Command::Restore(options) => restore::restore(&options),
        Command::Check { file, print } => restore::check(&file, print),
        Command::Clear { dry_run } => restore::clear(dry_run),
        Command::Status { json } => monitor::status::status(json),
        Command::Top(options) => monitor::top::top(&options),
        Command::Metrics => monitor::metrics::metrics(),
        Command::Kickstart(options) => kickstart::kickstart(&options),
        Command::Announce { off } => announce::announce(off),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "rnvmetctl", &mut script);
            Ok(output::print(&String::from_utf8(script)?)?)
        }
    }
}

/// Tells whether the reader of standard output has had enough, as `head` does.
fn is_closed_output(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>().map(io::Error::kind);
    cause == Some(io::ErrorKind::BrokenPipe) && error.chain().count() == 1
}

fn main() -> ExitCode {
    match run(Cli::from_arguments().command) {
        Err(error) if !is_closed_output(&error) => {
            output::note(format!("{error:#}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
