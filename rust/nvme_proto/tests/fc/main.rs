// SPDX-License-Identifier: GPL-2.0

//! Properties of the FC-NVMe codecs and state machines, on inputs from fixed seeds.
//!
//! Payloads are built here from the standard's tables, by offset, and not with the crate's types.

mod association;
mod fused;
mod link;
mod termination;
mod unit;

use fastrand::Rng;
use nvme_proto::fc::Address;

/// Runs `property` once for each of many seeds, and names the one that fails.
fn for_all(property: impl Fn(&mut Rng) + std::panic::RefUnwindSafe) {
    for seed in 0..1000 {
        let outcome = std::panic::catch_unwind(|| property(&mut Rng::with_seed(seed)));
        assert!(outcome.is_ok(), "with seed {seed}");
    }
}

fn put(bytes: &mut [u8], offset: usize, value: &[u8]) {
    bytes[offset..][..value.len()].copy_from_slice(value);
}

#[test]
fn addresses_survive_printing_and_parsing() {
    for_all(|rng| {
        let (node, port) = (rng.u64(..) >> rng.u32(0..64), rng.u64(..));
        let address = Address { node, port };
        assert_eq!(address.to_string().len(), 43);
        for text in [
            address.to_string(),
            format!("nn-0x{node:016X}:pn-0x{port:016X}"),
            format!("nn-{node:016x}:pn-{port:016x}"),
        ] {
            assert_eq!(Address::parse(text.as_bytes()), Some(address), "{text}");
        }
    });
}

#[test]
fn damaged_addresses_are_refused() {
    for_all(|rng| {
        let mut text = b"nn-0x20000090fa123456:pn-0x10000090fa123456".to_vec();
        let at = rng.usize(..text.len());
        match rng.u8(0..3) {
            0 => text[at] = rng.choice(*b" +_gG\0\xff").unwrap(),
            1 => drop(text.remove(at)),
            _ => text.insert(at + rng.usize(0..2), rng.alphanumeric() as u8),
        }
        assert_eq!(Address::parse(&text), None, "{}", text.escape_ascii());
    });
    assert_eq!(
        Address::parse(b"nn-0x20000090fa123456:pn-10000090fa123456"),
        None
    );
}
