// SPDX-License-Identifier: GPL-2.0

//! One function for each way to panic, all of which `check` must find, and one that cannot.

#![no_std]

#[no_mangle]
pub fn harmless(bytes: &[u8], at: usize) -> u8 {
    bytes.get(at).map_or(0, |byte| byte.wrapping_add(1))
}

#[no_mangle]
pub fn index(bytes: &[u8], at: usize) -> u8 {
    bytes[at]
}

#[no_mangle]
pub fn slice(bytes: &[u8], len: usize) -> &[u8] {
    &bytes[..len]
}

#[no_mangle]
pub fn slice_text(text: &str, len: usize) -> &str {
    &text[..len]
}

#[no_mangle]
pub fn split(bytes: &[u8], at: usize) -> (&[u8], &[u8]) {
    bytes.split_at(at)
}

#[no_mangle]
pub fn copy(to: &mut [u8], from: &[u8]) {
    to.copy_from_slice(from);
}

#[no_mangle]
pub fn add(a: u32, b: u32) -> u32 {
    a + b
}

#[no_mangle]
pub fn shift(a: u32, b: u32) -> u32 {
    a << b
}

#[no_mangle]
pub fn divide(a: u32, b: u32) -> u32 {
    a / b
}

#[no_mangle]
pub fn sum(values: &[u32]) -> u32 {
    values.iter().sum()
}

#[no_mangle]
pub fn unwrap(value: Option<u32>) -> u32 {
    value.unwrap()
}

#[no_mangle]
pub fn expect(value: Result<u32, u8>) -> u32 {
    value.expect("planted")
}

#[no_mangle]
pub fn assert(a: u32, b: u32) {
    assert_eq!(a, b);
}

#[no_mangle]
pub fn borrow(cell: &core::cell::RefCell<u32>) -> u32 {
    *cell.borrow()
}

#[no_mangle]
pub fn explicit() {
    panic!("planted");
}

/// It has no `Location` of its own.
#[no_mangle]
#[track_caller]
pub fn blame_caller(value: Option<u64>) -> u64 {
    value.unwrap()
}
