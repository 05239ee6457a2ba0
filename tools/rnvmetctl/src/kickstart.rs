// SPDX-License-Identifier: GPL-2.0

//! `kickstart`: asks a central discovery controller to pull the discovery log.

use crate::{
    cli::Kickstart,
    model::{port, Kind, Node},
    output::plain,
    report::Report,
    target,
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use nvme_proto::{
    discovery::{AddressFamily, TransportType},
    tcp::kickstart::{self, Record, Reply, HEADER_LEN},
};
use std::{
    io::{self, Read, Write},
    net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs},
    time::Instant,
};

const DISCOVERY_PORT: u16 = 8009;

pub fn kickstart(options: &Kickstart) -> Result<Report> {
    let root = target::read_ports()?;
    let ports = chosen_ports(&root, &options.ports)?;
    let action = if options.deregister { "forget" } else { "pull" };
    let mut report = Report::default();
    report.add(ports.iter().map(|node| {
        let (address, port) = (&options.address, port::describe(node));
        plain(format!("ask {address} to {action} the log of {port}"))
    }));
    if !options.mode.dry_run {
        let reply = request(options, &ports).with_context(|| options.address.clone())?;
        report.text = format!("{reply} will {action} the discovery log\n");
        report.details = serde_json::json!({"controller": reply});
    }
    Ok(report)
}

fn chosen_ports<'a>(root: &'a Node, ids: &[u16]) -> Result<Vec<&'a Node>> {
    let mut ports: Vec<_> = port::listening_on_tcp(root).collect();
    for &id in ids {
        let exists = ports.iter().any(|(port, _)| port.number == Some(id.into()));
        ensure!(exists, "port {id} does not listen on TCP");
    }
    ports
        .retain(|(port, _)| ids.is_empty() || ids.iter().any(|&id| port.number == Some(id.into())));
    ensure!(!ports.is_empty(), "no port listens on TCP");
    Ok(ports.into_iter().map(|(_, node)| node).collect())
}

/// Returns the name of the controller, if it agrees.
fn request(options: &Kickstart, ports: &[&Node]) -> Result<String> {
    let mut peer = Peer::connect(&options.address, Instant::now() + options.timeout)?;
    let local = peer.stream.local_addr()?.ip();
    let (mut records, mut entries) = (Vec::new(), 0);
    for node in ports {
        if let Some(record) = record(node, local) {
            records.push(record);
            let referrals = node.all(Kind::Referral).filter(|(_, r)| r.is_on("enable"));
            // The log also has an entry for the discovery controller itself.
            entries += node.links.len() + referrals.count() + 1;
        }
    }
    ensure!(!records.is_empty(), "it could reach none of the TCP ports");
    let entries = match options.deregister {
        true => 0,
        false => entries.try_into().unwrap_or(u16::MAX),
    };
    let header = kickstart::request_header(records.len().try_into()?, entries);

    match peer.exchange(&kickstart::initialize())? {
        Reply::Initialized => {}
        other => return Err(unexpected(other)),
    }
    let mut request = header.to_vec();
    request.extend(records.iter().flat_map(Record::as_bytes));
    match peer.exchange(&request)? {
        Reply::Accepted(nqn) => Ok(nqn.to_string()),
        other => Err(unexpected(other)),
    }
}

fn unexpected(reply: Reply) -> anyhow::Error {
    match reply {
        Reply::Refused(reasons) => anyhow!("it refuses: {reasons}"),
        Reply::Terminated { status } => anyhow!(
            "it ended the connection with status {status:#04x}; \
             is it a central discovery controller?"
        ),
        Reply::Initialized | Reply::Accepted(_) => anyhow!("it answered out of turn"),
    }
}

/// Describes a port to a controller that this machine reaches from `local`.
fn record(node: &Node, local: IpAddr) -> Option<Record> {
    let address = match port::ip_address(node)? {
        any if any.is_unspecified() => Some(local).filter(|_| any.is_ipv4() == local.is_ipv4())?,
        address if address.is_loopback() && !local.is_loopback() => return None,
        address => address,
    };
    let family = match address {
        IpAddr::V4(_) => AddressFamily::Ipv4,
        IpAddr::V6(_) => AddressFamily::Ipv6,
    };
    let (service, address) = (port::service(node), address.to_string());
    Record::new(
        TransportType::Tcp,
        family,
        service.as_bytes(),
        address.as_bytes(),
    )
}

struct Peer {
    stream: TcpStream,
    deadline: Instant,
}

impl Peer {
    fn connect(address: &str, deadline: Instant) -> Result<Self> {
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

    fn exchange(&mut self, request: &[u8]) -> Result<Reply> {
        self.arm()?;
        self.stream.write_all(request).context("cannot send")?;
        let mut header = [0; HEADER_LEN];
        self.receive(&mut header)?;
        let invalid = || anyhow!("its answer is not valid NVMe/TCP");
        let mut pdu = header.to_vec();
        pdu.resize(kickstart::reply_len(&header).ok_or_else(invalid)?, 0);
        self.receive(&mut pdu[HEADER_LEN..])?;
        Reply::parse(&pdu).ok_or_else(invalid)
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
