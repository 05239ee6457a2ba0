// SPDX-License-Identifier: GPL-2.0

//! Log lines that a host can cause, and that are therefore rate-limited.
//!
//! They take anything that implements `core::fmt::Display`, and add the newline.

macro_rules! host_info {
    ($($argument:tt)*) => {
        kernel_ext::ratelimited!(kernel::pr_info!("{}\n", format_args!($($argument)*)))
    };
}

macro_rules! host_warn {
    ($($argument:tt)*) => {
        kernel_ext::ratelimited!(kernel::pr_warn!("{}\n", format_args!($($argument)*)))
    };
}
