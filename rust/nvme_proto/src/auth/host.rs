// SPDX-License-Identifier: GPL-2.0

//! A host's side of one-way DH-HMAC-CHAP, with the null group.

use super::{
    message::{
        self, emit, AUTH_ID_DH_HMAC_CHAP, CHALLENGE, DESCRIPTOR_LEN, MAX_IDS, NEGOTIATE, REPLY,
        SUCCESS1,
    },
    Group, Hash,
};
use crate::nqn::Nqn;

/// The longest message that such a host sends or takes.
pub const MAX_MESSAGE: usize = 16 + 2 * Hash::MAX_LEN;

/// Each connection has only one transaction.
const T_ID: u16 = 1;

/// Writes AUTH_Negotiate, and returns its length.
pub fn negotiate(out: &mut [u8; MAX_MESSAGE]) -> Option<usize> {
    let hashes = Hash::ALL.map(|hash| hash as u8);
    let header = [AUTH_ID_DH_HMAC_CHAP, 0, hashes.len() as u8, 1];
    let rest_of_hashes = [0; MAX_IDS - Hash::ALL.len()];
    let groups = [Group::Null as u8; DESCRIPTOR_LEN - 4 - MAX_IDS];
    emit(
        out,
        NEGOTIATE,
        T_ID,
        &[&[0, 1], &header, &hashes, &rest_of_hashes, &groups],
    )
}

/// DH-HMAC-CHAP_Challenge.
pub struct Challenge<'a> {
    /// What the response is computed with.
    pub hash: Hash,
    seqnum: &'a [u8; 4],
    value: &'a [u8],
}

/// Returns the body of a message of our transaction, if it is of that kind.
fn body(message: &[u8], kind: [u8; 2]) -> Option<&[u8]> {
    let (_, rest) = message.strip_prefix(&kind)?.split_first_chunk::<2>()?;
    rest.strip_prefix(&T_ID.to_le_bytes())
}

impl<'a> Challenge<'a> {
    /// Returns `None` unless `message` is one for what was offered.
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        let [len, _, hash, 0, 0, 0, rest @ ..] = body(message, CHALLENGE)? else {
            return None;
        };
        let hash = Hash::ALL.into_iter().find(|each| *each as u8 == *hash)?;
        let (seqnum, rest) = rest.split_first_chunk()?;
        let value = rest
            .get(..usize::from(*len))
            .filter(|value| value.len() == hash.digest_len())?;
        Some(Self {
            hash,
            seqnum,
            value,
        })
    }

    /// Passes on, piece by piece, what the response is the HMAC of.
    pub fn transcript(&self, host: &Nqn, subsystem: &Nqn, each: impl FnMut(&[u8])) {
        let (t_id, sc_c) = (T_ID.to_le_bytes(), [message::SecureChannel::None as u8]);
        let (host, subsystem) = (host.as_bytes(), subsystem.as_bytes());
        let pieces: [&[u8]; 8] = [
            self.value,
            self.seqnum,
            &t_id,
            &sc_c,
            b"HostHost",
            host,
            &[0],
            subsystem,
        ];
        pieces.into_iter().for_each(each);
    }
}

/// Writes DH-HMAC-CHAP_Reply, and returns its length.
pub fn reply(response: &[u8], out: &mut [u8; MAX_MESSAGE]) -> Option<usize> {
    let no_challenge = [0; Hash::MAX_LEN].get(..response.len())?;
    emit(
        out,
        REPLY,
        T_ID,
        &[&[response.len() as u8], &[0; 9], response, no_challenge],
    )
}

/// Tells whether `message` is DH-HMAC-CHAP_Success1.
pub fn is_success(message: &[u8]) -> bool {
    body(message, SUCCESS1).is_some()
}
