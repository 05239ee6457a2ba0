// SPDX-License-Identifier: GPL-2.0

//! DH-HMAC-CHAP: nobody succeeds, or gets a PSK, without the right answer to a fresh challenge.

use crate::input::{counted, le, put, Input};
use nvme_proto::auth::{
    Channel, Group, Hash, Keyholder, Policy, Progress, PskIdentity, Role, SecureChannel, Session,
    MAX_ANSWER,
};
use std::hash::{DefaultHasher, Hasher};

const HOST_KEY: &[u8] = b"host key";

/// Stands in for a keyed hash.
fn mix(len: usize, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let mut hasher = DefaultHasher::new();
    hasher.write(key);
    hasher.write(&parts.concat());
    hasher.finish().to_le_bytes().repeat(len / 8)
}

struct Keys {
    policy: Policy<'static>,
    has_controller_key: bool,
    counter: u32,
    published: usize,
}

impl Keyholder for Keys {
    type Secret = Vec<u8>;
    type KeyPair = Vec<u8>;

    fn policy(&self) -> Policy<'_> {
        self.policy
    }

    fn fill_random(&mut self, bytes: &mut [u8]) {
        bytes.fill(self.next_seqnum() as u8);
    }

    fn next_seqnum(&mut self) -> u32 {
        self.counter += 1;
        self.counter
    }

    fn equal(&self, a: &[u8], b: &[u8]) -> bool {
        a == b
    }

    fn hmac(&self, hash: Hash, key: &[u8], parts: &[&[u8]]) -> Option<Vec<u8>> {
        Some(mix(hash.digest_len(), key, parts))
    }

    fn key(&self, role: Role) -> Option<Vec<u8>> {
        match role {
            Role::Host => Some(HOST_KEY.into()),
            Role::Controller => self.has_controller_key.then(|| b"controller key".into()),
        }
    }

    fn key_pair(&mut self, group: Group) -> Option<Vec<u8>> {
        Some(vec![self.next_seqnum() as u8; group.value_len()])
    }

    fn session_key(&self, ours: Vec<u8>, theirs: &[u8], hash: Hash) -> Option<Vec<u8>> {
        assert_eq!(ours.len(), theirs.len());
        let (last, rest) = theirs.split_last().unwrap();
        assert!(*last > 1 || rest.iter().any(|&byte| byte != 0));
        Some(mix(hash.digest_len(), &ours, &[theirs]))
    }

    fn publish_psk(&mut self, _: Hash, _: &[u8]) -> Option<()> {
        self.published += 1;
        Some(())
    }
}

/// What the host has seen of the current transaction.
#[derive(Default)]
struct Transaction {
    sc_c: u8,
    challenge: Vec<u8>,
    proven: bool,
}

impl Transaction {
    /// Returns the response that belongs in `reply`, if that has room for it.
    fn response(&self, reply: &[u8]) -> Option<Vec<u8>> {
        let len = usize::from(*self.challenge.get(6)?);
        let (random, ours) = self.challenge[16..].split_at(len);
        let theirs = reply.get(16 + 2 * len..)?;
        let random = match ours {
            [] => random.into(),
            _ => mix(len, &mix(len, ours, &[theirs]), &[random]),
        };
        let (seqnum, t_id) = (&self.challenge[12..16], &self.challenge[4..6]);
        let parts = [&random, seqnum, t_id, &[self.sc_c], b"HostHosthost\0sub"];
        Some(mix(len, HOST_KEY, &parts))
    }

    fn challenged(&mut self, challenge: &[u8], policy: &Policy<'_>) {
        assert!(challenge[8] >= policy.hash as u8 && challenge[9] >= policy.group as u8);
        let announced = 16 + u64::from(challenge[6]) + le(&challenge[10..12]);
        assert_eq!(challenge.len() as u64, announced);
        self.challenge = challenge.into();
    }
}

const RECEIVE: u8 = 0;
const SEND: u8 = 1;
/// Sends with the right response put in, which no mutation would find.
const SEND_SIGNED: u8 = 2;

/// The input is a policy, and messages to send and to fetch. Deep: a transaction succeeded.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let policy = Policy {
        hostnqn: b"host",
        subnqn: b"sub",
        hash: input.pick(&Hash::ALL),
        group: input.pick(&Group::ALL),
        channel: input.pick(&[Channel::Fixed, Channel::Upgradable, Channel::Generated]),
    };
    let mut keys = Keys {
        policy,
        has_controller_key: input.pick(&[true, false]),
        counter: 0,
        published: 0,
    };
    check_identity(input.counted());
    let (mut session, mut seen) = (Session::default(), Transaction::default());
    let (mut failed, mut succeeded) = (false, false);
    while !input.is_empty() {
        let action = input.pick(&[RECEIVE, SEND, SEND_SIGNED]);
        let progress = if action == RECEIVE {
            let mut out = vec![0; usize::from(input.u16()).min(MAX_ANSWER)];
            let Ok((len, progress)) = session.receive(&mut out) else {
                assert!(out.len() < MAX_ANSWER || session.is_idle() || failed);
                continue;
            };
            match out[..2] {
                [1, 1] => seen.challenged(&out[..len], &policy),
                [1, 3] => assert!(seen.proven),
                _ => assert_eq!((out[1], len, progress), (0xf1, 8, Progress::Failed)),
            }
            progress
        } else {
            let mut message = input.counted().to_vec();
            if session.is_idle() {
                seen = Transaction::default();
                seen.sc_c = message.get(6).copied().unwrap_or_default();
            }
            if let Some(response) = seen.response(&message) {
                if action == SEND_SIGNED {
                    put(&mut message, 16, &response);
                }
                seen.proven |= message.starts_with(&[1, 2]) && message[16..].starts_with(&response);
            }
            let published = keys.published;
            let progress = session.send(&mut keys, &message);
            assert!(keys.published == published || (seen.proven && seen.sc_c != 0));
            progress
        };
        match progress {
            Progress::Continues => {}
            Progress::Succeeded(channel) => {
                assert!(seen.proven && !failed && channel as u8 == seen.sc_c);
                assert!(channel == SecureChannel::None || policy.channel != Channel::Fixed);
                succeeded = true;
            }
            _ => failed = true,
        }
        assert!(!(failed && session.is_idle()), "a failure is final");
    }
    succeeded
}

fn check_identity(text: &[u8]) {
    if let Some(identity) = PskIdentity::parse(text) {
        let names = [b" ", identity.hostnqn, b" ", identity.subnqn].concat();
        let rest = text[8..].strip_prefix(&names[..]).unwrap();
        assert_eq!(rest.is_empty(), text[4] == b'0');
        assert!(!identity.hostnqn.contains(&b' ') && !identity.subnqn.contains(&b' '));
    }
}

fn transaction(hash: Hash, group: Group, sc_c: u8, two_way: bool) -> Vec<u8> {
    let send = |action: u8, message: &[u8]| [&[action][..], &counted(message)].concat();
    let mut negotiate = [0; 72];
    put(&mut negotiate, 4, &[9, 0, sc_c, 1, 1, 0, 3, 6, 1, 2, 3]);
    put(&mut negotiate, 42, &[0, 1, 2, 3, 4, 5]);
    let (len, cvalid) = (hash.digest_len(), u8::from(two_way || sc_c != 0));
    let mut reply = vec![1, 2, 0, 0, 9, 0, len as u8, 0, cvalid, 0];
    reply.extend((group.value_len() as u16).to_le_bytes());
    reply.extend(u32::from(two_way).to_le_bytes());
    reply.resize(16 + 2 * len + group.value_len(), 0x77);
    let mut success2 = [0; 16];
    put(&mut success2, 0, &[1, 4, 0, 0, 9]);
    let steps = [
        send(SEND, &negotiate),
        vec![RECEIVE, 0, 16],
        send(SEND_SIGNED, &reply),
        vec![RECEIVE, 0, 16],
        send(SEND, &success2),
    ];
    steps[..4 + usize::from(two_way)].concat()
}

/// A one-way and a two-way transaction, for several policies.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |[hash, group, channel, sc_c]: [u8; 4]| {
        let algorithms = (Hash::ALL[hash as usize], Group::ALL[group as usize]);
        [
            vec![hash, group, channel, 0],
            counted(b"NVMe1R01 host sub digest"),
            transaction(algorithms.0, algorithms.1, sc_c, false),
            transaction(algorithms.0, algorithms.1, sc_c, true),
        ]
        .concat()
    };
    let policies = [
        [0; 4],
        [2, 0, 1, 0],
        [2, 5, 0, 0],
        [0, 1, 1, 2],
        [1, 2, 2, 3],
    ];
    policies.map(seed).into()
}
