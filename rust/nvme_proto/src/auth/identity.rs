// SPDX-License-Identifier: GPL-2.0

//! The identity of a TLS pre-shared key (NVMe/TCP 1.1 §3.6.1.3).

/// Where a pre-shared key comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PskKind {
    /// An administrator configured it.
    Retained,
    /// An authentication transaction generated it.
    Generated,
}

/// The host and the subsystem that a key is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PskIdentity<'a> {
    /// The PSK type indicator.
    pub kind: PskKind,
    /// The host's NQN.
    pub hostnqn: &'a [u8],
    /// The subsystem's NQN.
    pub subnqn: &'a [u8],
}

impl<'a> PskIdentity<'a> {
    /// Parses an identity of version 1, or of version 0, which has no digest.
    ///
    /// A name with a space in it would make the identity ambiguous, and is refused.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let mut fields = text.split(|byte| *byte == b' ');
        let [version, kind, b'0', b'1' | b'2'] = fields.next()?.strip_prefix(b"NVMe")? else {
            return None;
        };
        let kind = match kind {
            b'R' => PskKind::Retained,
            b'G' => PskKind::Generated,
            _ => return None,
        };
        let (hostnqn, subnqn) = (fields.next()?, fields.next()?);
        let complete = match (version, fields.next(), fields.next()) {
            (b'0', None, None) => true,
            (b'1', Some(digest), None) => !digest.is_empty(),
            _ => false,
        };
        (complete && !hostnqn.is_empty() && !subnqn.is_empty()).then_some(Self {
            kind,
            hostnqn,
            subnqn,
        })
    }
}
