// SPDX-License-Identifier: GPL-2.0

//! The command line. It is a stable interface, which Documentation/rnvmetctl.rst describes.

mod cdc;
mod options;
#[cfg(test)]
mod tests;
mod values;

pub use cdc::*;
pub use options::*;
pub use values::discovery_address;

use crate::file::DEFAULT_PATH;
use clap::{error::ErrorKind, CommandFactory, Parser, Subcommand};
use std::{net::SocketAddr, path::PathBuf};

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  rnvmetctl ", $line),+) };
}

/// Configure and watch the kernel's NVMe over Fabrics target, rnvmet or nvmet
#[derive(Parser)]
#[command(version, after_help = examples!(
    "export /dev/sdb --host \"$HOSTNQN\"",
    "status",
    "unexport /dev/sdb",
    "restore --dry-run new.json"
))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Export a block device or a file, and print the command that connects to it
    ///
    /// Exporting a device again adds hosts or addresses, and prints the same keys.
    #[command(after_help = examples!(
        "export /dev/sdb --host \"$HOSTNQN\"",
        "export /dev/sdb --host \"$HOSTNQN\" --auth --tls --port 4421",
        "export /srv/install.img --any-host --read-only",
        "export /dev/sdb --any-host -t rdma -a 192.0.2.1 -a 198.51.100.1",
        "export /dev/vg/db --host \"$HOSTNQN\" --secret-file - --reservations --json"
    ))]
    Export(Export),
    /// End an export, or take one host or one path out of it
    #[command(after_help = examples!(
        "unexport /dev/sdb",
        "unexport /dev/sdb --host \"$HOSTNQN\"",
        "unexport /dev/sdb --address 192.0.2.1",
        "unexport \"$NQN\" --nsid 2 --missing-ok"
    ))]
    Unexport(Unexport),
    /// Tell hosts that a device has a new size
    #[command(after_help = examples!("resize /dev/vg/db"))]
    Resize(Resize),
    /// Set or lift the rate limits of a namespace or a host
    #[command(after_help = examples!(
        "limit /dev/sdb --iops 20K --bandwidth 100M",
        "limit /dev/sdb --host \"$HOSTNQN\" --iops 500",
        "limit /dev/sdb --bandwidth none"
    ))]
    Limit(Limit),
    /// Choose which of a subsystem's hosts see a namespace
    #[command(after_help = examples!(
        "mask /dev/sdb --host \"$HOSTNQN\"",
        "mask \"$NQN\" --nsid 2 --all-hosts"
    ))]
    Mask(Mask),
    /// Give a host a new secret and TLS keys; the old ones work until revoke
    #[command(after_help = examples!(
        "rotate \"$HOSTNQN\"",
        "rotate \"$HOSTNQN\" --secret-file new.key"
    ))]
    Rotate(Rotate),
    /// Revoke the secret and TLS keys that rotate has replaced
    #[command(after_help = examples!("revoke \"$HOSTNQN\""))]
    Revoke(Revoke),
    /// Have hosts stop using a path, and wait until its I/O is over
    #[command(after_help = examples!("drain 192.0.2.1", "drain 192.0.2.1 --port 4421 --timeout 10"))]
    Drain(Drain),
    /// Let hosts use a drained path again
    #[command(after_help = examples!("resume 192.0.2.1"))]
    Resume(Path),
    /// Show reservations, or clear one whose holder is gone
    #[command(after_help = examples!("reservations", "reservations /dev/sdb --clear"))]
    Reservations(Reservations),
    /// Write the target's configuration to a file
    #[command(after_help = examples!("save", "save new.json"))]
    Save {
        /// The file, or - for standard output
        #[arg(default_value = DEFAULT_PATH)]
        file: PathBuf,
        #[command(flatten)]
        mode: Mode,
    },
    /// Make the target match a file, changing only what differs
    #[command(after_help = examples!(
        "save new.json && $EDITOR new.json",
        "restore --dry-run new.json",
        "restore new.json && rnvmetctl save"
    ))]
    Restore(Restore),
    /// Check a file, without a target and without root
    #[command(after_help = examples!("check new.json"))]
    Check {
        /// The file, or - for standard input
        #[arg(default_value = DEFAULT_PATH)]
        file: PathBuf,
        /// Print it as nvmetcli would write it, secrets included
        #[arg(long)]
        print: bool,
    },
    /// Remove the target's configuration; the saved file stays
    #[command(after_help = examples!("clear --dry-run"))]
    Clear(Mode),
    /// Show ports, subsystems, namespaces, hosts, and what is amiss
    #[command(after_help = examples!("status", "status --json"))]
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check the server for common mistakes, and say what to do
    #[command(after_help = examples!("doctor"))]
    Doctor {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Watch commands, throughput and latency by namespace and host
    #[command(after_help = examples!("top", "top --interval 10 --count 1"))]
    Top(Top),
    /// Print or serve the counters in the text format of Prometheus
    #[command(after_help = examples!("metrics", "metrics --listen", "metrics --listen 192.0.2.1:9420"))]
    Metrics {
        /// Serve them over HTTP; a port number alone is one of 127.0.0.1
        #[arg(long, value_name = "ADDRESS", value_parser = values::listen_address)]
        #[arg(num_args = 0..=1, default_missing_value = "127.0.0.1")]
        listen: Option<SocketAddr>,
    },
    /// Ask a central discovery controller to pull the discovery log
    #[command(after_help = examples!(
        "kickstart 192.0.2.9 --trust --save",
        "kickstart '[2001:db8::9]:8009' --port-id 1 --deregister"
    ))]
    Kickstart(Kickstart),
    /// Run a central discovery controller, or ask the one that runs
    #[command(after_help = examples!(
        "cdc --listen 192.0.2.9:8009",
        "cdc status",
        "cdc check new.json"
    ))]
    Cdc(Cdc),
    /// Announce the TCP and RDMA ports over mDNS through Avahi, from now on
    #[command(after_help = examples!("announce", "announce --off"))]
    Announce {
        /// Stop announcing
        #[arg(long)]
        off: bool,
        #[command(flatten)]
        mode: Mode,
    },
    /// Print the completions for a shell
    #[command(after_help = examples!("completions bash >/etc/bash_completion.d/rnvmetctl"))]
    Completions { shell: clap_complete::Shell },
}

impl Cli {
    pub fn from_arguments() -> Result<Self, clap::Error> {
        let cli = Self::try_parse()?;
        let conflict = match &cli.command {
            Command::Export(export) if export.tls && export.transport != Transport::Tcp => {
                "only --transport tcp has TLS"
            }
            Command::Export(export)
                if export.port.is_some() && export.transport == Transport::Fc =>
            {
                "--transport fc has no port number"
            }
            Command::Export(export)
                if export.port.is_some() && export.transport == Transport::Loop =>
            {
                "--transport loop has no port number"
            }
            Command::Export(export) if export.secret_file.is_some() && export.hosts.len() > 1 => {
                "a secret is for one host; export to each in turn"
            }
            Command::Save { file, mode } if mode.json && file.as_os_str() == "-" => {
                "standard output cannot take both the file and --json"
            }
            _ => return Ok(cli),
        };
        Err(Self::command().error(ErrorKind::ArgumentConflict, conflict))
    }
}
