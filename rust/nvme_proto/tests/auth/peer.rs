// SPDX-License-Identifier: GPL-2.0

//! A host, and toy cryptography for both sides. The selftests cover the real algorithms.

use nvme_proto::auth::{
    Channel, Group, Hash, Keyholder, Policy, Progress, Role, Session, MAX_ANSWER,
};
use std::hash::{DefaultHasher, Hash as _, Hasher};

pub const HOST_KEY: &[u8] = b"the host's secret";
pub const CONTROLLER_KEY: &[u8] = b"the controller's secret";
pub const T_ID: [u8; 2] = [0x34, 0x12];

pub fn mix(len: usize, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let mut hasher = DefaultHasher::new();
    (key, parts.concat()).hash(&mut hasher);
    let mut generator = fastrand::Rng::with_seed(hasher.finish());
    (0..len).map(|_| generator.u8(..)).collect()
}

fn shared(hash: Hash, controller: &[u8], host: &[u8]) -> Vec<u8> {
    mix(hash.digest_len(), controller, &[host])
}

pub struct Keys {
    pub policy: Policy<'static>,
    pub controller_key: Option<&'static [u8]>,
    pub published: Vec<Vec<u8>>,
    generator: fastrand::Rng,
}

impl Keyholder for Keys {
    type Secret = Vec<u8>;
    type KeyPair = Vec<u8>;

    fn policy(&self) -> Policy<'_> {
        self.policy
    }

    fn fill_random(&mut self, bytes: &mut [u8]) {
        self.generator.fill(bytes);
    }

    fn next_seqnum(&mut self) -> u32 {
        self.generator.u32(1..)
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
            Role::Controller => self.controller_key.map(Vec::from),
        }
    }

    fn key_pair(&mut self, group: Group) -> Option<Vec<u8>> {
        let mut value = vec![0; group.value_len()];
        self.fill_random(&mut value);
        Some(value)
    }

    fn session_key(&self, ours: Vec<u8>, theirs: &[u8], hash: Hash) -> Option<Vec<u8>> {
        Some(shared(hash, &ours, theirs))
    }

    fn publish_psk(&mut self, _: Hash, psk: &[u8]) -> Option<()> {
        self.published.push(psk.into());
        Some(())
    }
}

pub fn negotiate(sc_c: u8, hashes: &[u8], groups: &[u8]) -> Vec<u8> {
    let mut message = vec![0, 0, 0, 0, T_ID[0], T_ID[1], sc_c, 1];
    message.extend([1, 0, hashes.len() as u8, groups.len() as u8]);
    message.extend(hashes);
    message.resize(42, 0);
    message.extend(groups);
    message.resize(72, 0);
    message
}

pub fn offer_all(sc_c: u8) -> Vec<u8> {
    negotiate(sc_c, &[1, 2, 3], &[0, 1, 2, 3, 4, 5])
}

pub fn success2() -> Vec<u8> {
    [&[1, 4, 0, 0][..], &T_ID, &[0; 10]].concat()
}

pub fn failure2() -> Vec<u8> {
    [&[0, 0xf0, 0, 0][..], &T_ID, &[1, 1]].concat()
}

/// A host's choices for its reply to a challenge.
pub struct Answer {
    pub challenge: Vec<u8>,
    pub sc_c: u8,
    pub key: &'static [u8],
    pub own_challenge: Option<Vec<u8>>,
    pub seqnum: u32,
    pub public_value: Vec<u8>,
}

impl Answer {
    pub fn hash(&self) -> Hash {
        Hash::ALL[usize::from(self.challenge[8]) - 1]
    }

    pub fn c1(&self) -> &[u8] {
        &self.challenge[16..][..self.hash().digest_len()]
    }

    pub fn two_way(mut self) -> Self {
        self.own_challenge = Some(vec![0x5a; self.hash().digest_len()]);
        self.seqnum = 77;
        self
    }

    pub fn session_key(&self) -> Vec<u8> {
        let theirs = &self.challenge[16 + self.c1().len()..];
        shared(self.hash(), theirs, &self.public_value)
    }

    fn respond(&self, key: &[u8], challenge: &[u8], seqnum: &[u8], tail: &[u8]) -> Vec<u8> {
        let challenge = match self.challenge[9] {
            0 => challenge.into(),
            _ => mix(challenge.len(), &self.session_key(), &[challenge]),
        };
        let parts = [&challenge, seqnum, &T_ID, &[self.sc_c], tail];
        mix(challenge.len(), key, &parts)
    }

    pub fn reply(&self) -> Vec<u8> {
        let (len, s1) = (self.c1().len(), &self.challenge[12..16]);
        let cvalid = self.own_challenge.is_some().into();
        [
            &[1, 2, 0, 0, T_ID[0], T_ID[1], len as u8, 0, cvalid, 0][..],
            &(self.public_value.len() as u16).to_le_bytes(),
            &self.seqnum.to_le_bytes(),
            &self.respond(self.key, self.c1(), s1, b"HostHosthost\0subsystem"),
            &self.own_challenge.clone().unwrap_or(vec![0; len]),
            &self.public_value,
        ]
        .concat()
    }

    pub fn controller_response(&self) -> Vec<u8> {
        let (c2, s2) = (self.own_challenge.as_ref(), self.seqnum.to_le_bytes());
        let tail = b"Controllersubsystem\0host";
        self.respond(CONTROLLER_KEY, c2.unwrap(), &s2, tail)
    }
}

/// A controller's queue.
pub struct Queue {
    pub session: Session<Keys>,
    pub keys: Keys,
}

impl Queue {
    pub fn new(hash: Hash, group: Group, channel: Channel) -> Self {
        let keys = Keys {
            policy: Policy {
                hostnqn: b"host",
                subnqn: b"subsystem",
                hash,
                group,
                channel,
            },
            controller_key: Some(CONTROLLER_KEY),
            published: Vec::new(),
            generator: fastrand::Rng::with_seed(1),
        };
        let session = Session::default();
        Self { session, keys }
    }

    pub fn plain() -> Self {
        Self::new(Hash::Sha256, Group::Ffdhe2048, Channel::Fixed)
    }

    pub fn send(&mut self, message: &[u8]) -> Progress {
        self.session.send(&mut self.keys, message)
    }

    pub fn receive(&mut self) -> (Vec<u8>, Progress) {
        let mut out = [0; MAX_ANSWER];
        let (len, progress) = self.session.receive(&mut out).unwrap();
        (out[..len].into(), progress)
    }

    /// Sends `negotiate`, fetches the challenge, and prepares the right one-way reply.
    pub fn start(&mut self, negotiate: &[u8]) -> Answer {
        assert_eq!(self.send(negotiate), Progress::Continues);
        let (challenge, progress) = self.receive();
        assert_eq!(progress, Progress::Continues);
        assert_eq!(challenge[..6], [1, 1, 0, 0, T_ID[0], T_ID[1]]);
        let dhvlen = usize::from(u16::from_le_bytes([challenge[10], challenge[11]]));
        assert_eq!(challenge.len(), 16 + usize::from(challenge[6]) + dhvlen);
        Answer {
            challenge,
            sc_c: negotiate[6],
            key: HOST_KEY,
            own_challenge: None,
            seqnum: 0,
            public_value: vec![7; dhvlen],
        }
    }
}
