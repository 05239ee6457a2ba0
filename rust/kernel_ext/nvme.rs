// SPDX-License-Identifier: GPL-2.0

//! The kernel's own NVMe interfaces.

#[cfg(CONFIG_RNVMET_AUTH)]
pub mod auth;
#[cfg(CONFIG_RNVMET_PASSTHRU)]
pub mod drive;
#[cfg(CONFIG_RNVMET_FC)]
pub mod fc;
#[cfg_attr(not(CONFIG_RNVMET_TCP_TLS), path = "nvme/no_keyring.rs")]
pub mod keyring;
#[cfg(CONFIG_RNVMET_LOOP)]
pub mod loopback;
pub mod trace;
