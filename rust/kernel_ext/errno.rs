// SPDX-License-Identifier: GPL-2.0

//! The error codes that the prelude of Linux 7.2 lacks.

macro_rules! codes {
    ($($name:ident),* $(,)?) => {
        #[cfg(not(linux_7_2))]
        pub use kernel::error::code::{$($name),*};

        $(
            #[cfg(linux_7_2)]
            #[doc = concat!("The C constant `", stringify!($name), "`.")]
            // SAFETY: An `Error` is a non-zero `i32` and nothing else, or the sizes would differ.
            // It holds a negative errno.
            pub const $name: kernel::error::Error =
                unsafe { core::mem::transmute(-(bindings::$name as i32)) };
        )*
    };
}

codes!(
    EALREADY,
    EBADE,
    EBADMSG,
    ECANCELED,
    ECONNABORTED,
    EDQUOT,
    EILSEQ,
    EKEYREVOKED,
    ENOBUFS,
    ENODATA,
    ENOKEY,
    ENOLINK,
    ENOTCONN,
    EOPNOTSUPP,
    EREMOTEIO,
    ESHUTDOWN,
    ETOOMANYREFS,
);
