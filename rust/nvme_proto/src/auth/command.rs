// SPDX-License-Identifier: GPL-2.0

//! The Authentication Send and Receive commands (NVMe-oF §3.1 and §3.2).

use crate::{
    capsule::{field, Sqe},
    status::{Error, Status},
};

/// The most that one command may transfer, since its sender may be anybody.
pub const MAX_TRANSFER: u32 = 8192;

const SPSP0: u8 = 41;
const SPSP1: u8 = 42;
const SECP: u8 = 43;
const SECP_NVME_AUTHENTICATION: u8 = 0xe9;

/// Checks the fields that both commands have, and returns the transfer or allocation length.
pub(crate) fn transfer_len(sqe: &Sqe) -> Result<u32, Error> {
    let blamed = match (sqe.cdw10.get().to_le_bytes(), sqe.cdw11.get()) {
        ([_, 1, 1, SECP_NVME_AUTHENTICATION], len @ 1..=MAX_TRANSFER) => return Ok(len),
        ([_, 1, 1, SECP_NVME_AUTHENTICATION], _) => field::CDW11,
        ([_, 1, _, SECP_NVME_AUTHENTICATION], _) => SPSP1,
        ([.., SECP_NVME_AUTHENTICATION], _) => SPSP0,
        _ => SECP,
    };
    Err(Status::INVALID_FIELD.at(blamed))
}
