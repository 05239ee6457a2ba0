// SPDX-License-Identifier: GPL-2.0

//! The messages of a transaction.

use super::{Group, Hash};

/// The longest message that a controller sends.
pub const MAX_ANSWER: usize = 16 + Hash::MAX_LEN + Group::MAX_LEN;

// AUTH_TYPE and AUTH_ID.
pub(super) const NEGOTIATE: [u8; 2] = [0x00, 0x00];
const FAILURE2: [u8; 2] = [0x00, 0xf0];
const FAILURE1: [u8; 2] = [0x00, 0xf1];
pub(super) const CHALLENGE: [u8; 2] = [0x01, 0x01];
pub(super) const REPLY: [u8; 2] = [0x01, 0x02];
pub(super) const SUCCESS1: [u8; 2] = [0x01, 0x03];
const SUCCESS2: [u8; 2] = [0x01, 0x04];

pub(super) const DESCRIPTOR_LEN: usize = 64;
pub(super) const MAX_IDS: usize = 30;
pub(super) const AUTH_ID_DH_HMAC_CHAP: u8 = 0x01;
const RCODE_FAILURE: u8 = 0x01;

/// Why a transaction failed: the reason code explanation of AUTH_Failure1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// A response was wrong, or could not be computed.
    Failed = 1,
    /// The host offered no protocol that can be used.
    ProtocolUnusable = 2,
    /// The secure channel that the host asked for cannot be had on this queue.
    ConcatenationMismatch = 3,
    /// The host offered no hash function that is allowed.
    HashUnusable = 4,
    /// The host offered no group that is allowed.
    GroupUnusable = 5,
    /// A message had a wrong length or field.
    IncorrectPayload = 6,
    /// A message was not the one that was due.
    IncorrectMessage = 7,
}

impl Failure {
    /// Returns the reason in words.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Failed => "wrong or missing key",
            Self::ProtocolUnusable => "no usable protocol",
            Self::ConcatenationMismatch => "secure channel concatenation mismatch",
            Self::HashUnusable => "no usable hash function",
            Self::GroupUnusable => "no usable DH group",
            Self::IncorrectPayload => "incorrect payload",
            Self::IncorrectMessage => "incorrect message",
        }
    }
}

/// What a transaction is to do for TLS: the SC_C field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SecureChannel {
    /// Nothing.
    None = 0,
    /// Generate a PSK, on a connection without TLS.
    NewPsk = 2,
    /// Replace the generated PSK that secures the connection.
    ReplacePsk = 3,
}

/// Tells whether `message` claims to be AUTH_Negotiate.
pub fn starts_transaction(message: &[u8]) -> bool {
    message.starts_with(&NEGOTIATE)
}

/// Which message a host sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Negotiate,
    Reply,
    Success2,
    Failure2,
    Other,
}

/// A host's message, of which only the common header has been read.
pub(super) struct Message<'a> {
    pub(super) kind: Kind,
    pub(super) t_id: u16,
    body: &'a [u8],
}

pub(super) struct Negotiate<'a> {
    pub(super) sc_c: SecureChannel,
    pub(super) hash_ids: &'a [u8],
    pub(super) group_ids: &'a [u8],
}

pub(super) struct Reply<'a> {
    pub(super) response: &'a [u8],
    pub(super) challenge: Option<&'a [u8]>,
    /// Zero if the challenge only serves to generate a PSK.
    pub(super) seqnum: u32,
    pub(super) public_value: &'a [u8],
}

impl<'a> Message<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[auth_type, auth_id, _, _, low, high], body) = bytes.split_first_chunk()?;
        let kind = match [auth_type, auth_id] {
            NEGOTIATE => Kind::Negotiate,
            REPLY => Kind::Reply,
            SUCCESS2 => Kind::Success2,
            FAILURE2 => Kind::Failure2,
            _ => Kind::Other,
        };
        let t_id = u16::from_le_bytes([low, high]);
        Some(Self { kind, t_id, body })
    }

    pub(super) fn negotiate(&self) -> Result<Negotiate<'a>, Failure> {
        let [sc_c, napd, descriptors @ ..] = self.body else {
            return Err(Failure::IncorrectPayload);
        };
        let mut descriptors = descriptors.chunks_exact(DESCRIPTOR_LEN);
        let count = usize::from(*napd);
        if count == 0 || descriptors.len() != count || !descriptors.remainder().is_empty() {
            return Err(Failure::IncorrectPayload);
        }
        let sc_c = match sc_c {
            0 => SecureChannel::None,
            2 => SecureChannel::NewPsk,
            3 => SecureChannel::ReplacePsk,
            _ => return Err(Failure::ConcatenationMismatch),
        };
        let ours = descriptors.find(|d| d.first() == Some(&AUTH_ID_DH_HMAC_CHAP));
        let Some([_, _, halen, dhlen, ids @ ..]) = ours else {
            return Err(Failure::ProtocolUnusable);
        };
        let lists = || {
            let (hashes, groups) = ids.split_at_checked(MAX_IDS)?;
            Some(Negotiate {
                sc_c,
                hash_ids: hashes.get(..usize::from(*halen))?,
                group_ids: groups.get(..usize::from(*dhlen))?,
            })
        };
        lists().ok_or(Failure::IncorrectPayload)
    }

    pub(super) fn reply(&self, hash: Hash, group: Group) -> Option<Reply<'a>> {
        let (&[hl, _, cvalid, _], rest) = self.body.split_first_chunk()?;
        let (dhvlen, rest) = rest.split_first_chunk()?;
        let (seqnum, rest) = rest.split_first_chunk()?;
        let (response, rest) = rest.split_at_checked(hash.digest_len())?;
        let (challenge, public_value) = rest.split_at_checked(hash.digest_len())?;
        let valid = usize::from(hl) == hash.digest_len()
            && cvalid <= 1
            && usize::from(u16::from_le_bytes(*dhvlen)) == group.value_len()
            && public_value.len() == group.value_len();
        valid.then_some(Reply {
            response,
            challenge: (cvalid == 1).then_some(challenge),
            seqnum: u32::from_le_bytes(*seqnum),
            public_value,
        })
    }

    pub(super) fn is_whole_success2(&self) -> bool {
        self.body.len() == 10
    }
}

/// Writes a message to the start of `out` and returns its length, if it fits.
pub(super) fn emit(out: &mut [u8], kind: [u8; 2], t_id: u16, body: &[&[u8]]) -> Option<usize> {
    let header: [&[u8]; 3] = [&kind, &[0; 2], &t_id.to_le_bytes()];
    let mut room = out.iter_mut();
    let mut len = 0usize;
    for byte in header.iter().chain(body).flat_map(|part| part.iter()) {
        *room.next()? = *byte;
        len = len.saturating_add(1);
    }
    Some(len)
}

pub(super) fn emit_challenge(
    out: &mut [u8],
    t_id: u16,
    (hash, group): (Hash, Group),
    seqnum: u32,
    challenge: &[u8],
    public_value: &[u8],
) -> Option<usize> {
    let algorithms = [hash.digest_len() as u8, 0, hash as u8, group as u8];
    let dhvlen = (public_value.len() as u16).to_le_bytes();
    let seqnum = seqnum.to_le_bytes();
    let body = [&algorithms, &dhvlen[..], &seqnum, challenge, public_value];
    emit(out, CHALLENGE, t_id, &body)
}

pub(super) fn emit_success1(
    out: &mut [u8],
    t_id: u16,
    hash: Hash,
    response: Option<&[u8]>,
) -> Option<usize> {
    let fields = [hash.digest_len() as u8, 0, response.is_some().into()];
    let body = [&fields[..], &[0; 7], response.unwrap_or_default()];
    emit(out, SUCCESS1, t_id, &body)
}

pub(super) fn emit_failure1(out: &mut [u8], t_id: u16, failure: Failure) -> Option<usize> {
    emit(out, FAILURE1, t_id, &[&[RCODE_FAILURE, failure as u8]])
}
