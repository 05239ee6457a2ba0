// SPDX-License-Identifier: GPL-2.0

//! The data of Identify and Get Log Page.
//!
//! Offsets and values are written out, from Linux's `include/linux/nvme.h` and from NVMe-oF, so
//! that a mistake in the crate's structures or constants cannot hide itself.

mod discovery;
mod identify;
mod log;

use nvme_proto::{nqn::Nqn, window};

type Window<'a> = window::Window<&'a mut [u8]>;

/// Returns `len` bytes from `offset` of what `write` writes, and what it returns.
fn read<T>(offset: u64, len: usize, write: impl FnOnce(&mut Window<'_>) -> T) -> (Vec<u8>, T) {
    let mut data = vec![0; len];
    let result = write(&mut Window::new(&mut data[..], offset));
    (data, result)
}

/// Checks that `data` has each field at its offset, and zeroes everywhere else.
#[track_caller]
fn assert_fields(data: &[u8], fields: &[(usize, &[u8])]) {
    let mut rest = data.to_vec();
    for &(offset, bytes) in fields {
        let field = offset..offset + bytes.len();
        assert_eq!(&data[field.clone()], bytes, "the field at {offset}");
        rest[field].fill(0);
    }
    let stray = rest.iter().position(|&byte| byte != 0);
    assert_eq!(stray, None, "a byte outside the fields is set");
}

/// Returns a piece of `whole`, with the zeroes that a read past its end gets.
fn piece(whole: &[u8], offset: usize, len: usize) -> Vec<u8> {
    let mut piece = whole[offset.min(whole.len())..whole.len().min(offset + len)].to_vec();
    piece.resize(len, 0);
    piece
}

fn dwords(values: impl IntoIterator<Item = u32>) -> Vec<u8> {
    values.into_iter().flat_map(u32::to_le_bytes).collect()
}

fn spaced(text: &str, width: usize) -> Vec<u8> {
    format!("{text:width$}").into_bytes()
}

fn nqn(name: &str) -> Nqn {
    Nqn::new(name.as_bytes()).unwrap()
}

#[test]
fn a_window_keeps_what_falls_into_it() {
    let whole = [0, 0, 0, 1, 2, 3, 4, 5];
    for offset in 0..12 {
        for len in 0..12 {
            let (data, end) = read(offset as u64, len, |window| window.put(3, &whole[3..]));
            assert_eq!((data, end), (piece(&whole, offset, len), 8));
        }
    }
    let (data, end) = read(u64::MAX, 4, |window| (window.put(0, &whole), window.end()));
    assert_eq!((data, end), (vec![0; 4], (8, usize::MAX)));
}
