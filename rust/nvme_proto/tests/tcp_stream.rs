// SPDX-License-Identifier: GPL-2.0

//! Seeded property tests of the NVMe/TCP codec, against PDUs that are built here byte by byte.

use fastrand::Rng;
use nvme_proto::{
    capsule::Cqe,
    tcp::{DataHeader, Decoder, Encoder, Event, Fatal, Limits, Parameters, Solicited, Source},
};
use zerocopy::IntoBytes;

const SEEDS: u64 = 300;
const LIMITS: Limits = Limits {
    in_capsule: 8192,
    h2c_data: 4096,
};
const CASTAGNOLI: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    let mut digest = CASTAGNOLI.digest_with_initial(state.reverse_bits());
    digest.update(bytes);
    !digest.finalize()
}

fn digest(bytes: &[u8]) -> [u8; 4] {
    CASTAGNOLI.checksum(bytes).to_le_bytes()
}

#[derive(Clone, Debug, PartialEq)]
enum Pdu {
    Initialize(Parameters),
    Capsule(Vec<u8>, Vec<u8>),
    Data(DataHeader, Vec<u8>),
    /// A PDU whose data digest was wrong.
    Damaged,
}

fn random_bytes(rng: &mut Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.u8(..)).collect()
}

fn random_parameters(rng: &mut Rng) -> Parameters {
    Parameters {
        header_digest: rng.bool(),
        data_digest: rng.bool(),
        hpda: rng.u8(..32),
    }
}

fn random_pdu(rng: &mut Rng) -> Pdu {
    if rng.bool() {
        let len = if rng.bool() { 0 } else { rng.usize(1..600) };
        return Pdu::Capsule(random_bytes(rng, 64), random_bytes(rng, len));
    }
    let header = DataHeader {
        cccid: rng.u16(..),
        ttag: rng.u16(..),
        offset: rng.u32(..),
        len: rng.u32(1..150) * 4,
        last: rng.bool(),
    };
    Pdu::Data(header, random_bytes(rng, header.len as usize))
}

fn encode(pdu: &Pdu, agreed: Parameters, padding: usize) -> Vec<u8> {
    let (kind, last, specific, data) = match pdu {
        Pdu::Initialize(asked) => {
            let digests = u8::from(asked.header_digest) | (u8::from(asked.data_digest) << 1);
            let mut bytes = vec![0, 0, 128, 0, 128, 0, 0, 0, 0, 0, asked.hpda, digests];
            bytes.resize(128, 0);
            return bytes;
        }
        Pdu::Capsule(sqe, data) => (4, false, sqe.clone(), data),
        Pdu::Data(header, data) => {
            let tags = u32::from(header.cccid) | (u32::from(header.ttag) << 16);
            let fields = [tags, header.offset, header.len, 0].map(u32::to_le_bytes);
            (6, header.last, fields.concat(), data)
        }
        Pdu::Damaged => unreachable!(),
    };
    let data_digest = agreed.data_digest && !data.is_empty();
    let flags =
        u8::from(agreed.header_digest) | (u8::from(data_digest) << 1) | (u8::from(last) << 2);
    let hlen = 8 + specific.len();
    let sealed = hlen + 4 * usize::from(agreed.header_digest);
    let pdo = if data.is_empty() { 0 } else { sealed + padding };
    let plen = sealed.max(pdo) + data.len() + 4 * usize::from(data_digest);

    let mut bytes = vec![kind, flags, hlen as u8, pdo as u8];
    bytes.extend((plen as u32).to_le_bytes());
    bytes.extend(specific);
    if agreed.header_digest {
        bytes.extend(digest(&bytes));
    }
    bytes.resize(sealed.max(pdo), 0xee);
    bytes.extend(data);
    if data_digest {
        bytes.extend(digest(data));
    }
    bytes
}

struct Chunk<'a>(&'a [u8]);

impl Source for Chunk<'_> {
    fn read(&mut self, out: &mut [u8]) -> usize {
        std::io::Read::read(&mut self.0, out).unwrap()
    }
}

/// Decodes `stream`, cut into pieces of up to `longest` bytes.
fn decode(mut stream: &[u8], rng: &mut Rng, longest: usize) -> (Vec<Pdu>, Option<Fatal>) {
    let (mut decoder, mut pdus) = (Decoder::new(crc32c), Vec::new());
    while !stream.is_empty() {
        let (piece, rest) = stream.split_at(rng.usize(1..=longest).min(stream.len()));
        stream = rest;
        let mut piece = Chunk(piece);
        loop {
            match decoder.next(&mut piece, LIMITS) {
                Err(fatal) => {
                    assert!((8..=128).contains(&decoder.header().len()));
                    return (pdus, Some(fatal));
                }
                Ok(None) => break,
                Ok(Some(Event::Terminate)) => return (pdus, None),
                Ok(Some(Event::Initialize(asked))) => pdus.push(Pdu::Initialize(asked)),
                Ok(Some(Event::Capsule(len))) => {
                    assert!(len <= LIMITS.in_capsule);
                    let sqe = decoder.sqe().unwrap().as_bytes().to_vec();
                    pdus.push(Pdu::Capsule(sqe, Vec::new()));
                }
                Ok(Some(Event::Data(header))) => {
                    assert!(header.len <= LIMITS.h2c_data);
                    pdus.push(Pdu::Data(header, Vec::new()));
                }
                Ok(Some(Event::DataWaiting)) => {
                    let mut room = vec![0; rng.usize(1..200)];
                    let len = decoder.read_data(&mut piece, &mut room);
                    let Some(Pdu::Capsule(_, data) | Pdu::Data(_, data)) = pdus.last_mut() else {
                        panic!("data without a header");
                    };
                    data.extend(&room[..len]);
                    if len == 0 {
                        break;
                    }
                }
                Ok(Some(Event::DataEnd { intact: true })) => {}
                Ok(Some(Event::DataEnd { intact: false })) => {
                    *pdus.last_mut().unwrap() = Pdu::Damaged;
                }
            }
        }
        assert!(piece.0.is_empty());
    }
    (pdus, None)
}

/// Returns ICReq and some PDUs, each with its bytes.
fn conversation(rng: &mut Rng, agreed: Parameters) -> (Vec<Pdu>, Vec<Vec<u8>>) {
    let mut pdus = vec![Pdu::Initialize(agreed)];
    pdus.extend((0..rng.usize(1..12)).map(|_| random_pdu(rng)));
    let bytes = pdus
        .iter()
        .map(|pdu| encode(pdu, agreed, rng.usize(..12) * 4));
    let bytes = bytes.collect();
    (pdus, bytes)
}

fn for_each_seed(test: impl Fn(&mut Rng)) {
    for seed in 0..SEEDS {
        println!("seed {seed}");
        test(&mut Rng::with_seed(seed));
    }
}

#[test]
fn a_stream_decodes_the_same_wherever_it_is_split() {
    for_each_seed(|rng| {
        let agreed = random_parameters(rng);
        let (pdus, bytes) = conversation(rng, agreed);
        for longest in [1, 7, 100, 100_000] {
            assert_eq!(decode(&bytes.concat(), rng, longest), (pdus.clone(), None));
        }
    });
}

#[test]
fn a_flipped_bit_in_data_damages_that_pdu_alone() {
    for_each_seed(|rng| {
        let agreed = Parameters {
            data_digest: true,
            ..random_parameters(rng)
        };
        let (mut pdus, mut bytes) = conversation(rng, agreed);
        let Some(victim) = (1..pdus.len()).find(|&index| bytes[index][3] != 0) else {
            return;
        };
        let position = rng.usize(usize::from(bytes[victim][3])..bytes[victim].len());
        bytes[victim][position] ^= 1 << rng.u8(..8);
        pdus[victim] = Pdu::Damaged;
        assert_eq!(decode(&bytes.concat(), rng, 300), (pdus, None));
    });
}

#[test]
fn a_flipped_bit_in_a_protected_header_lets_nothing_through() {
    for_each_seed(|rng| {
        let agreed = Parameters {
            header_digest: true,
            ..random_parameters(rng)
        };
        let (pdus, mut bytes) = conversation(rng, agreed);
        let victim = rng.usize(1..pdus.len());
        let position = rng.usize(3..usize::from(bytes[victim][2]) + 4);
        bytes[victim][position] ^= 1 << rng.u8(..8);
        let (decoded, fatal) = decode(&bytes.concat(), rng, 300);
        assert_eq!(decoded, pdus[..victim]);
        assert!(matches!(fatal, Some(Fatal::HeaderDigest(_))));
    });
}

#[test]
fn a_mangled_stream_has_one_meaning_and_keeps_to_the_limits() {
    for_each_seed(|rng| {
        let agreed = random_parameters(rng);
        let (_, mut bytes) = conversation(rng, agreed);
        for _ in 0..3 {
            let victim = rng.usize(..bytes.len());
            bytes[victim][rng.usize(..24)] = rng.u8(..);
        }
        let stream = bytes.concat();
        assert_eq!(decode(&stream, rng, 5), decode(&stream, rng, 100_000));
    });
}

#[test]
fn fatal_errors_blame_the_right_field() {
    let plain = Parameters::default();
    let hello = encode(&Pdu::Initialize(plain), plain, 0);
    let capsule = encode(&Pdu::Capsule(vec![0; 64], vec![1; 16]), plain, 0);
    let fatal = |stream: &[u8]| decode(stream, &mut Rng::with_seed(0), 1000).1;
    let changed =
        |pdu: &[u8], offset: usize, byte| [&pdu[..offset], &[byte], &pdu[offset + 1..]].concat();

    assert_eq!(fatal(&capsule), Some(Fatal::Sequence));
    assert_eq!(fatal(&hello.repeat(2)), Some(Fatal::Sequence));
    assert_eq!(
        fatal(&changed(&hello, 1, 0x80)),
        Some(Fatal::Unsupported(1))
    );
    assert_eq!(fatal(&changed(&hello, 8, 1)), Some(Fatal::Unsupported(8)));
    assert_eq!(
        fatal(&changed(&hello, 10, 32)),
        Some(Fatal::InvalidField(10))
    );
    for (offset, byte, blamed) in [
        (0, 5, 0),
        (1, 1, 1),
        (1, 2, 1),
        (2, 24, 2),
        (3, 68, 3),
        (6, 1, 4),
    ] {
        let stream = [hello.clone(), changed(&capsule, offset, byte)].concat();
        assert_eq!(fatal(&stream), Some(Fatal::InvalidField(blamed)));
    }
}

fn on_the_wire(header: nvme_proto::tcp::Header) -> Vec<u8> {
    let digest = header.digest.into_iter().flatten();
    header.bytes.into_iter().chain(digest).collect()
}

#[test]
fn data_for_the_host_is_aligned_and_sealed() {
    for_each_seed(|rng| {
        let agreed = random_parameters(rng);
        let encoder = Encoder::new(crc32c, agreed);
        let data = random_bytes(rng, 512);
        let (header, padding) = encoder.data(0x1234, 512, false);
        let trailer = encoder.data_digest(data.chunks(rng.usize(1..600)));
        let header = on_the_wire(header);

        let alignment = 4 * (usize::from(agreed.hpda) + 1);
        let pdo = usize::from(header[3]);
        assert_eq!(pdo, header.len() + padding.len());
        assert!(pdo % alignment == 0 && padding.len() < alignment);
        assert_eq!(trailer, agreed.data_digest.then(|| digest(&data)));
        let plen = pdo + 512 + trailer.map_or(0, |digest| digest.len());
        assert_eq!(
            header[4..10],
            [&(plen as u32).to_le_bytes()[..], &[0x34, 0x12]].concat()
        );

        let response = encoder.response(Cqe::new(7, 3, Ok(9)));
        for sealed in [header, on_the_wire(response)] {
            let expected = agreed.header_digest.then(|| digest(&sealed[..24]).to_vec());
            assert_eq!(sealed[24..], expected.unwrap_or_default());
        }
    });
}

#[test]
fn solicited_data_must_continue_the_transfer() {
    for_each_seed(|rng| {
        let total = rng.u32(1..1000) * 4;
        let mut transfer = Solicited::new(7, total);
        let mut offset = 0;
        while offset < total {
            assert!(!transfer.is_complete());
            let len = rng.u32(1..=(total - offset) / 4) * 4;
            let good = DataHeader {
                cccid: 7,
                ttag: 0,
                offset,
                len,
                last: offset + len == total,
            };
            let bad = [
                DataHeader { cccid: 8, ..good },
                DataHeader {
                    offset: offset + 4,
                    ..good
                },
                DataHeader {
                    offset: u32::MAX - 3,
                    ..good
                },
                DataHeader {
                    len: total - offset + 4,
                    ..good
                },
                DataHeader {
                    last: !good.last,
                    ..good
                },
            ];
            assert!(bad.iter().all(|header| transfer.accept(header).is_err()));
            assert_eq!(transfer.accept(&good), Ok(()));
            offset += len;
        }
        assert!(transfer.is_complete());
    });
}
