// SPDX-License-Identifier: GPL-2.0

//! The authentication of one queue, over all its transactions.

use super::{
    algorithm::is_public_value,
    message::{self, Kind, Message, Reply},
    Failure, Group, Hash, SecureChannel,
};
use core::mem;

/// Whose secret, or whose response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The host's.
    Host,
    /// The controller's.
    Controller,
}

/// What a queue's connection allows a transaction to do for TLS (NVMe/TCP 1.1 §3.6.1.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    /// Nothing: it is an I/O queue, its port has no TLS, or it uses a retained PSK.
    Fixed,
    /// It is an admin queue without TLS, on a port that has TLS.
    Upgradable,
    /// It is an admin queue that a generated PSK secures.
    Generated,
}

/// What a transaction has to go by.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    /// The host's name.
    pub hostnqn: &'a [u8],
    /// The subsystem's name.
    pub subnqn: &'a [u8],
    /// The hash function to use. If the host does not offer it, a stronger one will do.
    pub hash: Hash,
    /// The group to use. If the host does not offer it, a stronger one will do.
    pub group: Group,
    /// What the connection allows.
    pub channel: Channel,
}

/// The secrets of a host, and the cryptography to use them with. `None` fails the transaction.
pub trait Keyholder {
    /// Up to [`Hash::MAX_LEN`] bytes that are wiped when they are dropped.
    type Secret: AsRef<[u8]>;
    /// An ephemeral Diffie-Hellman key pair, which shows its public value.
    type KeyPair: AsRef<[u8]>;

    /// Returns the rules. They must not change during a transaction.
    fn policy(&self) -> Policy<'_>;
    /// Fills `bytes` from a cryptographic generator.
    fn fill_random(&mut self, bytes: &mut [u8]);
    /// Returns a sequence number that is neither zero nor recently used.
    fn next_seqnum(&mut self) -> u32;
    /// Compares in constant time.
    fn equal(&self, a: &[u8], b: &[u8]) -> bool;
    /// Returns the HMAC of the concatenation of `parts`.
    fn hmac(&self, hash: Hash, key: &[u8], parts: &[&[u8]]) -> Option<Self::Secret>;
    /// Returns the secret of `role`, transformed as its text says.
    fn key(&self, role: Role) -> Option<Self::Secret>;
    /// Goes over to the secret that the host had before, if there is one and it is still valid.
    fn fall_back(&mut self) -> bool {
        false
    }
    /// Generates a key pair in `group`, which is not the null group.
    fn key_pair(&mut self, group: Group) -> Option<Self::KeyPair>;
    /// Returns the hash of the secret that `ours` shares with the owner of `theirs`.
    fn session_key(&self, ours: Self::KeyPair, theirs: &[u8], hash: Hash) -> Option<Self::Secret>;
    /// Lets the host, which has proved itself, set up TLS connections with the generated `psk`.
    fn publish_psk(&mut self, hash: Hash, psk: &[u8]) -> Option<()>;
}

/// What a message did to the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The host has more to send or to fetch.
    Continues,
    /// The transaction is complete.
    Succeeded(SecureChannel),
    /// The transaction has failed, and the host has yet to fetch the reason.
    Failing(Failure),
    /// The host has fetched the reason. The connection is to be closed.
    Failed,
    /// The host gave up with AUTH_Failure2. The connection is to be closed.
    Abandoned,
}

/// Why there is no message for the host. The session is unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReceiveError {
    /// No transaction is under way.
    NoTransaction,
    /// The message does not fit.
    NoRoom,
}

/// What both sides have agreed on.
#[derive(Clone, Copy)]
struct Terms {
    t_id: u16,
    sc_c: SecureChannel,
    hash: Hash,
    group: Group,
}

struct Challenge<K: Keyholder> {
    terms: Terms,
    seqnum: u32,
    random: [u8; Hash::MAX_LEN],
    key_pair: Option<K::KeyPair>,
}

enum State<K: Keyholder> {
    Idle,
    ChallengeReady(Challenge<K>),
    AwaitingReply(Challenge<K>),
    /// Holds our response, if the host asked for one.
    Success1Ready(Terms, Option<K::Secret>),
    AwaitingSuccess2(Terms),
    Failure1Ready(u16, Failure),
    Ended,
}

/// Where the authentication of a queue stands. A failure is final.
///
/// Only [`Self::send`] computes anything, so only it can take long.
pub struct Session<K: Keyholder> {
    state: State<K>,
}

impl<K: Keyholder> Default for Session<K> {
    fn default() -> Self {
        Self { state: State::Idle }
    }
}

impl<K: Keyholder> Session<K> {
    /// Tells whether the next message would start a transaction.
    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle)
    }

    /// Takes the data of an Authentication Send command.
    pub fn send(&mut self, keys: &mut K, bytes: &[u8]) -> Progress {
        let message = Message::parse(bytes);
        let t_id = match &self.state {
            State::Idle => message.as_ref().map_or(0, |message| message.t_id),
            State::ChallengeReady(sent) | State::AwaitingReply(sent) => sent.terms.t_id,
            State::Success1Ready(terms, _) | State::AwaitingSuccess2(terms) => terms.t_id,
            // The first reason stands.
            State::Failure1Ready(..) => return Progress::Continues,
            State::Ended => return Progress::Failed,
        };
        let step = message.ok_or(Failure::IncorrectPayload);
        step.and_then(|message| self.advance(keys, t_id, &message))
            .unwrap_or_else(|failure| {
                self.state = State::Failure1Ready(t_id, failure);
                Progress::Failing(failure)
            })
    }

    fn advance(
        &mut self,
        keys: &mut K,
        t_id: u16,
        message: &Message<'_>,
    ) -> Result<Progress, Failure> {
        let same_transaction = message.t_id == t_id;
        self.state = match (mem::replace(&mut self.state, State::Ended), message.kind) {
            (State::Idle, Kind::Negotiate) => State::ChallengeReady(Challenge::new(keys, message)?),
            (State::Idle, _) => return Err(Failure::IncorrectMessage),
            (_, Kind::Failure2) => return Ok(Progress::Abandoned),
            (State::AwaitingReply(challenge), Kind::Reply) => {
                let terms = challenge.terms;
                let reply = message.reply(terms.hash, terms.group);
                let reply = reply.filter(|_| same_transaction);
                let reply = reply.ok_or(Failure::IncorrectPayload)?;
                State::Success1Ready(terms, challenge.verify(keys, &reply)?)
            }
            (State::AwaitingSuccess2(terms), Kind::Success2) => {
                if !same_transaction || !message.is_whole_success2() {
                    return Err(Failure::IncorrectPayload);
                }
                self.state = State::Idle;
                return Ok(Progress::Succeeded(terms.sc_c));
            }
            _ => return Err(Failure::IncorrectMessage),
        };
        Ok(Progress::Continues)
    }

    /// Writes the data of an Authentication Receive command to `out`, and returns its length.
    ///
    /// A host that asks out of turn is told so at once, and the result is [`Progress::Failed`].
    pub fn receive(&mut self, out: &mut [u8]) -> Result<(usize, Progress), ReceiveError> {
        let len = match &self.state {
            State::Idle | State::Ended => return Err(ReceiveError::NoTransaction),
            State::ChallengeReady(challenge) => challenge.emit(out),
            State::Success1Ready(terms, response) => {
                let response = response.as_ref().map(AsRef::as_ref);
                message::emit_success1(out, terms.t_id, terms.hash, response)
            }
            State::AwaitingReply(Challenge { terms, .. }) | State::AwaitingSuccess2(terms) => {
                message::emit_failure1(out, terms.t_id, Failure::IncorrectMessage)
            }
            State::Failure1Ready(t_id, failure) => message::emit_failure1(out, *t_id, *failure),
        };
        let len = len.ok_or(ReceiveError::NoRoom)?;
        let progress;
        (self.state, progress) = match mem::replace(&mut self.state, State::Ended) {
            State::ChallengeReady(sent) => (State::AwaitingReply(sent), Progress::Continues),
            State::Success1Ready(terms, None) => (State::Idle, Progress::Succeeded(terms.sc_c)),
            State::Success1Ready(terms, _) => (State::AwaitingSuccess2(terms), Progress::Continues),
            _ => (State::Ended, Progress::Failed),
        };
        Ok((len, progress))
    }
}

impl Terms {
    fn negotiate(policy: &Policy<'_>, message: &Message<'_>) -> Result<Self, Failure> {
        let offer = message.negotiate()?;
        let generates_psk = match (offer.sc_c, policy.channel) {
            (SecureChannel::None, _) => false,
            (SecureChannel::NewPsk, Channel::Upgradable) => true,
            (SecureChannel::ReplacePsk, Channel::Generated) => true,
            _ => return Err(Failure::ConcatenationMismatch),
        };
        // A PSK comes from the DH secret, and no cipher suite goes with SHA-512.
        let hash = Hash::ALL.into_iter().find(|hash| {
            let suits = *hash >= policy.hash && !(generates_psk && *hash == Hash::Sha512);
            suits && offer.hash_ids.contains(&(*hash as u8))
        });
        let group = Group::ALL.into_iter().find(|group| {
            let suits = *group >= policy.group && !(generates_psk && *group == Group::Null);
            suits && offer.group_ids.contains(&(*group as u8))
        });
        Ok(Self {
            t_id: message.t_id,
            sc_c: offer.sc_c,
            hash: hash.ok_or(Failure::HashUnusable)?,
            group: group.ok_or(Failure::GroupUnusable)?,
        })
    }

    /// Computes what `role` has to answer to `challenge`.
    fn response<K: Keyholder>(
        &self,
        keys: &K,
        role: Role,
        (challenge, seqnum): (&[u8], u32),
        session_key: Option<&K::Secret>,
    ) -> Option<K::Secret> {
        let augmented = match session_key {
            Some(key) => Some(keys.hmac(self.hash, key.as_ref(), &[challenge])?),
            None => None,
        };
        let policy = keys.policy();
        let (label, own_nqn, other_nqn) = match role {
            Role::Host => (&b"HostHost"[..], policy.hostnqn, policy.subnqn),
            Role::Controller => (&b"Controller"[..], policy.subnqn, policy.hostnqn),
        };
        let parts = [
            augmented.as_ref().map_or(challenge, AsRef::as_ref),
            &seqnum.to_le_bytes(),
            &self.t_id.to_le_bytes(),
            &[self.sc_c as u8],
            label,
            own_nqn,
            &[0],
            other_nqn,
        ];
        keys.hmac(self.hash, keys.key(role)?.as_ref(), &parts)
    }
}

impl<K: Keyholder> Challenge<K> {
    fn new(keys: &mut K, negotiate: &Message<'_>) -> Result<Self, Failure> {
        let terms = Terms::negotiate(&keys.policy(), negotiate)?;
        let key_pair = match terms.group {
            Group::Null => None,
            group => Some(keys.key_pair(group).ok_or(Failure::GroupUnusable)?),
        };
        let mut random = [0; Hash::MAX_LEN];
        keys.fill_random(&mut random);
        Ok(Self {
            terms,
            seqnum: keys.next_seqnum(),
            random,
            key_pair,
        })
    }

    fn value(&self) -> &[u8] {
        let len = self.terms.hash.digest_len();
        self.random.get(..len).unwrap_or(&self.random)
    }

    fn emit(&self, out: &mut [u8]) -> Option<usize> {
        let Terms {
            t_id, hash, group, ..
        } = self.terms;
        let public = self.key_pair.as_ref().map_or(&[][..], AsRef::as_ref);
        message::emit_challenge(out, t_id, (hash, group), self.seqnum, self.value(), public)
    }

    /// Checks the host's response, and returns ours if the host wants one.
    fn verify(mut self, keys: &mut K, reply: &Reply<'_>) -> Result<Option<K::Secret>, Failure> {
        let terms = self.terms;
        let session_key = match self.key_pair.take() {
            Some(_) if !is_public_value(reply.public_value) => {
                return Err(Failure::IncorrectPayload)
            }
            Some(ours) => {
                let key = keys.session_key(ours, reply.public_value, terms.hash);
                Some(key.ok_or(Failure::Failed)?)
            }
            None => None,
        };
        let session_key = session_key.as_ref();
        let is_right = |keys: &K| {
            let right = terms.response(keys, Role::Host, (self.value(), self.seqnum), session_key);
            right.is_some_and(|right| keys.equal(right.as_ref(), reply.response))
        };
        let proven = is_right(keys) || (keys.fall_back() && is_right(keys));
        let reflected = reply.challenge.is_some_and(|c| keys.equal(c, self.value()));
        if !proven || reflected {
            return Err(Failure::Failed);
        }
        let response = match reply.challenge.filter(|_| reply.seqnum != 0) {
            Some(challenge) => {
                let challenge = (challenge, reply.seqnum);
                let response = terms.response(keys, Role::Controller, challenge, session_key);
                Some(response.ok_or(Failure::Failed)?)
            }
            None => None,
        };
        if terms.sc_c != SecureChannel::None {
            let inputs = session_key.zip(reply.challenge);
            let (key, theirs) = inputs.ok_or(Failure::IncorrectPayload)?;
            keys.hmac(terms.hash, key.as_ref(), &[self.value(), theirs])
                .and_then(|psk| keys.publish_psk(terms.hash, psk.as_ref()))
                .ok_or(Failure::Failed)?;
        }
        Ok(response)
    }
}
