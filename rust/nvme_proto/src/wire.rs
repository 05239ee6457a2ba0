// SPDX-License-Identifier: GPL-2.0

//! What the definitions of wire structures have in common.

pub(crate) use zerocopy::{
    little_endian::{U128, U16, U32, U64},
    FromBytes, IntoBytes,
};

/// Defines a structure that is its own little-endian wire format, and checks its size.
macro_rules! wire_struct {
    ($(#[$meta:meta])* $vis:vis struct $name:ident: $size:literal { $($fields:tt)* }) => {
        $(#[$meta])*
        #[derive(
            Clone,
            Copy,
            zerocopy_derive::FromBytes,
            zerocopy_derive::Immutable,
            zerocopy_derive::IntoBytes,
            zerocopy_derive::KnownLayout,
        )]
        #[repr(C)]
        #[allow(missing_docs)]
        $vis struct $name { $($fields)* }

        const _: () = assert!(size_of::<$name>() == $size && align_of::<$name>() == 1);
    };
}
pub(crate) use wire_struct;

/// Tells whether bit `index` of `value` is set.
#[inline]
pub(crate) const fn bit(value: u32, index: u32) -> bool {
    value.wrapping_shr(index) & 1 != 0
}
