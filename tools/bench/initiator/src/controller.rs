// SPDX-License-Identifier: GPL-2.0

//! Connects to a controller, enables it and runs its admin commands.

use crate::command::{le32, le64, Command};
use crate::connection::{Connection, Digests, Pdu};
use crate::stream::{self, Psk};
use anyhow::{bail, ensure, Context, Result};
use std::thread::sleep;
use std::time::Duration;

const HOST_NQN: &str = "nqn.2014-08.org.nvmexpress:uuid:62656e63-682d-496e-a974-6961746f7200";
const HOST_ID: [u8; 16] = 0x62656e63_682d_496e_a974_6961746f7200_u128.to_be_bytes();
const MAX_NQN_LEN: usize = 223;
const DYNAMIC_CNTLID: u16 = 0xffff;
const ADMIN_QUEUE_ENTRIES: u16 = 32;
/// The Linux host's default, so that a target sizes its queue as it would in use.
const MIN_IO_QUEUE_ENTRIES: u16 = 128;

const PROPERTY_CC: u32 = 0x14;
const PROPERTY_CSTS: u32 = 0x1c;
/// Enabled, with entries of 64 and 16 bytes.
const CC_ENABLED: u32 = 0x0046_0001;
const CC_SHUTDOWN: u32 = 1 << 14;
const CSTS_READY: u32 = 1;

const CNS_NAMESPACE: u8 = 0;
const CNS_CONTROLLER: u8 = 1;
const IDENTIFY_LEN: usize = 4096;

pub struct Endpoint {
    pub address: String,
    pub nqn: String,
    pub digests: Digests,
    pub psk: Option<Psk>,
    /// In milliseconds, or 0 for none. No Keep Alive is ever sent.
    pub kato: u32,
}

impl Endpoint {
    /// Opens a connection that is ready for a Connect.
    pub fn open(&self) -> Result<Connection> {
        let stream = stream::open(&self.address, self.psk.as_ref())?;
        Connection::initialize(stream, self.digests)
    }
}

#[derive(Clone, Copy)]
pub struct Namespace {
    pub nsid: u32,
    pub blocks: u64,
    pub block_size: usize,
}

pub struct Controller {
    endpoint: Endpoint,
    admin: Connection,
    cntlid: u16,
}

impl Controller {
    pub fn connect(endpoint: Endpoint) -> Result<Self> {
        let (mut admin, cntlid) = connect_queue(&endpoint, DYNAMIC_CNTLID, 0, ADMIN_QUEUE_ENTRIES)?;
        let enable = Command::property_set(PROPERTY_CC, CC_ENABLED);
        execute(&mut admin, enable, &[]).context("enabling the controller")?;
        for _ in 0..100 {
            let (csts, _) = execute(&mut admin, Command::property_get(PROPERTY_CSTS), &[])?;
            if csts & CSTS_READY != 0 {
                return Ok(Self {
                    endpoint,
                    admin,
                    cntlid,
                });
            }
            sleep(Duration::from_millis(100));
        }
        bail!("the controller did not become ready")
    }

    /// How many bytes of data fit in an I/O command capsule.
    pub fn in_capsule_limit(&mut self) -> Result<usize> {
        let ioccsz = le32(&self.identify(CNS_CONTROLLER, 0)?, 1792) as usize;
        Ok((ioccsz * 16).saturating_sub(size_of::<Command>()))
    }

    pub fn namespace(&mut self, nsid: u32) -> Result<Namespace> {
        let data = self.identify(CNS_NAMESPACE, nsid)?;
        let format = usize::from(data[26] & 0xf);
        let (blocks, lbads) = (le64(&data, 0), data[128 + 4 * format + 2]);
        ensure!(blocks > 0, "namespace {nsid} is not active");
        ensure!((9..=20).contains(&lbads), "LBADS is {lbads}");
        Ok(Namespace {
            nsid,
            blocks,
            block_size: 1 << lbads,
        })
    }

    /// Reads up to 4 KiB of a log.
    pub fn log_page(&mut self, lid: u8, offset: usize, len: usize) -> Result<Vec<u8>> {
        let command = Command::get_log_page(lid, offset, len);
        let (_, data) = execute(&mut self.admin, command, &[]).context("Get Log Page")?;
        ensure!(data.len() == len, "short log page");
        Ok(data)
    }

    pub fn connect_io_queues(&mut self, count: u16, depth: u16) -> Result<Vec<Connection>> {
        execute(&mut self.admin, Command::set_queue_count(count), &[])
            .context("setting the number of queues")?;
        let entries = MIN_IO_QUEUE_ENTRIES.max(depth.saturating_add(1));
        (1..=count)
            .map(|qid| Ok(connect_queue(&self.endpoint, self.cntlid, qid, entries)?.0))
            .collect()
    }

    pub fn shut_down(mut self) -> Result<()> {
        let shutdown = Command::property_set(PROPERTY_CC, CC_ENABLED | CC_SHUTDOWN);
        execute(&mut self.admin, shutdown, &[]).context("shutting down")?;
        Ok(())
    }

    fn identify(&mut self, cns: u8, nsid: u32) -> Result<Vec<u8>> {
        let command = Command::identify(cns, nsid).transport_data(IDENTIFY_LEN);
        let (_, data) = execute(&mut self.admin, command, &[]).context("Identify")?;
        ensure!(data.len() == IDENTIFY_LEN, "short Identify data");
        Ok(data)
    }
}

/// Returns the queue's connection and the controller's ID.
fn connect_queue(
    endpoint: &Endpoint,
    cntlid: u16,
    qid: u16,
    entries: u16,
) -> Result<(Connection, u16)> {
    ensure!(endpoint.nqn.len() <= MAX_NQN_LEN, "the NQN is too long");
    let mut data = [0; 1024];
    data[..16].copy_from_slice(&HOST_ID);
    data[16..18].copy_from_slice(&cntlid.to_le_bytes());
    data[256..][..endpoint.nqn.len()].copy_from_slice(endpoint.nqn.as_bytes());
    data[512..][..HOST_NQN.len()].copy_from_slice(HOST_NQN.as_bytes());

    let mut connection = endpoint.open()?;
    let command = Command::connect(qid, entries)
        .kato(if qid == 0 { endpoint.kato } else { 0 })
        .in_capsule_data(data.len());
    let (result, _) = execute(&mut connection, command, &data)
        .with_context(|| format!("connecting queue {qid} of {}", endpoint.nqn))?;
    Ok((connection, result as u16))
}

/// Runs one command, and returns its result and the data that it read.
fn execute(connection: &mut Connection, command: Command, data: &[u8]) -> Result<(u32, Vec<u8>)> {
    connection.send_capsule(command, data)?;
    let mut received = Vec::new();
    loop {
        match connection.receive(IDENTIFY_LEN - received.len())? {
            Pdu::Data(_) => received.extend(connection.data()),
            Pdu::ReadyToTransfer(..) => bail!("R2T for in-capsule data"),
            Pdu::Response(completion) => {
                ensure!(completion.status == 0, "status {:#x}", completion.status);
                return Ok((completion.result, received));
            }
        }
    }
}
