// SPDX-License-Identifier: GPL-2.0

//! A block device, with one bio for each command.

use super::{open_with_access, Backend, Geometry, Options, Start};
use crate::{
    refusal::{refuse, Verdict},
    target::request::{Request, Slot},
};
use core::{any::Any, ops::Range};
use kernel::prelude::*;
use kernel_ext::{
    block::{self, Device},
    errno::EOPNOTSUPP,
    io::{Access, Io, Payload, Transfer},
    net::Scatter,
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

impl Backend for BlockBackend {
    fn as_any(&self) -> &dyn Any {
        self
    }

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

    fn starter(&self) -> Start {
        block::submit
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

    fn discard(&self, bytes: Range<u64>) -> Result {
        match self.device.discard(bytes) {
            Err(EOPNOTSUPP) => Ok(()),
            result => result,
        }
    }

    fn zero(&self, bytes: Range<u64>, deallocate: bool) -> Result {
        self.device.zero(bytes, deallocate)
    }
}

impl Io<Device> for Slot {
    #[inline]
    fn parts(&mut self) -> Option<(&Device, Payload<'_>)> {
        super::parts::<BlockBackend>(self).map(|(backend, data)| (&backend.device, data))
    }

    #[inline]
    fn complete(request: Request, result: Result) {
        super::complete(request, result);
    }
}
