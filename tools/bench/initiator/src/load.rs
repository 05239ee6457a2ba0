// SPDX-License-Identifier: GPL-2.0

//! Keeps one I/O queue at a fixed depth and checks everything that comes back.

use crate::command::{Command, Completion};
use crate::connection::{Connection, Extent, Pdu};
use crate::controller::Namespace;
use anyhow::{ensure, Context, Result};
use std::io::{Read, Write};
use std::time::{Duration, Instant};

/// A prime, so that stepping by it visits the whole namespace and no two commands merge.
const POSITION_STEP: u64 = 2_654_435_761;

#[derive(Clone, Copy)]
pub struct Workload {
    /// How many of 100 commands are writes.
    pub writes: u8,
    pub size: usize,
    pub depth: u16,
    /// Set if the commands go in bursts of `depth`, with this pause after each has completed.
    pub bursts: Option<Duration>,
    /// How many namespaces take turns, from the queue's own on.
    pub namespaces: u32,
}

struct InFlight {
    sent: Instant,
    is_write: bool,
    transferred: usize,
}

pub struct Queue<S> {
    connection: Connection<S>,
    workload: Workload,
    namespace: Namespace,
    in_capsule: bool,
    nlb: u16,
    positions: u64,
    position: u64,
    submitted: u64,
    pattern: Vec<u8>,
    /// Indexed by command ID.
    in_flight: Vec<Option<InFlight>>,
}

impl<S: Read + Write> Queue<S> {
    pub fn new(
        connection: Connection<S>,
        workload: Workload,
        namespace: Namespace,
        in_capsule_limit: usize,
    ) -> Result<Self> {
        let (size, block_size) = (workload.size, namespace.block_size);
        ensure!(
            size > 0 && size % block_size == 0,
            "the size must be a multiple of the block size, {block_size}"
        );
        let nlb = u16::try_from(size / block_size - 1).context("the size is too large")?;
        let positions = namespace.blocks / (u64::from(nlb) + 1);
        ensure!(positions > 0, "the namespace is smaller than one I/O");
        Ok(Self {
            connection,
            workload,
            namespace,
            in_capsule: size <= in_capsule_limit,
            nlb,
            positions,
            position: 0,
            submitted: 0,
            pattern: (0..size).map(|i| (i % 251) as u8).collect(),
            in_flight: (0..workload.depth).map(|_| None).collect(),
        })
    }

    /// Works until `duration` is over, then lets the queue drain. Returns the latency of every
    /// command.
    pub fn run(&mut self, duration: Duration) -> Result<Vec<Duration>> {
        let (start, mut latencies) = (Instant::now(), Vec::new());
        let Some(pause) = self.workload.bursts else {
            self.fill()?;
            self.serve(start + duration, &mut latencies)?;
            return Ok(latencies);
        };
        while latencies.is_empty() || start.elapsed() < duration {
            self.connection.cork();
            self.fill()?;
            self.connection.uncork()?;
            self.serve(start, &mut latencies)?;
            std::thread::sleep(pause);
        }
        Ok(latencies)
    }

    fn fill(&mut self) -> Result<()> {
        (0..self.workload.depth).try_for_each(|cid| self.submit(cid))
    }

    /// Sends one capsule for each completion that comes before `end`, until the full queue is empty.
    fn serve(&mut self, end: Instant, latencies: &mut Vec<Duration>) -> Result<()> {
        let mut outstanding = self.workload.depth;
        while outstanding > 0 {
            match self.connection.receive(self.workload.size)? {
                Pdu::Data(extent) => self.advance(extent, false)?,
                Pdu::ReadyToTransfer(extent, ttag) => {
                    self.advance(extent, true)?;
                    self.connection.send_data(extent, ttag, &self.pattern)?;
                }
                Pdu::Response(completion) => {
                    let sent = self.complete(completion)?;
                    let now = Instant::now();
                    latencies.push(now - sent);
                    if now < end {
                        self.submit(completion.cid)?;
                    } else {
                        outstanding -= 1;
                    }
                }
            }
        }
        Ok(())
    }

    fn submit(&mut self, cid: u16) -> Result<()> {
        self.position = (self.position + POSITION_STEP) % self.positions;
        let slba = self.position * (u64::from(self.nlb) + 1);
        let Workload { writes, size, .. } = self.workload;
        let is_write = self.submitted.wrapping_mul(POSITION_STEP) % 100 < writes.into();
        let build = if is_write {
            Command::write
        } else {
            Command::read
        };
        let turn = self.submitted.wrapping_mul(POSITION_STEP) % u64::from(self.workload.namespaces);
        self.submitted += 1;
        let command = build(self.namespace.nsid + turn as u32, slba, self.nlb).cid(cid);
        let (command, data) = if is_write && self.in_capsule {
            (command.in_capsule_data(size), &self.pattern[..])
        } else {
            (command.transport_data(size), &[][..])
        };
        self.in_flight[usize::from(cid)] = Some(InFlight {
            sent: Instant::now(),
            is_write,
            transferred: data.len(),
        });
        self.connection.send_capsule(command, data)
    }

    fn advance(&mut self, Extent { cid, offset, len }: Extent, is_write: bool) -> Result<()> {
        let command = self
            .in_flight
            .get_mut(usize::from(cid))
            .and_then(Option::as_mut)
            .with_context(|| format!("data transfer for idle command {cid}"))?;
        ensure!(
            command.is_write == is_write,
            "command {cid}: data in the wrong direction"
        );
        ensure!(
            offset == command.transferred && offset + len <= self.workload.size,
            "command {cid}: {len} bytes at offset {offset} are out of order or range"
        );
        command.transferred += len;
        Ok(())
    }

    /// Returns when the command was sent.
    fn complete(&mut self, Completion { cid, status, .. }: Completion) -> Result<Instant> {
        let InFlight {
            sent, transferred, ..
        } = self
            .in_flight
            .get_mut(usize::from(cid))
            .and_then(Option::take)
            .with_context(|| format!("completion for idle command {cid}"))?;
        ensure!(status == 0, "command {cid} failed with status {status:#x}");
        ensure!(
            transferred == self.workload.size,
            "command {cid} completed after only {transferred} bytes"
        );
        Ok(sent)
    }
}

#[cfg(test)]
mod tests;
