// SPDX-License-Identifier: GPL-2.0

//! Log lines that a host can cause, and that are therefore rate-limited.
//!
//! They add the newline.

macro_rules! host_info {
    ($($argument:tt)*) => {
        kernel_ext::ratelimited!(kernel::pr_info!("{}\n", kernel::prelude::fmt!($($argument)*)))
    };
}

macro_rules! host_warn {
    ($($argument:tt)*) => {
        kernel_ext::ratelimited!(kernel::pr_warn!("{}\n", kernel::prelude::fmt!($($argument)*)))
    };
}
