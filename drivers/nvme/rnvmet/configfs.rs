// SPDX-License-Identifier: GPL-2.0

//! `/sys/kernel/config/nvmet`, with nvmet's names, modes, text and errnos.
//!
//! Each file of this module is one kind of directory. What is refused changes nothing, and logs
//! one line with the cause.

/// An attribute whose store function takes a [`Value`](value::Value) and returns a [`Verdict`].
macro_rules! attribute {
    ($name:expr, $show:expr, $store:expr $(,)?) => {
        kernel_ext::configfs::Attribute::new($name, $show, |directory, text| {
            $crate::configfs::store(directory, $name, text, $store)
        })
    };
}

mod address;
mod ana_group;
mod host;
mod namespace;
mod passthru;
mod port;
mod referral;
mod root;
mod subsystem;
mod tenants;
mod value;

pub(crate) use root::register;

use crate::refusal::Verdict;
use kernel::{fmt::Display, prelude::*};
use kernel_ext::util::Escaped;
use value::Value;

fn store<T: Display>(
    directory: &T,
    name: &CStr,
    text: &CStr,
    store: fn(&T, Value<'_>) -> Verdict,
) -> Result {
    let stored = store(directory, Value(text));
    stored.map_err(|refusal| refusal.report(directory, Escaped(name.to_bytes())))
}

/// Runs `make` for a `mkdir` of `name` in `parent`.
fn make<T>(
    parent: impl Display,
    name: &CStr,
    make: impl FnOnce(Value<'_>) -> Verdict<T>,
) -> Result<T> {
    make(Value(name))
        .map_err(|refusal| refusal.report(&parent, fmt!("mkdir {}", Escaped(name.to_bytes()))))
}
