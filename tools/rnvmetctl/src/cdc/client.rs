// SPDX-License-Identifier: GPL-2.0

//! The controller as a host of a target's discovery service. It sends one command at a time, beside
//! one Asynchronous Event Request.

use super::{auth::Secret, connection::read_pdu, limits::PROMPTLY};
use crate::kickstart::crc32c;
use anyhow::{anyhow, bail, ensure, Context, Result};
use nvme_proto::{
    auth::{self, host::Challenge, CONNECT_RESULT_ATR},
    capsule::{Sqe, FABRICS_OPCODE},
    command::{admin::opcode, fabrics::fctype, feature::Feature},
    connect::{ConnectData, HostIdentity, ANY_DYNAMIC_CONTROLLER},
    event::Event,
    identify,
    log::Page,
    nqn::Nqn,
    property::csts,
    sgl,
    tcp::{
        frame::Framer,
        host::{self, Received},
    },
};
use std::{net::SocketAddr, time::Duration};
use tokio::{io::AsyncWriteExt, net::TcpStream, time};
use uuid::Uuid;
use zerocopy::FromBytes;

const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(30);
const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(5);
const MAX_TRANSFER: usize = 64 << 10;
/// The longest header with its padding, and a data digest.
const MAX_OVERHEAD: usize = 256 + 4;
const QUEUE_SIZE: u32 = 32;
const EVENT_REQUEST: u16 = u16::MAX - 1;
/// SPSP0, SPSP1 and SECP.
const AUTHENTICATION_PROTOCOL: u32 = 0xe901_0100;
const CC: u32 = 0x14;
const CSTS: u32 = 0x1c;
/// With the entry sizes, on which old targets insist even for discovery.
const CC_ENABLE: u32 = 0x46_0001;

pub struct Client {
    stream: TcpStream,
    framer: Framer,
    last_cid: u16,
    /// Whether the target has completed the Asynchronous Event Request.
    has_notice: bool,
    pub max_transfer: usize,
}

#[derive(Clone, Copy)]
enum Data<'a> {
    None,
    Sent(&'a [u8]),
    Wanted(usize),
}

fn command(opcode: u8, dwords: [u32; 3]) -> Sqe {
    let mut sqe = Sqe::without_data(opcode, 0);
    [sqe.cdw10, sqe.cdw11, sqe.cdw12] = dwords.map(Into::into);
    sqe
}

fn fabrics(fctype: u8, dwords: [u32; 3]) -> Sqe {
    let nsid = u32::from(fctype).into();
    Sqe {
        nsid,
        ..command(FABRICS_OPCODE, dwords)
    }
}

impl Client {
    pub async fn connect(address: SocketAddr, nqn: Nqn, secret: Option<&Secret>) -> Result<Self> {
        let steps = async {
            let mut this = Self::open(address).await?;
            this.associate(nqn, secret).await?;
            this.enable().await?;
            Ok(this)
        };
        time::timeout(PROMPTLY, steps)
            .await
            .map_err(|_| anyhow!("it does not answer"))?
    }

    async fn open(address: SocketAddr) -> Result<Self> {
        let mut stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        stream.write_all(&host::initialize()).await?;
        let pdu = read_pdu(&mut stream, MAX_OVERHEAD)
            .await
            .context("no answer of NVMe/TCP without TLS")?;
        Ok(Self {
            framer: host::initialized(crc32c, &pdu).map_err(|fatal| anyhow!("{fatal}"))?,
            stream,
            last_cid: 0,
            has_notice: false,
            max_transfer: MAX_TRANSFER,
        })
    }

    async fn associate(&mut self, nqn: Nqn, secret: Option<&Secret>) -> Result<()> {
        let id = Uuid::new_v5(&Uuid::nil(), nqn.as_bytes()).into_bytes();
        let data = ConnectData {
            host: HostIdentity { nqn, id },
            subnqn: Nqn::discovery(),
            cntlid: ANY_DYNAMIC_CONTROLLER,
        };
        let connect = fabrics(
            fctype::CONNECT,
            [0, QUEUE_SIZE - 1, KEEP_ALIVE_TIMEOUT.as_millis() as u32],
        );
        let (result, _) = self
            .execute(connect, Data::Sent(&data.encode()))
            .await
            .context("Connect")?;
        if result as u32 & CONNECT_RESULT_ATR == 0 {
            return Ok(());
        }
        let secret = secret.context("it requires authentication, and there is no --secret-file")?;
        let mut message = [0; auth::host::MAX_MESSAGE];
        let len = auth::host::negotiate(&mut message).unwrap_or(0);
        let answer = self.exchange(&message[..len]).await?;
        let challenge =
            Challenge::parse(&answer).context("it requires a DH group other than null")?;
        let response = secret.respond(&challenge, &nqn, &data.subnqn);
        let len = auth::host::reply(&response, &mut message).unwrap_or(0);
        let answer = self.exchange(&message[..len]).await?;
        ensure!(
            auth::host::is_success(&answer),
            "it does not accept the secret"
        );
        Ok(())
    }

    /// Sends a message of authentication, and returns the next.
    async fn exchange(&mut self, message: &[u8]) -> Result<Vec<u8>> {
        let of = |fctype, len: usize| fabrics(fctype, [AUTHENTICATION_PROTOCOL, len as u32, 0]);
        self.execute(
            of(fctype::AUTHENTICATION_SEND, message.len()),
            Data::Sent(message),
        )
        .await?;
        let len = auth::host::MAX_MESSAGE;
        Ok(self
            .execute(of(fctype::AUTHENTICATION_RECEIVE, len), Data::Wanted(len))
            .await?
            .1)
    }

    async fn enable(&mut self) -> Result<()> {
        self.execute(
            fabrics(fctype::PROPERTY_SET, [0, CC, CC_ENABLE]),
            Data::None,
        )
        .await?;
        let get_status = fabrics(fctype::PROPERTY_GET, [0, CSTS, 0]);
        while self.execute(get_status, Data::None).await?.0 as u32 & csts::READY == 0 {
            time::sleep(Duration::from_millis(50)).await;
        }
        let (_, data) = self
            .execute(
                command(opcode::IDENTIFY, [1, 0, 0]),
                Data::Wanted(identify::LEN),
            )
            .await?;
        let (id, _) = identify::Controller::ref_from_prefix(&data)
            .ok()
            .context("Identify is cut short")?;
        // It may pull from us, or be this very program.
        ensure!(
            id.dctype != identify::controller::DCTYPE_CENTRAL,
            "it is a central controller"
        );
        if let mdts @ 1..4 = id.mdts {
            self.max_transfer = 4096 << mdts;
        }
        let event = Event::DiscoveryChanged.bit();
        if id.oaes.get() & event != 0 {
            let feature = Feature::AsyncEventConfiguration as u32;
            self.execute(
                command(opcode::SET_FEATURES, [feature, event, 0]),
                Data::None,
            )
            .await?;
            self.request_event().await?;
        }
        Ok(())
    }

    async fn request_event(&mut self) -> Result<()> {
        self.has_notice = false;
        let sqe = Sqe::without_data(opcode::ASYNC_EVENT_REQUEST, EVENT_REQUEST);
        self.send(sqe, Data::None).await
    }

    pub async fn read_log(&mut self, offset: usize, len: usize) -> Result<Vec<u8>> {
        let cdw10 = Page::Discovery as u32 | ((len as u32 / 4 - 1) << 16);
        let sqe = command(opcode::GET_LOG_PAGE, [cdw10, 0, offset as u32]);
        let (_, data) = self
            .execute(sqe, Data::Wanted(len))
            .await
            .context("Get Log Page")?;
        ensure!(data.len() == len, "its log is cut short");
        Ok(data)
    }

    /// Returns false if none has come by the time that a Keep Alive is due.
    pub async fn wait_for_notice(&mut self) -> Result<bool> {
        if !self.has_notice {
            let _ = time::timeout(KEEP_ALIVE_PERIOD, self.stream.peek(&mut [0])).await;
        }
        // The notice, if that is what has arrived, is taken on the way.
        self.execute(command(opcode::KEEP_ALIVE, [0; 3]), Data::None)
            .await
            .context("Keep Alive")?;
        let has_notice = self.has_notice;
        if has_notice {
            time::timeout(PROMPTLY, self.request_event()).await??;
        }
        Ok(has_notice)
    }

    async fn send(&mut self, mut sqe: Sqe, data: Data<'_>) -> Result<()> {
        let (identifier, len, bytes) = match data {
            Data::None => (sgl::TRANSPORT, 0, &[][..]),
            Data::Sent(bytes) => (sgl::IN_CAPSULE, bytes.len(), bytes),
            Data::Wanted(len) => (sgl::TRANSPORT, len, &[][..]),
        };
        (sqe.sgl.identifier, sqe.sgl.length) = (identifier, (len as u32).into());
        let mut pdu = Vec::new();
        host::capsule(&self.framer, &sqe, bytes, &mut pdu);
        Ok(self.stream.write_all(&pdu).await?)
    }

    /// Returns the command's result, and its data.
    async fn execute(&mut self, sqe: Sqe, data: Data<'_>) -> Result<(u64, Vec<u8>)> {
        self.last_cid = (self.last_cid + 1) % EVENT_REQUEST;
        let cid = self.last_cid.into();
        let steps = async {
            self.send(Sqe { cid, ..sqe }, data).await?;
            self.receive(if let Data::Wanted(len) = data { len } else { 0 })
                .await
        };
        time::timeout(PROMPTLY, steps)
            .await
            .map_err(|_| anyhow!("it does not answer"))?
    }

    async fn receive(&mut self, wanted: usize) -> Result<(u64, Vec<u8>)> {
        let mut data = Vec::new();
        loop {
            let pdu = read_pdu(&mut self.stream, wanted + MAX_OVERHEAD).await?;
            match host::receive(&self.framer, &pdu).map_err(|fatal| anyhow!("{fatal}"))? {
                Received::Terminated(status) => {
                    bail!("it has ended the connection with status {status:#x}")
                }
                // One that has failed is not repeated, which leaves us to look at the log ourselves.
                Received::Response(cqe) if cqe.cid == EVENT_REQUEST => {
                    self.has_notice = cqe.status.get() >> 1 == 0
                }
                Received::Response(cqe) if cqe.cid == self.last_cid => {
                    let status = (cqe.status.get() >> 1) & 0x7ff;
                    ensure!(status == 0, "status {status:#x}");
                    return Ok((cqe.result.get(), data));
                }
                Received::Data {
                    cid,
                    offset,
                    bytes,
                    completes,
                } if cid == self.last_cid && offset as usize == data.len() => {
                    data.extend(bytes.context("a data digest is wrong")?);
                    ensure!(data.len() <= wanted, "it has sent too much");
                    if completes {
                        return Ok((0, data));
                    }
                }
                _ => bail!("it has answered out of turn"),
            }
        }
    }
}
