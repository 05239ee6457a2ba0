// SPDX-License-Identifier: GPL-2.0

//! The RDMA transport binding (NVMe-oF §7.3).

pub mod private_data;
pub mod sgl;
