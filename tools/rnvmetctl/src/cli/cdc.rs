// SPDX-License-Identifier: GPL-2.0

//! The options of the central discovery controller.

use super::values::{discovery_address, listen_address};
use clap::{Args, Subcommand};
use std::{net::SocketAddr, path::PathBuf};

pub const CDC_CONFIG: &str = "/etc/nvmet/cdc.json";

#[derive(Args)]
#[command(subcommand_negates_reqs = true)]
pub struct Cdc {
    /// An IP address to listen on, and its port if that is not 8009; may be repeated
    #[arg(long, value_name = "ADDRESS:PORT", required = true, value_parser = discovery_address)]
    pub listen: Vec<SocketAddr>,
    /// The file of networks, targets and zones [default: /etc/nvmet/cdc.json, if it exists]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The directory that keeps its name and the registrations
    #[arg(
        long,
        value_name = "DIRECTORY",
        default_value = "/var/lib/rnvmet-cdc",
        global = true
    )]
    pub state: PathBuf,
    /// Its DH-HMAC-CHAP secret, for the targets that ask for one
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
    /// Serve its metrics over HTTP; a port number alone is one of 127.0.0.1
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    pub metrics: Option<SocketAddr>,
    /// Do not announce it over mDNS
    #[arg(long)]
    pub no_mdns: bool,
    #[command(subcommand)]
    pub query: Option<CdcQuery>,
}

#[derive(Subcommand)]
pub enum CdcQuery {
    /// Show its targets and hosts
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Print its counters in the text format of Prometheus
    Metrics,
    /// Check a file of networks, targets and zones
    Check {
        /// The file, or - for standard input
        #[arg(default_value = CDC_CONFIG)]
        file: PathBuf,
    },
}
