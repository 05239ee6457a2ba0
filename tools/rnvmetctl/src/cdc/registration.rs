// SPDX-License-Identifier: GPL-2.0

//! Kickstart connections, by which targets ask to have their logs pulled.

use super::{
    connection::{read_pdu, Ending},
    directory::{Directory, Shared, Standing},
    limits::{MAX_KICKSTART_RECORDS, MAX_TARGETS},
    pull,
};
use crate::{kickstart::crc32c, output::note};
use nvme_proto::tcp::{
    kickstart::{self, Reasons, Record, Request, Response},
    Encoder,
};
use std::{collections::BTreeSet, net::SocketAddr};
use tokio::{io::AsyncWriteExt, net::TcpStream};

/// Serves the connection's one request. `initialize` is its ICReq.
pub async fn serve(
    shared: &Shared,
    stream: &mut TcpStream,
    peer: SocketAddr,
    initialize: &[u8],
) -> Result<(), Ending> {
    let framer =
        kickstart::accept(crc32c, initialize).map_err(|fatal| Ending::fatal(fatal, initialize))?;
    stream
        .write_all(&Encoder::new(crc32c, framer.parameters).initialize(4096))
        .await?;
    let pdu = read_pdu(stream, Request::max_len(MAX_KICKSTART_RECORDS)).await?;
    let request = Request::parse(&framer, &pdu).map_err(|fatal| Ending::fatal(fatal, &pdu))?;
    let mut verdict = decide(&mut shared.borrow_mut(), peer, request);
    if verdict.is_ok() {
        pull::start_new(shared);
        let saved = shared.borrow_mut().saving.confirmation();
        verdict = saved.await.then_some(()).ok_or(Reasons::NO_RESOURCES);
    }
    let (nqn, mut answer) = (Some(shared.borrow().nqn), Vec::new());
    Response { nqn, verdict }.emit(&framer, &mut answer);
    Ok(stream.write_all(&answer).await?)
}

type Refusal = (Reasons, &'static str);

fn decide(
    directory: &mut Directory,
    peer: SocketAddr,
    request: Option<Request>,
) -> Result<(), Reasons> {
    let outcome = match request {
        _ if !directory.config.trusts(peer.ip()) => {
            Err((Reasons::UNEXPLAINED, "it is in none of the networks"))
        }
        None => Err((Reasons::UNEXPLAINED, "the data digest is wrong")),
        Some(request) => addresses(directory, peer, request.records).and_then(|addresses| {
            match request.entries {
                0 => remove(directory, peer, &addresses),
                _ => add(directory, peer, &addresses),
            }
        }),
    };
    outcome.map_err(|(reasons, cause)| {
        directory.counters.refused_registrations += 1;
        directory.complain(peer.ip(), format!("kickstart refused: {cause}"));
        reasons
    })
}

/// A target offers all its ports, so it is enough that one can be used.
fn addresses(
    directory: &Directory,
    peer: SocketAddr,
    records: &[Record],
) -> Result<BTreeSet<SocketAddr>, Refusal> {
    let (mut usable, mut reasons) = (BTreeSet::new(), Reasons(0));
    for record in records {
        match (record.address(), peer) {
            (Err(more), _) => reasons.0 |= more.0,
            // Another machine must not steer us to the services of this one.
            (Ok(address), _) if address.ip().is_loopback() && !peer.ip().is_loopback() => {}
            (Ok(address), _) if !directory.config.trusts(address.ip()) => {}
            (Ok(SocketAddr::V6(mut address)), SocketAddr::V6(peer))
                if address.ip().is_unicast_link_local() =>
            {
                address.set_scope_id(peer.scope_id());
                usable.insert(address.into());
            }
            (Ok(address), _) => drop(usable.insert(address)),
        }
    }
    match (usable.is_empty(), reasons) {
        (false, _) => Ok(usable),
        (true, Reasons(0)) => Err((Reasons::UNEXPLAINED, "it names no address in the networks")),
        (true, _) => Err((reasons, "it names no valid TCP port")),
    }
}

fn add(
    directory: &mut Directory,
    peer: SocketAddr,
    addresses: &BTreeSet<SocketAddr>,
) -> Result<(), Refusal> {
    let new = addresses
        .iter()
        .filter(|address| !directory.targets.contains_key(address));
    if directory.targets.len() + new.count() > MAX_TARGETS {
        return Err((Reasons::NO_RESOURCES, "there are too many targets"));
    }
    for address in addresses {
        let target = directory.targets.entry(*address).or_default();
        // Nobody takes over another's registration, to end it next.
        if target.registrant.is_none() {
            target.registrant = Some(peer.ip());
            note(format!(
                "{} has registered the target at {address}",
                peer.ip()
            ));
        }
        // It is back, and need not wait for the next attempt.
        if matches!(target.standing, Standing::Lost { .. }) {
            target.stop();
        }
    }
    Ok(())
}

fn remove(
    directory: &mut Directory,
    peer: SocketAddr,
    addresses: &BTreeSet<SocketAddr>,
) -> Result<(), Refusal> {
    let is_anothers = |address: &SocketAddr| {
        let registrant = directory
            .targets
            .get(address)
            .and_then(|target| target.registrant);
        address.ip() != peer.ip() && registrant.is_some_and(|registrant| registrant != peer.ip())
    };
    if addresses.iter().any(is_anothers) {
        return Err((
            Reasons::UNEXPLAINED,
            "another machine has registered that target",
        ));
    }
    for address in addresses {
        match directory.targets.get_mut(address) {
            Some(target) if directory.config.targets.contains(address) => target.registrant = None,
            Some(_) => {
                directory.targets.remove(address);
                note(format!(
                    "{} has deregistered the target at {address}",
                    peer.ip()
                ));
            }
            None => {}
        }
    }
    directory.note_change();
    Ok(())
}
