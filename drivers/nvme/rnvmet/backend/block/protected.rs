// SPDX-License-Identifier: GPL-2.0

//! A block device that keeps protection information with its blocks.

use super::BlockBackend;
use crate::model::{
    backend::{DeviceChecks, ProtectedStorage, Storage},
    request::{Request, Slot},
};
use kernel::prelude::*;
use kernel_ext::{
    block::{
        integrity::{self, Checks, ProtectedData, ProtectedIo},
        Device,
    },
    io::Transfer,
    page::PageBuffer,
};
use nvme_proto::protection::Type;

/// The block layer does not tell type 2 from type 1, and uses it in the same way.
pub(super) fn examine(device: &Device) -> Option<Type> {
    let profile = device.integrity_profile()?;
    Some(match profile.has_reference_tag {
        true => Type::One,
        false => Type::Three,
    })
}

fn convert(checks: DeviceChecks) -> Checks {
    Checks {
        guard: checks.guard,
        reference_tag: checks.reference_tag,
    }
}

impl ProtectedStorage for BlockBackend {
    fn start(&self, request: Request, transfer: Transfer, checks: DeviceChecks) {
        integrity::submit_protected(request, transfer, convert(checks));
    }

    fn transfer(
        &self,
        blocks: &mut PageBuffer,
        tuples: &mut KVec<u8>,
        transfer: Transfer,
        checks: DeviceChecks,
    ) -> Result {
        let data = ProtectedData { blocks, tuples };
        self.device
            .transfer_protected(data, transfer, convert(checks))
    }
}

impl ProtectedIo for Slot {
    fn protected_parts(&mut self) -> Option<(&Device, ProtectedData<'_>)> {
        let Storage::Device(device) = self.namespace.as_ref()?.backend.storage() else {
            return None;
        };
        let (blocks, tuples) = (&mut self.data, &mut self.tuples);
        Some((device, ProtectedData { blocks, tuples }))
    }
}
