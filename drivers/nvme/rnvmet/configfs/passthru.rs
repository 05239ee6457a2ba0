// SPDX-License-Identifier: GPL-2.0

//! `subsystems/NQN/passthru/`. The feature is missing, so everything here stays off.

use super::value::{only_off, show_off, Value};
use crate::refusal::Verdict;
use kernel::{fmt, prelude::*};
use kernel_ext::configfs::{Attribute, Directory};
use nvme_proto::nqn::Nqn;

const MISSING: &str = "passthru is not supported";

pub(super) struct Passthru(pub(super) Nqn);

fn only_zero(_: &Passthru, value: Value<'_>) -> Verdict {
    only_off(value.small::<u32>()? != 0, MISSING)
}

fn only_no_path(_: &Passthru, value: Value<'_>) -> Verdict {
    only_off(value.path()?.to_bytes() != b"(null)", MISSING)
}

#[vtable]
impl Directory for Passthru {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        attribute!(c"device_path", |_, page| page.line("(null)"), only_no_path),
        attribute!(c"enable", show_off, |_, value| only_off(
            value.boolean()?,
            MISSING
        )),
        attribute!(c"admin_timeout", show_off, only_zero),
        attribute!(c"io_timeout", show_off, only_zero),
        attribute!(c"clear_ids", show_off, only_zero),
    ];
}

impl fmt::Display for Passthru {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_fmt(fmt!("passthru of {}", self.0))
    }
}
