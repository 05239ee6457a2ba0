// SPDX-License-Identifier: GPL-2.0

//! The command line. It is a stable interface, which Documentation/rnvmetctl.rst describes.

use crate::{
    file::DEFAULT_PATH,
    model::{check_name, DISCOVERY_NQN},
};
use clap::{error::ErrorKind, ArgGroup, Args, CommandFactory, Parser, Subcommand, ValueEnum};
use std::{path::PathBuf, time::Duration};

/// Configure and watch the kernel's NVMe over Fabrics target, rnvmet or nvmet
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

const EXAMPLES: &str = "\
Examples:
  rnvmetctl export /dev/sdb --host \"$HOSTNQN\"
  rnvmetctl status
  rnvmetctl unexport /dev/sdb
  rnvmetctl restore --dry-run new.json";

const EXPORT_EXAMPLES: &str = "\
Examples:
  rnvmetctl export /dev/sdb --host \"$HOSTNQN\"
  rnvmetctl export /dev/sdb --host \"$HOSTNQN\" --auth --tls --port 4421
  rnvmetctl export /srv/install.img --any-host --read-only
  rnvmetctl export /dev/sdb --any-host -t rdma -a 192.0.2.1 -a 198.51.100.1

Exporting a device again adds hosts or addresses, and prints the same keys.";

const RESTORE_EXAMPLES: &str = "\
Examples:
  rnvmetctl save new.json && $EDITOR new.json
  rnvmetctl restore --dry-run new.json
  rnvmetctl restore new.json && rnvmetctl save";

const KICKSTART_EXAMPLES: &str = "\
Examples:
  rnvmetctl kickstart 192.0.2.9
  rnvmetctl kickstart '[2001:db8::9]:8009' --port-id 1 --deregister";

#[derive(Subcommand)]
pub enum Command {
    /// Export a block device or a file, and print the command that connects to it
    #[command(after_help = EXPORT_EXAMPLES)]
    Export(Export),
    /// End an export, and disconnect its hosts
    Unexport(Unexport),
    /// Write the target's configuration to a file
    Save {
        /// The file, or - for standard output
        #[arg(default_value = DEFAULT_PATH)]
        file: PathBuf,
    },
    /// Make the target match a file, changing only what differs
    #[command(after_help = RESTORE_EXAMPLES)]
    Restore(Restore),
    /// Check a file, without a target and without root
    Check {
        /// The file, or - for standard input
        #[arg(default_value = DEFAULT_PATH)]
        file: PathBuf,
        /// Print it as nvmetcli would write it, secrets included
        #[arg(long)]
        print: bool,
    },
    /// Remove the target's configuration; the saved file stays
    Clear {
        /// Print the steps, and take none
        #[arg(long)]
        dry_run: bool,
    },
    /// Show ports, subsystems, namespaces and connected hosts
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Watch commands, throughput and latency by namespace and host
    Top(Top),
    /// Print the counters in the text format of Prometheus
    Metrics,
    /// Ask a central discovery controller to pull the discovery log
    #[command(after_help = KICKSTART_EXAMPLES)]
    Kickstart(Kickstart),
    /// Announce the TCP ports over mDNS through Avahi, from now on
    Announce {
        /// Stop announcing
        #[arg(long)]
        off: bool,
    },
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
#[command(group(ArgGroup::new("access").required(true)))]
pub struct Export {
    /// A block device that is not in use, or a regular file
    pub device: PathBuf,
    /// Admit this host, whose name is in its /etc/nvme/hostnqn; may be repeated
    #[arg(long = "host", value_name = "NQN", group = "access", value_parser = nqn)]
    pub hosts: Vec<String>,
    /// Admit every host that can reach the port
    #[arg(long, group = "access", conflicts_with_all = ["auth", "tls"])]
    pub any_host: bool,
    /// The subsystem, new or not [default: a name that comes from the device]
    #[arg(short, long, value_parser = nqn)]
    pub nqn: Option<String>,
    /// The transport
    #[arg(short, long, default_value = "tcp")]
    pub transport: Transport,
    /// An address to listen on; may be repeated [default: those in use, or 0.0.0.0]
    #[arg(short, long = "address", value_name = "ADDRESS")]
    pub addresses: Vec<String>,
    /// The TCP or RDMA port number [default: 4420]
    #[arg(short, long, value_name = "NUMBER", value_parser = clap::value_parser!(u16).range(1..))]
    pub port: Option<u16>,
    /// Write-protect it
    #[arg(long)]
    pub read_only: bool,
    /// Require two-way DH-HMAC-CHAP, and make the secrets
    #[arg(long)]
    pub auth: bool,
    /// Require TLS, and make the keys
    #[arg(long)]
    pub tls: bool,
    /// Give a host a secret although other subsystems admit it without one
    #[arg(long, requires = "auth")]
    pub force: bool,
    /// Leave the saved configuration alone
    #[arg(long)]
    pub no_save: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Transport {
    Tcp,
    Rdma,
    Fc,
}

impl Transport {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Rdma => "rdma",
            Self::Fc => "fc",
        }
    }
}

#[derive(Args)]
pub struct Unexport {
    /// A device or file, or the name of a whole subsystem
    #[arg(value_name = "DEVICE|NQN", value_hint = clap::ValueHint::FilePath)]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub export: String,
    /// Leave the saved configuration alone
    #[arg(long)]
    pub no_save: bool,
}

#[derive(Args)]
pub struct Restore {
    /// The file, or - for standard input
    #[arg(default_value = DEFAULT_PATH)]
    pub file: PathBuf,
    /// Check the file and print the steps, but take none
    #[arg(long)]
    pub dry_run: bool,
    /// Report the keys that this program or the target does not know, and go on without them
    #[arg(long)]
    pub skip_unknown: bool,
    /// First wait up to so long for the devices and addresses
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub wait: Option<Duration>,
    /// Report the namespaces and ports whose device or address is missing, and leave them off
    #[arg(long)]
    pub skip_missing: bool,
}

#[derive(Args)]
pub struct Top {
    /// The time between two views
    #[arg(short, long, value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    pub interval: Duration,
    /// End after so many views
    #[arg(short, long, value_name = "NUMBER")]
    pub count: Option<u64>,
}

#[derive(Args)]
pub struct Kickstart {
    /// The controller's name or IP address, and its port if that is not 8009
    pub address: String,
    /// Offer only this port of the target; may be repeated
    #[arg(long = "port-id", value_name = "ID")]
    pub ports: Vec<u16>,
    /// Ask it to forget the log
    #[arg(long)]
    pub deregister: bool,
    /// Give up after so long
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub timeout: Duration,
}

impl Cli {
    /// Ends the program if the command line is wrong.
    pub fn from_arguments() -> Self {
        let cli = Self::parse();
        let conflict = match &cli.command {
            Command::Export(export) if export.tls && export.transport != Transport::Tcp => {
                "only --transport tcp has TLS"
            }
            Command::Export(export)
                if export.port.is_some() && export.transport == Transport::Fc =>
            {
                "--transport fc has no port number"
            }
            _ => return cli,
        };
        Self::command()
            .error(ErrorKind::ArgumentConflict, conflict)
            .exit()
    }
}

/// The name must also pass through the options of the Linux host, and a TLS identity.
fn nqn(name: &str) -> Result<String, &'static str> {
    let name = name.trim();
    check_name(name)?;
    match name {
        DISCOVERY_NQN => Err("that is the name of the discovery service"),
        _ if name.len() > 223 => Err("the name is longer than 223 bytes"),
        _ if name.contains(|c: char| c.is_control() || c.is_whitespace() || c == ',') => {
            Err("a name cannot hold a space, a comma or a control character")
        }
        _ => Ok(name.to_owned()),
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.1..=86400.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("not a number from 0.1 to 86400"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MANUAL: &str = include_str!("../../../Documentation/rnvmetctl.rst");

    #[test]
    fn the_examples_are_valid() {
        let examples = [
            EXAMPLES,
            EXPORT_EXAMPLES,
            RESTORE_EXAMPLES,
            KICKSTART_EXAMPLES,
        ]
        .join("\n");
        let commands = examples.lines().flat_map(|line| line.split("&&"));
        let commands: Vec<_> = (commands.map(str::trim))
            .filter(|command| command.starts_with("rnvmetctl"))
            .collect();
        assert_eq!(commands.len(), 14);
        for command in commands {
            assert!(Cli::try_parse_from(command.split(' ')).is_ok(), "{command}");
        }
    }

    #[test]
    fn the_manual_has_every_command_and_option() {
        for command in Cli::command().get_subcommands() {
            let name = command.get_name();
            let (_, section) = MANUAL.split_once(&format!("\n{name}\n---")).expect(name);
            let section = section.split("\n---").next().unwrap();
            for option in command.get_arguments().filter_map(clap::Arg::get_long) {
                assert!(
                    section.contains(&format!("--{option}")),
                    "{name} --{option}"
                );
            }
        }
    }

    /// In the words of the file `commands` of a release.
    fn describe(argument: &clap::Arg) -> Vec<String> {
        let takes_value = argument.get_action().takes_values();
        let (name, form) = match (argument.get_long(), argument.get_index()) {
            (Some(long), _) => (format!("--{long}"), takes_value.then_some(" VALUE")),
            (None, index) => (
                format!("argument {}", index.unwrap()),
                (!argument.is_required_set()).then_some(" is optional"),
            ),
        };
        let mut facts = vec![form.unwrap_or_default().to_owned()];
        facts.extend(argument.get_short().map(|short| format!(" is -{short}")));
        for value in argument.get_possible_values() {
            facts.push(format!(" takes {}", value.get_name()));
        }
        for value in argument.get_default_values() {
            facts.push(format!(" defaults to {}", value.to_string_lossy()));
        }
        // A default that depends on other options is only in the help.
        let help = argument.get_help().map(ToString::to_string);
        if let Some((_, value)) = help.as_deref().and_then(|h| h.split_once("[default: ")) {
            facts.push(format!(" defaults to {}", value.trim_end_matches(']')));
        }
        facts.iter().map(|fact| format!("{name}{fact}")).collect()
    }

    #[test]
    fn the_released_commands_and_options_are_kept() {
        let mut cli = Cli::command();
        cli.build();
        let mut lines = Vec::new();
        for command in cli.get_subcommands() {
            let name = command.get_name();
            let facts = command.get_arguments().flat_map(describe);
            lines.extend(facts.map(|fact| format!("{name} {fact}")));
            lines.push(name.to_owned());
        }
        for release in crate::releases::all() {
            release.assert_kept("commands", lines.clone());
        }
    }

    #[test]
    fn nothing_is_exported_to_every_host_unasked() {
        for wrong in [
            "",
            " --any-host --host h",
            " --any-host --auth",
            " --any-host --tls",
        ] {
            let command = format!("rnvmetctl export disk{wrong}");
            assert!(
                Cli::try_parse_from(command.split(' ')).is_err(),
                "{command}"
            );
        }
    }
}
