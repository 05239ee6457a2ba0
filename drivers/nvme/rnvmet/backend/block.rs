// SPDX-License-Identifier: GPL-2.0

//! A block device, with one bio for each command.

use super::open_with_access;
use crate::{
    model::{
        backend::{self, Backend, Geometry, Options, Ranges, Start, Storage},
        operation::Operation,
        request::{self, Request, Slot},
    },
    refusal::{refuse, Verdict},
};
use core::ops::Range;
use kernel::prelude::*;
use kernel_ext::{
    block::{self, Device},
    errno::EOPNOTSUPP,
    io::{Access, Io, Payload, Scatter, Transfer, Wait},
    page::PageBuffer,
};

struct BlockBackend {
    device: Device,
    access: Access,
}

/// With `buffered_io`, a block device is left to the file backend, which uses the page cache.
pub(super) fn open(path: &CStr, options: Options) -> Verdict<Option<KBox<dyn Backend>>> {
    if options.buffered_io {
        return Ok(None);
    }
    let (device, access) = match open_with_access(options, |access| Device::open(path, access)) {
        Ok(opened) => opened,
        Err(ENOTBLK) => return Ok(None),
        Err(error) => return refuse(error, "cannot open"),
    };
    if device.limits().zoned {
        return refuse(EOPNOTSUPP, "zoned devices are not supported:");
    }
    let backend = BlockBackend { device, access };
    if options
        .block_shift
        .is_some_and(|shift| shift != backend.geometry().block_shift)
    {
        return refuse(EINVAL, "device_block_size is not the block size of");
    }
    Ok(Some(KBox::new(backend, GFP_KERNEL)?))
}

fn start(request: Request, transfer: Transfer, wait: Wait) {
    // A bio that does not wait would take the tag that an earlier one sleeps for.
    if wait == Wait::No && request.namespace.as_ref().is_some_and(|l| l.has_deferred()) {
        return request::defer(request);
    }
    block::submit(request, transfer, wait);
}

/// Tells whether the device has just found, by failing `request`, that it has no command to zero.
#[cold]
fn must_write_zeroes(request: &mut Slot) -> bool {
    let Operation::Zero(zero) = &mut request.operation else {
        return false;
    };
    core::mem::take(&mut zero.tentative)
        && Io::<Device>::parts(request).is_some_and(|(device, _)| !device.offloads_zeroing())
}

impl Backend for BlockBackend {
    fn geometry(&self) -> Geometry {
        let limits = self.device.limits();
        Geometry {
            block_shift: limits.logical_block_size.trailing_zeros() as u8,
            atomic_write: limits.physical_block_size,
            preferred_write: limits.io_min,
            optimal_write: limits.io_opt,
            deallocation_unit: limits.discard_granularity,
            zeroes_deallocate: limits.zeroes_unmap,
            write_cache: limits.write_cache,
            rotational: limits.rotational,
            read_only: self.access == Access::ReadOnly,
        }
    }

    fn size(&self) -> u64 {
        self.device.size()
    }

    fn storage(&self) -> Storage<'_> {
        Storage::Device(&self.device)
    }

    fn starter(&self) -> Start {
        start
    }

    fn scatter(&self) -> Option<Scatter> {
        self.device.scatter()
    }

    fn transfer(&self, buffer: &mut PageBuffer, transfer: Transfer) -> Result {
        self.device.transfer(buffer, transfer)
    }

    fn flush(&self) -> Result {
        self.device.flush()
    }

    fn start_flush(&self, request: Request) {
        block::submit_flush(request);
    }

    fn start_discard(&self, request: Request, ranges: Ranges<'_>) {
        block::submit_discard(request, ranges);
    }

    fn start_zeroing(&self, mut request: Request, bytes: Range<u64>, deallocate: bool) {
        if let Operation::Zero(zero) = &mut request.operation {
            zero.tentative = self.device.offloads_zeroing();
        }
        block::submit_zeroes(request, bytes, deallocate);
    }
}

impl Io<Device> for Slot {
    #[inline]
    fn parts(&mut self) -> Option<(&Device, Payload<'_>)> {
        match self.storage()? {
            (Storage::Device(device), payload) => Some((device, payload)),
            _ => None,
        }
    }

    #[inline]
    fn complete(mut request: Request, result: Result) {
        if result.is_err() && must_write_zeroes(&mut request) {
            return request::defer(request);
        }
        backend::complete(request, result);
    }
}
