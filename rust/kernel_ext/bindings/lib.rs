// SPDX-License-Identifier: GPL-2.0

//! The C declarations that `kernel_ext` wraps, generated from `helpers.c`.
//!
//! They are a crate of their own only so that they are not compiled again with every change.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unknown_lints,
    unnecessary_transmutes,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

// The kernel's bindgen parameters leave these to the including crate.
pub type __kernel_size_t = usize;
pub type __kernel_ssize_t = isize;
pub type __kernel_ptrdiff_t = isize;

include!(env!("RNVMET_BINDINGS"));
