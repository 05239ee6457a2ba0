// SPDX-License-Identifier: GPL-2.0

//! Lets the kernel's macros print this crate's types. They want a `Display` trait of their own,
//! which only the crate that defines a type can implement for it.

use crate::{cluster::Nodes, discovery, fc, nqn::Nqn, tcp::Fatal, text::Text};
use kernel::fmt::{Display, Formatter, Result};

macro_rules! forward_display {
    ($([$($generics:tt)*] $type:ty),*) => {$(
        impl<$($generics)*> Display for $type {
            fn fmt(&self, f: &mut Formatter<'_>) -> Result {
                core::fmt::Display::fmt(self, f)
            }
        }
    )*};
}

forward_display!([] Fatal, [] Nodes, [] Nqn, [] discovery::Address, [] fc::Address, [const N: usize] Text<N>);
