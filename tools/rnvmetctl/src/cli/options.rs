// SPDX-License-Identifier: GPL-2.0

//! The options of the commands.

use super::values::{block_size, nqn, rate, seconds, uuid};
use crate::file::DEFAULT_PATH;
use clap::{
    builder::{NonEmptyStringValueParser, RangedI64ValueParser},
    ArgGroup, Args, ValueEnum, ValueHint,
};
use std::{fmt, path::PathBuf, time::Duration};
use uuid::Uuid;

fn nsid() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..i64::from(u32::MAX))
}

// Every command that changes something has these.
#[derive(Args, Clone, Copy)]
pub struct Mode {
    /// Print the steps, and take none
    #[arg(long)]
    pub dry_run: bool,
    /// Print the outcome as JSON, also after a failure
    #[arg(long)]
    pub json: bool,
}

#[derive(Args, Clone, Copy)]
pub struct Change {
    /// Leave the saved configuration alone
    #[arg(long)]
    pub no_save: bool,
    #[command(flatten)]
    pub mode: Mode,
}

impl Change {
    pub fn of_target_alone(mode: Mode) -> Self {
        let no_save = true;
        Self { no_save, mode }
    }
}

#[derive(Args)]
pub struct Target {
    /// A device or file, or the name of a whole subsystem
    #[arg(value_name = "DEVICE|NQN", value_hint = ValueHint::FilePath)]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    pub name: String,
    /// Only this namespace of the subsystem
    #[arg(long, value_name = "NUMBER", value_parser = nsid())]
    pub nsid: Option<u32>,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.nsid {
            Some(nsid) => write!(f, "namespace {nsid} of {}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

#[derive(Args)]
pub struct Address {
    /// The IP address of the path, or the names of its Fibre Channel adapter
    pub address: String,
    /// Of the ports at that address, only that with this number
    #[arg(short, long, value_name = "NUMBER")]
    pub port: Option<u16>,
    /// Of the ports at that address, only those with this transport
    #[arg(short, long)]
    pub transport: Option<Transport>,
}

/// What cannot be enforced on a drive that is passed through.
const NAMESPACE_OPTIONS: [&str; 8] = [
    "cluster",
    "read_only",
    "nsid",
    "uuid",
    "block_size",
    "reservations",
    "state_file",
    "protection",
];

#[derive(Args, Clone)]
#[command(group(ArgGroup::new("access").required(true)))]
pub struct Export {
    /// A block device that is not in use, a regular file, or an NVMe controller
    pub device: PathBuf,
    /// Admit this host, whose name is in its /etc/nvme/hostnqn; may be repeated
    #[arg(long = "host", value_name = "NQN", group = "access", value_parser = nqn)]
    pub hosts: Vec<String>,
    /// Admit every host that can reach the port
    #[arg(long, group = "access", conflicts_with_all = ["auth", "tls", "secret_file"])]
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
    #[arg(long)]
    pub force: bool,
    /// Require DH-HMAC-CHAP with the host's secret from this file, or - for standard input
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
    /// Admit a new host without a secret, although the export's other hosts have one
    #[arg(long, conflicts_with_all = ["auth", "secret_file"])]
    pub no_auth: bool,
    /// The namespace's number [default: the lowest that is free]
    #[arg(long, value_name = "NUMBER", value_parser = nsid())]
    pub nsid: Option<u32>,
    /// The namespace's UUID and NGUID [default: ones that come from the device]
    #[arg(long, value_parser = uuid)]
    pub uuid: Option<Uuid>,
    /// The block size of a file [default: that of its partition table, or of its file system]
    #[arg(long, value_name = "BYTES", value_parser = block_size)]
    pub block_size: Option<u32>,
    /// Offer reservations, and keep them across reboots in /var/lib/nvmet
    #[arg(long)]
    pub reservations: bool,
    /// Offer reservations, and keep them in this file
    #[arg(long, value_name = "FILE")]
    pub state_file: Option<PathBuf>,
    /// Share it, with reservations, with the other servers that run the same command
    #[arg(long, conflicts_with = "block_size")]
    pub cluster: bool,
    /// Let this machine mount the device, or stack on it, while it is exported
    #[arg(long)]
    pub no_claim: bool,
    /// Offer the device's protection information to hosts
    #[arg(long)]
    pub protection: bool,
    /// Export a whole NVMe controller, such as /dev/nvme0
    #[arg(long, conflicts_with_all = NAMESPACE_OPTIONS)]
    pub passthru: bool,
    /// Hide the identifiers of the drive's namespaces from hosts
    #[arg(long, requires = "passthru")]
    pub clear_ids: bool,
    #[command(flatten)]
    pub change: Change,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Transport {
    Tcp,
    Rdma,
    Fc,
    Loop,
}

impl Transport {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Rdma => "rdma",
            Self::Fc => "fc",
            Self::Loop => "loop",
        }
    }
}

#[derive(Args)]
pub struct Unexport {
    #[command(flatten)]
    pub target: Target,
    /// Remove only this host, and close its connections; may be repeated
    #[arg(long = "host", value_name = "NQN", value_parser = nqn, conflicts_with = "addresses")]
    pub hosts: Vec<String>,
    /// Remove only the path at this address; may be repeated
    #[arg(short, long = "address", value_name = "ADDRESS")]
    pub addresses: Vec<String>,
    /// Of the paths at that address, only that with this port number
    #[arg(short, long, value_name = "NUMBER", requires = "addresses")]
    pub port: Option<u16>,
    /// Of the paths at that address, only that with this transport
    #[arg(short, long, requires = "addresses")]
    pub transport: Option<Transport>,
    /// Succeed if it is absent already
    #[arg(long)]
    pub missing_ok: bool,
    #[command(flatten)]
    pub change: Change,
}

impl Unexport {
    pub fn addresses(&self) -> impl Iterator<Item = Address> + '_ {
        self.addresses.iter().map(|address| Address {
            address: address.clone(),
            port: self.port,
            transport: self.transport,
        })
    }
}

#[derive(Args)]
pub struct Resize {
    #[command(flatten)]
    pub target: Target,
    /// Go on although the device has shrunk
    #[arg(long)]
    pub force: bool,
    #[command(flatten)]
    pub mode: Mode,
}

#[derive(Args)]
#[command(group(ArgGroup::new("rates").required(true).multiple(true)))]
pub struct Limit {
    #[command(flatten)]
    pub target: Target,
    /// Limit this host in the subsystem, and not the namespace
    #[arg(long, value_name = "NQN", value_parser = nqn)]
    pub host: Option<String>,
    /// Commands per second, such as 500 or 20K, or none
    #[arg(long, value_name = "RATE", group = "rates", value_parser = rate)]
    pub iops: Option<u64>,
    /// Bytes per second, such as 100M or 1Gi, or none
    #[arg(long, value_name = "RATE", group = "rates", value_parser = rate)]
    pub bandwidth: Option<u64>,
    #[command(flatten)]
    pub change: Change,
}

#[derive(Args)]
#[command(group(ArgGroup::new("viewers").required(true)))]
pub struct Mask {
    #[command(flatten)]
    pub target: Target,
    /// Show it to this host and to no other; may be repeated
    #[arg(long = "host", value_name = "NQN", group = "viewers", value_parser = nqn)]
    pub hosts: Vec<String>,
    /// Show it to all hosts of its subsystem
    #[arg(long, group = "viewers")]
    pub all_hosts: bool,
    /// Hide it from all
    #[arg(long, group = "viewers")]
    pub no_host: bool,
    #[command(flatten)]
    pub change: Change,
}

#[derive(Args)]
pub struct Rotate {
    /// The host
    #[arg(value_name = "HOSTNQN", value_parser = nqn)]
    pub host: String,
    /// Replace its DH-HMAC-CHAP secret [default: all that it has]
    #[arg(long)]
    pub auth: bool,
    /// Replace its TLS keys
    #[arg(long)]
    pub tls: bool,
    /// Replace its secret with that in this file, or - for standard input
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
    #[command(flatten)]
    pub change: Change,
}

#[derive(Args)]
pub struct Revoke {
    /// The host
    #[arg(value_name = "HOSTNQN", value_parser = nqn)]
    pub host: String,
    /// Close the connections that still use an old secret or key
    #[arg(long)]
    pub force: bool,
    #[command(flatten)]
    pub change: Change,
}

#[derive(Args)]
pub struct Path {
    #[command(flatten)]
    pub address: Address,
    #[command(flatten)]
    pub change: Change,
}

#[derive(Args)]
pub struct Drain {
    #[command(flatten)]
    pub path: Path,
    /// Give up waiting for its I/O after so long; it stays drained
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub timeout: Duration,
    /// Go on although a connected host has no other path on this server
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct Reservations {
    /// A device or file, or a subsystem [default: all]
    #[arg(value_name = "DEVICE|NQN", value_hint = ValueHint::FilePath)]
    name: Option<String>,
    /// Only this namespace of the subsystem
    #[arg(long, value_name = "NUMBER", value_parser = nsid(), requires = "name")]
    nsid: Option<u32>,
    /// End the reservation, by unregistering its holder
    #[arg(long, requires = "name")]
    pub clear: bool,
    /// Go on although the holder is connected
    #[arg(long, requires = "clear")]
    pub force: bool,
    #[command(flatten)]
    pub mode: Mode,
}

impl Reservations {
    pub fn target(&self) -> Option<Target> {
        let nsid = self.nsid;
        self.name.clone().map(|name| Target { name, nsid })
    }
}

#[derive(Args)]
pub struct Restore {
    /// The file, or - for standard input
    #[arg(default_value = DEFAULT_PATH)]
    pub file: PathBuf,
    /// Report the keys that this program or the target does not know, and go on without them
    #[arg(long)]
    pub skip_unknown: bool,
    /// First wait up to so long for the devices and addresses
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub wait: Option<Duration>,
    /// Report the namespaces and ports whose device or address is missing, and leave them off
    #[arg(long)]
    pub skip_missing: bool,
    /// As --skip-missing, and also go on without each object that has a fault
    #[arg(long)]
    pub skip_faulty: bool,
    /// Then keep running, and start what is missing when it appears
    #[arg(long, conflicts_with_all = ["dry_run", "json"])]
    pub follow: bool,
    /// Export devices although this machine uses them, or they have been replaced
    #[arg(long)]
    pub force: bool,
    #[command(flatten)]
    pub mode: Mode,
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
    /// Let it read the whole log, which gives it no access to data
    #[arg(long, conflicts_with = "deregister")]
    pub trust: bool,
    /// Have it prove its name with the DH-HMAC-CHAP secret in this file, or - for standard input
    #[arg(long, value_name = "FILE", requires = "trust")]
    pub secret_file: Option<PathBuf>,
    /// Have rnvmet.service repeat the request at boot, and when the ports change
    #[arg(long, conflicts_with = "deregister")]
    pub save: bool,
    /// Give up after so long
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub timeout: Duration,
    #[command(flatten)]
    pub mode: Mode,
}
