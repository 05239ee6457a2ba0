// SPDX-License-Identifier: GPL-2.0

//! A block device, with one bio for each command.

#[cfg(CONFIG_RNVMET_PI)]
mod protected;
#[cfg(CONFIG_RNVMET_ZONED)]
mod zoned;

use super::open_with_access;
use crate::{
    model::{
        backend::{self, Backend, Geometry, Options, Ranges, Start, Storage, Usage},
        operation::Operation,
        request::{self, Request, Slot},
    },
    refusal::{refuse, Verdict},
};
use core::ops::Range;
use kernel::prelude::*;
use kernel_ext::{
    block::{self, Device, RequestPages},
    io::{Access, Direction, Io, Payload, Scatter, Transfer, Wait},
    page::PageBuffer,
};
use nvme_proto::zoned::Zones;

struct BlockBackend {
    device: Device,
    access: Access,
    zones: Option<Zones>,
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
    let backend = BlockBackend {
        zones: examine_zones(&device)?,
        device,
        access,
    };
    if options
        .block_shift
        .is_some_and(|shift| shift != backend.geometry().block_shift)
    {
        return refuse(EINVAL, "device_block_size is not the block size of");
    }
    Ok(Some(KBox::new(backend, GFP_KERNEL)?))
}

#[cfg(CONFIG_RNVMET_ZONED)]
use zoned::examine as examine_zones;

#[cfg(not(CONFIG_RNVMET_ZONED))]
fn examine_zones(device: &Device) -> Verdict<Option<Zones>> {
    if device.limits().zoned {
        let cause = "the module was built without support for the zones of";
        return refuse(kernel_ext::errno::EOPNOTSUPP, cause);
    }
    Ok(None)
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
            zones: self.zones,
            // An append would have to move its reference tags, so the block layer sees to those.
            #[cfg(CONFIG_RNVMET_PI)]
            protection: protected::examine(&self.device).filter(|_| self.zones.is_none()),
            #[cfg(not(CONFIG_RNVMET_PI))]
            protection: None,
        }
    }

    fn size(&self) -> u64 {
        self.device.size()
    }

    fn storage(&self) -> Storage<'_> {
        Storage::Device(&self.device)
    }

    fn starter(&self) -> Start {
        match self.zones {
            #[cfg(CONFIG_RNVMET_ZONED)]
            Some(_) => zoned::start,
            _ => start,
        }
    }

    fn can_be_polled(&self) -> bool {
        self.device.has_poll_queues() && self.zones.is_none()
    }

    fn scatter(&self) -> Option<Scatter> {
        self.device.scatter().filter(|_| self.zones.is_none())
    }

    fn takes(&self, pages: &RequestPages, usage: Usage) -> bool {
        match usage {
            Usage::Read => self.device.takes(pages, Direction::Read),
            #[cfg(CONFIG_RNVMET_ZONED)]
            Usage::Append if !zoned::can_append(&self.device, pages) => false,
            Usage::Write | Usage::Append => self.device.takes(pages, Direction::Write),
        }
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
        block::submit_zeroes(request, bytes, deallocate && self.zones.is_none());
    }

    #[cfg(CONFIG_RNVMET_ZONED)]
    fn zoned(&self) -> Option<&dyn backend::ZonedStorage> {
        Some(self)
    }

    #[cfg(CONFIG_RNVMET_PI)]
    fn protected(&self) -> Option<&dyn backend::ProtectedStorage> {
        Some(self)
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
