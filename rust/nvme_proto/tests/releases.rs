// SPDX-License-Identifier: GPL-2.0

//! The reservation file of each release in `tools/testing/releases` is still understood.

use nvme_proto::{
    nqn::Nqn,
    reservation::{file::Codec, Kind, Registrant},
};
use std::fs;

const RELEASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tools/testing/releases");
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    let mut digest = CRC.digest_with_initial(crc.reverse_bits());
    digest.update(bytes);
    !digest.finalize()
}

/// As debugfs shows it, less the dashes.
fn show(registrant: &Registrant) -> String {
    let host = u128::from_be_bytes(registrant.host);
    format!("{host:032x},{:#x}", registrant.key.get())
}

#[test]
fn a_released_reservation_file_gives_the_state_that_was_shown() {
    let entries = fs::read_dir(RELEASES).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    let releases: Vec<_> = paths.filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty());
    let codec = Codec {
        subnqn: &Nqn::new(b"nqn.2026-12.test:released").unwrap(),
        nsid: 1,
        crc32c,
    };
    for release in releases {
        let text = fs::read_to_string(release.join("reservation.txt")).unwrap();
        let shown = |name| -> Vec<_> {
            let values = text.lines().filter_map(|line| line.strip_prefix(name));
            values.map(|value| value.replace('-', "")).collect()
        };
        let mut file = fs::read(release.join("reservation")).unwrap();
        let table = codec.decode(&mut file).unwrap();
        let registrants = table.registrants().iter();
        let holders = registrants.clone().filter(|r| table.is_holder(&r.host));

        assert!(table.persistent);
        assert_eq!(shown("generation="), [table.generation().to_string()]);
        assert_eq!(shown("rtype="), ["write_exclusive"]);
        assert_eq!(table.kind(), Some(Kind::WriteExclusive));
        assert_eq!(shown("holder="), holders.map(show).collect::<Vec<_>>());
        assert_eq!(shown("reg="), registrants.map(show).collect::<Vec<_>>());
    }
}
