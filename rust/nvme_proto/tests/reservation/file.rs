// SPDX-License-Identifier: GPL-2.0

//! The state file.

use super::{draft, full_table, history, Table};
use fastrand::Rng;
use nvme_proto::{
    nqn::Nqn,
    reservation::file::{Codec, Fault, MAX_LEN},
};

const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    let mut digest = CRC.digest_with_initial(crc.reverse_bits());
    digest.update(bytes);
    !digest.finalize()
}

fn with_codec<T>(work: impl FnOnce(Codec<'_>) -> T) -> T {
    let subnqn = &Nqn::new(b"testnqn").unwrap();
    work(Codec {
        subnqn,
        nsid: 5,
        crc32c,
    })
}

pub fn encode(table: &Table) -> Vec<u8> {
    let mut file = Vec::new();
    let write = |piece: &[u8]| std::io::Write::write_all(&mut file, piece);
    with_codec(|codec| codec.encode(table, write)).unwrap();
    file
}

pub fn decode(file: &[u8]) -> Result<Table, Fault> {
    with_codec(|codec| codec.decode(&mut file.to_vec()).map(|table| draft(&table)))
}

/// Changes a byte, and makes the checksum right again.
fn forge(file: &[u8], at: usize, byte: u8) -> Vec<u8> {
    let mut file = file[..file.len() - 4].to_vec();
    file[at] = byte;
    file.extend(CRC.checksum(&file).to_le_bytes());
    file
}

fn files() -> impl Iterator<Item = Vec<u8>> {
    history(1, 3000).map(|step| encode(&step.new))
}

#[test]
fn a_persistent_table_comes_back_and_nothing_of_another() {
    for table in history(0, 5000).map(|step| step.new) {
        let found = decode(&encode(&table)).unwrap();
        assert_eq!(
            found,
            if table.persistent {
                table
            } else {
                Table::default()
            }
        );
    }
    let mut full = full_table();
    full.persistent = true;
    assert_eq!(encode(&full)[8], 1);
    assert_eq!(decode(&encode(&full)).as_ref(), Ok(&full));

    (full.lineage.sequence, full.lineage.members.0) = (7, 0b101);
    let shared = encode(&full);
    assert_eq!((shared[8], shared.len()), (2, MAX_LEN));
    assert_eq!(decode(&shared).unwrap().lineage, full.lineage);
    assert_eq!(decode(&shared), Ok(full));
}

#[test]
fn every_flipped_bit_and_every_other_length_is_damage() {
    for file in files().step_by(300) {
        for bit in 0..file.len() * 8 {
            let mut file = file.clone();
            file[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(decode(&file), Err(Fault::Damaged));
        }
        for len in (0..file.len() + 50).filter(|len| *len != file.len()) {
            let mut file = file.clone();
            file.resize(len, 0);
            assert_eq!(decode(&file), Err(Fault::Damaged));
        }
    }
}

#[test]
fn other_versions_and_namespaces_are_told_from_damage() {
    let file = encode(&Table::default());
    assert_eq!(decode(&forge(&file, 0, 0)), Err(Fault::Damaged));
    assert_eq!(decode(&forge(&file, 8, 3)), Err(Fault::UnknownVersion));
    assert_eq!(decode(&forge(&file, 8, 2)), Err(Fault::Damaged));
    assert_eq!(decode(&forge(&file, 12, 6)), Err(Fault::Foreign));
    assert_eq!(decode(&forge(&file, 16, b'b')), Err(Fault::Foreign));
}

#[test]
fn a_right_checksum_does_not_admit_an_impossible_table() {
    let mut rng = Rng::with_seed(2);
    for file in files() {
        let forged = forge(&file, rng.usize(272..file.len() - 4), rng.u8(..8));
        if let Ok(table) = decode(&forged) {
            let mut registrants = table.registrants().iter();
            assert_eq!(
                registrants.any(|r| table.is_holder(&r.host)),
                forged[279] != 0
            );
            assert_eq!(table.kind().map_or(0, |kind| kind as u8), forged[279]);
        }
    }
    let mut two = files()
        .find(|file| file[276] == 2 && file[279] == 0)
        .unwrap();
    two.copy_within(296..312, 320);
    assert_eq!(decode(&forge(&two, 0, b'R')), Err(Fault::Damaged));
}
