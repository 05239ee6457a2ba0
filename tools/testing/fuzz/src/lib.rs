// SPDX-License-Identifier: GPL-2.0

//! Fuzz targets for `nvme_proto`.
//!
//! Each module has `check`, which panics if an input breaks an invariant and otherwise tells
//! whether it got deep into the protocol, and `seeds`, which makes inputs that do. Wire formats
//! are read and built here by offset, and not with the types under test.

pub mod auth;
pub mod capsule;
pub mod central;
pub mod configfs;
pub mod fc;
pub mod passthru;
pub mod pdu;
pub mod protection;
pub mod rdma;
pub mod reservation;
pub mod zoned;

mod input;

use std::{env, fs, path::Path};

/// Makes a libFuzzer program of a module.
#[macro_export]
macro_rules! fuzz {
    ($target:ident) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::sow($crate::$target::seeds(), $crate::$target::check),
            |bytes: &[u8]| {
                $crate::$target::check(bytes);
            }
        );
    };
}

/// Writes `seeds` to the directory `$FUZZ_SEEDS`, if that is set. A shallow seed is an error.
pub fn sow(seeds: Vec<Vec<u8>>, check: fn(&[u8]) -> bool) {
    let Some(directory) = env::var_os("FUZZ_SEEDS") else {
        return;
    };
    for (index, seed) in seeds.iter().enumerate() {
        assert!(check(seed), "seed {index} does not get deep");
        let path = Path::new(&directory).join(format!("seed-{index:03}"));
        fs::write(path, seed).expect("writing a seed");
    }
}

/// Stands in for CRC-32C. It has two values, so half of all mutations get past it.
fn parity(crc: u32, bytes: &[u8]) -> u32 {
    crc ^ u32::from(bytes.iter().fold(0, |sum, byte| sum ^ byte) & 1)
}
