// SPDX-License-Identifier: GPL-2.0

//! A block device, with one bio for each command.

use super::{Backend, Geometry, Start};
use crate::{
    refusal::{refuse, Verdict},
    target::request::{Request, Slot},
};
use core::{any::Any, ops::Range};
use kernel::prelude::*;
use kernel_ext::{
    block::{self, Device},
    io::Io,
    page::PageBuffer,
};

/// With `buffered_io`, a block device is left to the file backend, which uses the page cache.
pub(super) fn open(path: &CStr, buffered_io: bool) -> Verdict<Option<KBox<dyn Backend>>> {
    if buffered_io {
        return Ok(None);
    }
    let device = match Device::open(path) {
        Ok(device) => device,
        Err(ENOTBLK) => return Ok(None),
        Err(error) => return refuse(error, "cannot open"),
    };
    if device.limits().zoned {
        return refuse(EOPNOTSUPP, "zoned devices are not supported:");
    }
    Ok(Some(KBox::new(device, GFP_KERNEL)?))
}

impl Backend for Device {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn geometry(&self) -> Geometry {
        let limits = self.limits();
        Geometry {
            block_shift: limits.logical_block_size.trailing_zeros() as u8,
            atomic_write: limits.physical_block_size,
            preferred_write: limits.io_min,
            optimal_write: limits.io_opt,
            deallocation_unit: limits.discard_granularity,
            zeroes_deallocate: limits.zeroes_unmap,
            write_cache: limits.write_cache,
            rotational: limits.rotational,
        }
    }

    fn size(&self) -> u64 {
        Device::size(self)
    }

    fn starter(&self) -> Start {
        block::submit
    }

    fn flush(&self) -> Result {
        Device::flush(self)
    }

    fn discard(&self, bytes: Range<u64>) -> Result {
        match Device::discard(self, bytes) {
            Err(EOPNOTSUPP) => Ok(()),
            result => result,
        }
    }

    fn zero(&self, bytes: Range<u64>, deallocate: bool) -> Result {
        Device::zero(self, bytes, deallocate)
    }
}

impl Io<Device> for Slot {
    #[inline]
    fn parts(&mut self) -> Option<(&Device, &mut PageBuffer)> {
        super::parts(self)
    }

    #[inline]
    fn complete(request: Request, result: Result) {
        super::complete(request, result);
    }
}
