// SPDX-License-Identifier: GPL-2.0

//! A kickstart connection to a central discovery controller.

use super::crc32c;
use crate::{cdc::DISCOVERY_PORT, model::port};
use anyhow::{anyhow, bail, ensure, Context, Result};
use nvme_proto::{
    nqn::Nqn,
    tcp::{
        frame::{pdu_len, COMMON_LEN},
        host,
        kickstart::{self, Record, Request, Response, RESPONSE_LEN},
    },
};
use std::{
    io::{self, Read, Write},
    net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs},
    time::{Duration, Instant},
};

const INVALID: &str = "its answer is not valid NVMe/TCP";

pub struct Peer {
    stream: TcpStream,
    deadline: Instant,
}

impl Peer {
    pub fn connect(address: &str, timeout: Duration) -> Result<Self> {
        let deadline = Instant::now() + timeout;
        let mut result = Err(io::ErrorKind::TimedOut.into());
        for address in resolve(address).context("not an address")? {
            let left = deadline.saturating_duration_since(Instant::now());
            if result.is_err() && !left.is_zero() {
                result = TcpStream::connect_timeout(&address, left);
            }
        }
        let stream = result.context("cannot connect")?;
        Ok(Self { stream, deadline })
    }

    pub fn local_address(&self) -> Result<IpAddr> {
        Ok(self.stream.local_addr()?.ip())
    }

    /// Returns the name of the controller, if it agrees.
    pub fn request(mut self, addresses: &[SocketAddr], entries: u16) -> Result<Nqn> {
        let answer = self.exchange(&kickstart::initialize())?;
        let framer = host::initialized(crc32c, &answer).map_err(|_| anyhow!(INVALID))?;
        let (records, mut request) = (
            Vec::from_iter(addresses.iter().copied().map(Record::new)),
            Vec::new(),
        );
        Request {
            records: &records,
            entries,
        }
        .emit(&framer, &mut request);
        let response = Response::parse(&framer, &self.exchange(&request)?).context(INVALID)?;
        response
            .verdict
            .map_err(|reasons| anyhow!("it refuses: {reasons}"))?;
        response.nqn.context(INVALID)
    }

    fn exchange(&mut self, request: &[u8]) -> Result<Vec<u8>> {
        self.arm()?;
        self.stream.write_all(request).context("cannot send")?;
        let mut header = [0; COMMON_LEN];
        self.receive(&mut header)?;
        ensure!(
            (COMMON_LEN..=RESPONSE_LEN).contains(&pdu_len(&header)),
            INVALID
        );
        let mut pdu = header.to_vec();
        pdu.resize(pdu_len(&header), 0);
        self.receive(&mut pdu[COMMON_LEN..])?;
        match host::termination(&pdu) {
            Some(status) => bail!(
                "it ended the connection with status {status:#04x}; \
                 is it a central discovery controller?"
            ),
            None => Ok(pdu),
        }
    }

    /// The deadline is for the whole exchange, however slowly the bytes come.
    fn arm(&self) -> Result<()> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        ensure!(!left.is_zero(), "it did not answer in time");
        self.stream.set_read_timeout(Some(left))?;
        Ok(self.stream.set_write_timeout(Some(left))?)
    }

    fn receive(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            self.arm()?;
            match self.stream.read(buffer) {
                Ok(0) => bail!("it closed the connection without an answer"),
                Ok(length) => buffer = &mut buffer[length..],
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error).context("cannot receive"),
            }
        }
        Ok(())
    }
}

/// Takes a name or an IP address, with or without a port.
fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    let bare = address.strip_prefix('[').and_then(|a| a.strip_suffix(']'));
    let addresses = match bare.unwrap_or(address) {
        host if port::parse_ip(host).is_some() || !host.contains(':') => {
            (host, DISCOVERY_PORT).to_socket_addrs()
        }
        with_port => with_port.to_socket_addrs(),
    };
    addresses.map(Iterator::collect)
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_address_need_not_have_a_port() {
        for (given, meant) in [
            ("127.0.0.1", "127.0.0.1:8009"),
            ("127.0.0.1:9", "127.0.0.1:9"),
            ("::1", "[::1]:8009"),
            ("[::1]", "[::1]:8009"),
            ("[::1]:9", "[::1]:9"),
        ] {
            assert_eq!(super::resolve(given).unwrap(), [meant.parse().unwrap()]);
        }
    }
}
