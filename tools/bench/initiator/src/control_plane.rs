// SPDX-License-Identifier: GPL-2.0

//! The steps that do no I/O: discovering, connecting and staying idle.

use crate::command::le64;
use crate::connection::Digests;
use crate::controller::{Controller, Endpoint};
use anyhow::{anyhow, bail, ensure, Result};
use pico_args::Arguments;
use std::collections::HashSet;
use std::io;

const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
const LID_DISCOVERY: u8 = 0x70;
/// Of the log's header too.
const RECORD_LEN: usize = 1024;
/// What libnvme reads of the discovery log at a time.
const CHUNK_LEN: usize = 4096;
/// An hour: the target keeps a timer, as it does in use, and the timer never fires.
const KATO: u32 = 3_600_000;

pub fn run(step: &str, mut arguments: Arguments) -> Result<()> {
    let address: String = arguments.value_from_str("--address")?;
    let endpoint = |nqn: &str| Endpoint {
        address: address.clone(),
        nqn: nqn.to_owned(),
        digests: Digests::default(),
        psk: None,
        kato: KATO,
    };
    let (mut controllers, mut connections) = (Vec::new(), Vec::new());
    match step {
        "discover" => {
            let nqns = nqns(arguments)?;
            let listed = discover(endpoint(DISCOVERY_NQN))?;
            for nqn in nqns {
                ensure!(listed.contains(&nqn), "the discovery log lacks {nqn}");
            }
        }
        "connect" => {
            let queues = arguments.opt_value_from_str("--queues")?.unwrap_or(0);
            for nqn in nqns(arguments)? {
                let mut controller = Controller::connect(endpoint(&nqn))?;
                if queues > 0 {
                    connections.extend(controller.connect_io_queues(queues, 1)?);
                }
                controllers.push(controller);
            }
        }
        "half-open" => {
            for _ in 0..arguments.free_from_str::<u32>()? {
                connections.push(endpoint("").open()?);
            }
        }
        _ => bail!("unknown step {step}; see --help"),
    }
    println!("done");
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}

fn nqns(arguments: Arguments) -> Result<Vec<String>> {
    let words = arguments.finish().into_iter();
    words
        .map(|word| match word.to_str() {
            Some(nqn) if !nqn.starts_with('-') => Ok(nqn.to_owned()),
            _ => Err(anyhow!("unknown argument {word:?}; see --help")),
        })
        .collect()
}

/// Returns the subsystems in the discovery log.
fn discover(endpoint: Endpoint) -> Result<HashSet<String>> {
    let mut controller = Controller::connect(endpoint)?;
    let header = controller.log_page(LID_DISCOVERY, 0, RECORD_LEN)?;
    let records = le64(&header, 8) as usize;
    let mut listed = HashSet::new();
    for offset in (RECORD_LEN..=RECORD_LEN * records).step_by(CHUNK_LEN) {
        let chunk = controller.log_page(LID_DISCOVERY, offset, CHUNK_LEN)?;
        for record in chunk.chunks(RECORD_LEN) {
            let subnqn = String::from_utf8_lossy(&record[256..512]);
            listed.insert(subnqn.trim_end_matches('\0').to_owned());
        }
    }
    Ok(listed)
}
