// SPDX-License-Identifier: GPL-2.0

//! A peer's connection: its PDUs, its time limits and its end.

use super::{
    association::{Answer, Association},
    directory::Shared,
    limits::{MAX_DATA, PROMPTLY, TRANSFER_TIME},
    logs::Contents,
    registration,
};
use crate::{kickstart::crc32c, output::note};
use nvme_proto::{
    capsule::{Cqe, Direction, Sqe},
    status::Status,
    tcp::{
        frame::{pdu_len, COMMON_LEN},
        kickstart, locate_data, DataHeader, Decoder, Encoder, Event, Fatal, Header, Limits,
        Location, Solicited, Source,
    },
};
use std::{fmt, io, net::SocketAddr, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task,
    time::{self, error::Elapsed, Instant},
};

const LIMITS: Limits = Limits {
    in_capsule: MAX_DATA,
    h2c_data: MAX_DATA,
};
/// With the longest header and padding, and a data digest.
const MAX_PDU: usize = MAX_DATA as usize + 256 + 4;
/// How much of a long log is in memory at a time.
const PIECE: usize = 16 << 10;
/// There is only one transfer at a time.
const TAG: u16 = 1;

/// Why a connection ends.
#[derive(Debug)]
pub enum Ending {
    Closed(io::Error),
    TimedOut,
    /// With the header to blame.
    Fatal(Fatal, Vec<u8>),
}

impl Ending {
    pub fn fatal(fatal: Fatal, pdu: &[u8]) -> Self {
        let hlen = pdu
            .get(2)
            .map_or(0, |&hlen| usize::from(hlen).clamp(COMMON_LEN, 128));
        Self::Fatal(fatal, pdu[..hlen.min(pdu.len())].to_vec())
    }
}

impl From<io::Error> for Ending {
    fn from(error: io::Error) -> Self {
        Self::Closed(error)
    }
}

impl From<Elapsed> for Ending {
    fn from(_: Elapsed) -> Self {
        Self::TimedOut
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                f.write_str("it has closed the connection")
            }
            Self::Closed(error) => error.fmt(f),
            Self::TimedOut => f.write_str("it has stalled"),
            Self::Fatal(fatal, _) => fatal.fmt(f),
        }
    }
}

impl std::error::Error for Ending {}

/// Reads a PDU of up to `max_len` bytes.
pub async fn read_pdu(stream: &mut TcpStream, max_len: usize) -> Result<Vec<u8>, Ending> {
    let mut header = [0; COMMON_LEN];
    stream.read_exact(&mut header).await?;
    let (len, mut pdu) = (pdu_len(&header), header.to_vec());
    if !(COMMON_LEN..=max_len).contains(&len) {
        return Err(Ending::Fatal(Fatal::INVALID_LENGTH, pdu));
    }
    pdu.resize(len, 0);
    stream.read_exact(&mut pdu[COMMON_LEN..]).await?;
    Ok(pdu)
}

pub async fn accept_all(shared: Shared, listener: TcpListener) {
    loop {
        let (stream, mut peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                note(format!("cannot accept a connection: {error}"));
                time::sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        peer.set_ip(peer.ip().to_canonical());
        let mut directory = shared.borrow_mut();
        let is_stranger = !directory.config.trusts(peer.ip());
        let Some(place) = directory.admission.admit(peer.ip(), is_stranger) else {
            directory.counters.refused_connections += 1;
            directory.complain(peer.ip(), "refused, since there are too many connections");
            continue;
        };
        let shared = shared.clone();
        task::spawn_local(async move {
            serve(&shared, stream, peer).await;
            drop(place);
        });
    }
}

async fn serve(shared: &Shared, mut stream: TcpStream, peer: SocketAddr) {
    let Err(ending) = converse(shared, &mut stream, peer).await else {
        return;
    };
    match &ending {
        Ending::Closed(_) => return,
        Ending::TimedOut => shared.borrow_mut().counters.time_outs += 1,
        Ending::Fatal(..) => shared.borrow_mut().counters.protocol_errors += 1,
    }
    shared.borrow_mut().complain(peer.ip(), &ending);
    if let Ending::Fatal(fatal, header) = ending {
        let farewell = async {
            stream
                .write_all(&[&Encoder::terminate(fatal, header.len())[..], &header].concat())
                .await?;
            stream.shutdown().await?;
            // Closing with data unread would reset the connection, and the report could be lost.
            tokio::io::copy(&mut (&mut stream).take(1 << 20), &mut tokio::io::sink()).await
        };
        let _ = time::timeout(Duration::from_secs(1), farewell).await;
    }
}

async fn converse(shared: &Shared, stream: &mut TcpStream, peer: SocketAddr) -> Result<(), Ending> {
    let deadline = Instant::now() + PROMPTLY;
    stream.set_nodelay(true)?;
    let first = time::timeout_at(deadline, read_pdu(stream, MAX_PDU)).await??;
    if first.first_chunk().is_some_and(kickstart::is_asked_for) {
        return time::timeout_at(deadline, registration::serve(shared, stream, peer, &first))
            .await?;
    }
    let mut decoder = Decoder::new(crc32c);
    let Pdu {
        event: Event::Initialize(parameters),
        ..
    } = decode(&mut decoder, &first)?
    else {
        return Ok(());
    };
    drop(first);
    let encoder = Encoder::new(crc32c, parameters);
    time::timeout_at(deadline, stream.write_all(&encoder.initialize(MAX_DATA))).await??;
    let association = Association::new(shared.clone(), peer.ip(), stream.local_addr()?, deadline);
    Connection {
        stream,
        decoder,
        encoder,
        has_data_digest: parameters.data_digest,
        association,
        transfer: None,
    }
    .run()
    .await
}

struct Bytes<'a>(&'a [u8]);

impl Source for Bytes<'_> {
    fn read(&mut self, out: &mut [u8]) -> usize {
        io::Read::read(&mut self.0, out).unwrap_or(0)
    }
}

struct Pdu {
    event: Event,
    data: Vec<u8>,
    is_intact: bool,
}

fn decode(decoder: &mut Decoder, bytes: &[u8]) -> Result<Pdu, Ending> {
    let (mut source, mut pdu) = (Bytes(bytes), None);
    loop {
        let next = decoder
            .next(&mut source, LIMITS)
            .map_err(|fatal| Ending::fatal(fatal, bytes))?;
        match (next, &mut pdu) {
            (Some(Event::Terminate), _) => {
                return Err(io::Error::from(io::ErrorKind::ConnectionAborted).into())
            }
            (Some(event), None) => {
                pdu = Some(Pdu {
                    event,
                    data: Vec::new(),
                    is_intact: true,
                })
            }
            (Some(Event::DataWaiting), Some(pdu)) if decoder.data_left() <= source.0.len() => {
                pdu.data.resize(decoder.data_left(), 0);
                decoder.read_data(&mut source, &mut pdu.data);
            }
            (Some(Event::DataEnd { intact }), Some(pdu)) => pdu.is_intact = intact,
            _ => {
                let whole = pdu.filter(|_| next.is_none() && decoder.is_between_pdus());
                return whole.ok_or_else(|| Ending::fatal(Fatal::INVALID_LENGTH, bytes));
            }
        }
    }
}

/// A command with its data, or with the reason why it has none.
type Gathered = (Sqe, Result<Vec<u8>, Status>);

/// A command whose data has been asked for.
struct Transfer {
    sqe: Sqe,
    progress: Solicited,
    data: Vec<u8>,
    is_intact: bool,
}

struct Connection<'a> {
    stream: &'a mut TcpStream,
    decoder: Decoder,
    encoder: Encoder,
    has_data_digest: bool,
    association: Association,
    transfer: Option<Transfer>,
}

impl Connection<'_> {
    async fn run(&mut self) -> Result<(), Ending> {
        let changed = self.association.changed.clone();
        loop {
            let (deadline, mut byte) = (self.association.deadline, [0]);
            let pdu = tokio::select! {
                () = changed.notified() => None,
                arrived = time::timeout_at(deadline, self.stream.peek(&mut byte)) => {
                    arrived??;
                    Some(time::timeout_at(deadline, read_pdu(self.stream, MAX_PDU)).await??)
                }
            };
            // Boxed, so that a connection which only waits takes little memory.
            time::timeout(TRANSFER_TIME, Box::pin(self.answer(pdu))).await??;
        }
    }

    /// Without a PDU, it is the log that has changed.
    async fn answer(&mut self, bytes: Option<Vec<u8>>) -> Result<(), Ending> {
        match bytes {
            None => self.association.note_change(),
            Some(bytes) => {
                let fatal = |fatal| Ending::fatal(fatal, &bytes);
                let pdu = decode(&mut self.decoder, &bytes)?;
                let command = match pdu.event {
                    Event::Data(header) => self.continue_transfer(&header, pdu).map_err(fatal)?,
                    _ => {
                        let sqe = *self.decoder.sqe().map_err(fatal)?;
                        self.association
                            .flow
                            .arrive()
                            .map_err(|_| fatal(Fatal::Sequence))?;
                        self.gather(sqe, pdu).await?
                    }
                };
                if let Some((sqe, data)) = command {
                    self.execute(&sqe, data).await?;
                }
            }
        }
        if let Some(cqe) = self.association.take_notice() {
            self.send(self.encoder.response(cqe), &[]).await?;
        }
        Ok(())
    }

    /// Returns the command with its data, unless that is yet to come.
    async fn gather(&mut self, sqe: Sqe, pdu: Pdu) -> Result<Option<Gathered>, Ending> {
        let data = match locate_data(&sqe, pdu.data.len() as u32) {
            Err(error) => Err(error.status),
            Ok(Location::Host(len @ 1..)) if sqe.direction() == Direction::ToController => {
                match len {
                    _ if len > MAX_DATA => Err(Status::INVALID_FIELD),
                    _ if self.transfer.is_some() => Err(Status::COMMAND_INTERRUPTED),
                    _ => {
                        let progress = Solicited::new(sqe.cid.get(), len);
                        self.transfer = Some(Transfer {
                            sqe,
                            progress,
                            data: Vec::new(),
                            is_intact: true,
                        });
                        self.send(self.encoder.ready_to_transfer(sqe.cid.get(), TAG, len), &[])
                            .await?;
                        return Ok(None);
                    }
                }
            }
            Ok(_) => pdu
                .is_intact
                .then_some(pdu.data)
                .ok_or(Status::TRANSIENT_TRANSPORT_ERROR),
        };
        Ok(Some((sqe, data)))
    }

    fn continue_transfer(
        &mut self,
        header: &DataHeader,
        pdu: Pdu,
    ) -> Result<Option<Gathered>, Fatal> {
        let transfer = self.transfer.as_mut().filter(|_| header.ttag == TAG);
        let transfer = transfer.ok_or(DataHeader::UNKNOWN_TAG)?;
        transfer.progress.accept(header)?;
        transfer.data.extend(pdu.data);
        transfer.is_intact &= pdu.is_intact;
        let done = self
            .transfer
            .take_if(|transfer| transfer.progress.is_complete());
        Ok(done.map(|done| {
            (
                done.sqe,
                done.is_intact
                    .then_some(done.data)
                    .ok_or(Status::TRANSIENT_TRANSPORT_ERROR),
            )
        }))
    }

    async fn execute(&mut self, sqe: &Sqe, data: Result<Vec<u8>, Status>) -> Result<(), Ending> {
        let answer = data
            .map_err(Into::into)
            .and_then(|data| self.association.execute(sqe, &data));
        let outcome = match answer {
            Ok(Answer::Held) => return Ok(()),
            Ok(Answer::Connected(cqe)) => return self.send(self.encoder.response(cqe), &[]).await,
            Ok(Answer::Done(result)) => Ok(result),
            Ok(Answer::Data(contents)) => self.send_data(sqe, &contents).await.map(|()| Ok(0))?,
            Ok(Answer::OnceSaved(saved)) => saved
                .await
                .then_some(0)
                .ok_or(Status::INTERNAL_ERROR.retryable().into()),
            Err(error) => Err(error),
        };
        let cqe = Cqe::new(sqe.cid.get(), self.association.flow.complete(), outcome);
        self.send(self.encoder.response(cqe), &[]).await
    }

    async fn send(&mut self, header: Header, rest: &[u8]) -> Result<(), Ending> {
        let digest = header.digest.as_ref().map_or(&[][..], |digest| digest);
        Ok(self
            .stream
            .write_all(&[&header.bytes, digest, rest].concat())
            .await?)
    }

    async fn send_data(&mut self, sqe: &Sqe, contents: &Contents) -> Result<(), Ending> {
        let (len, mut crc) = (sqe.sgl.length.get(), !0);
        let (header, padding) = self.encoder.data(sqe.cid.get(), len, false);
        self.send(header, padding).await?;
        for start in (0..len as usize).step_by(PIECE) {
            let mut piece = vec![0; PIECE.min(len as usize - start)];
            contents.fill(start, &mut piece);
            if self.has_data_digest {
                crc = crc32c(crc, &piece);
            }
            self.stream.write_all(&piece).await?;
            task::yield_now().await;
        }
        if self.has_data_digest {
            self.stream.write_all(&(!crc).to_le_bytes()).await?;
        }
        Ok(())
    }
}
