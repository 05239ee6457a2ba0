// SPDX-License-Identifier: GPL-2.0

//! Memory that an adapter reads or writes. One without a device uses the CPU's addresses.

use crate::cache::LineVec;
use bindings::{dma_addr_t, dma_data_direction as Direction, scatterlist};
use core::ptr::NonNull;
use kernel::{alloc::Flags, prelude::*, types::Opaque};

/// A counted reference to the adapter's device, if it has one.
#[derive(PartialEq)]
pub(super) struct Device(Option<NonNull<bindings::device>>);

// SAFETY: A device may be used and put from any thread.
unsafe impl Send for Device {}
// SAFETY: The DMA functions may be called concurrently.
unsafe impl Sync for Device {}

impl Device {
    /// # Safety
    ///
    /// `raw` is null or a live device.
    pub(super) unsafe fn new(raw: *mut bindings::device) -> Self {
        // SAFETY: As the caller promises; the function lets null through.
        Self(NonNull::new(unsafe { bindings::get_device(raw) }))
    }

    #[inline]
    fn get(&self) -> Option<*mut bindings::device> {
        self.0.map(NonNull::as_ptr)
    }

    pub(super) fn is_present(&self) -> bool {
        self.0.is_some()
    }
}

impl Clone for Device {
    fn clone(&self) -> Self {
        match self.get() {
            // SAFETY: We hold a reference.
            Some(raw) => unsafe { Self::new(raw) },
            None => Self(None),
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        if let Some(raw) = self.get() {
            // SAFETY: We hold a reference.
            unsafe { bindings::put_device(raw) };
        }
    }
}

/// A small buffer, zeroed at first, that is mapped for as long as it exists.
pub(super) struct Mapped {
    bytes: KVec<Opaque<u8>>,
    address: dma_addr_t,
    direction: Direction,
    device: Device,
}

impl Mapped {
    /// Creates a buffer that the adapter only reads.
    pub(super) fn for_sending(device: &Device, len: usize, flags: Flags) -> Result<Self> {
        Self::new(device, len, Direction::DMA_TO_DEVICE, flags)
    }

    /// Creates a buffer that the adapter may also write.
    pub(super) fn both_ways(device: &Device, len: usize) -> Result<Self> {
        Self::new(device, len, Direction::DMA_BIDIRECTIONAL, GFP_KERNEL)
    }

    /// Creates a buffer of no bytes, which is not mapped.
    pub(super) fn empty() -> Self {
        Self {
            bytes: KVec::new(),
            address: 0,
            direction: Direction::DMA_TO_DEVICE,
            device: Device(None),
        }
    }

    fn new(device: &Device, len: usize, direction: Direction, flags: Flags) -> Result<Self> {
        let mut bytes = KVec::with_capacity(len, flags | __GFP_NOWARN)?;
        for _ in 0..len {
            bytes.push(Opaque::zeroed(), flags)?;
        }
        let mut address = 0;
        if let Some(raw) = device.get() {
            // SAFETY: The memory is from `kmalloc`, and stays until `drop` has unmapped it.
            let failed = unsafe {
                address = bindings::fc_map_single(raw, bytes.as_mut_ptr().cast(), len, direction);
                bindings::fc_mapping_error(raw, address) != 0
            };
            if failed {
                return Err(ENOMEM);
            }
        }
        Ok(Self {
            bytes,
            address,
            direction,
            device: device.clone(),
        })
    }

    /// Returns where `offset` lies for the CPU and for the device.
    #[inline]
    pub(super) fn locate(&self, offset: usize) -> (*mut c_void, dma_addr_t) {
        let start = self.bytes.as_ptr().cast_mut().wrapping_add(offset).cast();
        (start, self.address.wrapping_add(offset as dma_addr_t))
    }

    /// Copies `data` to `offset` and returns its length, or returns zero if it does not fit.
    ///
    /// # Safety
    ///
    /// Nobody else, the adapter included, is using those bytes.
    #[inline]
    pub(super) unsafe fn write(&self, offset: usize, data: &[u8]) -> usize {
        let len = data.len();
        if len == 0 || len > self.bytes.len().saturating_sub(offset) {
            return 0;
        }
        let (start, address) = self.locate(offset);
        let device = self.device.get();
        // SAFETY: The range lies in the mapping and is ours; `Opaque` lets us write it.
        unsafe {
            if let Some(raw) = device {
                bindings::fc_sync_single_for_cpu(raw, address, len, self.direction);
            }
            core::ptr::copy_nonoverlapping(data.as_ptr(), start.cast(), len);
            if let Some(raw) = device {
                bindings::fc_sync_single_for_device(raw, address, len, self.direction);
            }
        }
        len
    }

    /// Returns the bytes at `offset`, if the buffer has that many.
    ///
    /// # Safety
    ///
    /// Nobody, the adapter included, is writing those bytes.
    pub(super) unsafe fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        if N > self.bytes.len().checked_sub(offset)? {
            return None;
        }
        let (start, address) = self.locate(offset);
        // SAFETY: The range lies in the mapping, is initialised and does not change.
        unsafe {
            if let Some(raw) = self.device.get() {
                bindings::fc_sync_single_for_cpu(raw, address, N, self.direction);
            }
            Some(start.cast::<[u8; N]>().read())
        }
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        if let Some(raw) = self.device.get() {
            let len = self.bytes.len();
            // SAFETY: `new` made this mapping, as a single page's is made.
            unsafe { bindings::dma_unmap_page_attrs(raw, self.address, len, self.direction, 0) };
        }
    }
}

/// The scatterlist of one data operation. It must not move while it is mapped.
///
/// It always has room for one page, so a shortage of memory only makes for more operations.
pub(super) struct Segments {
    single: Opaque<scatterlist>,
    table: LineVec<Opaque<scatterlist>>,
    /// What was given to `dma_map_sg`, if anything is mapped.
    mapped: Option<(c_int, Direction)>,
}

impl Segments {
    pub(super) fn new() -> Self {
        Self {
            single: Opaque::uninit(),
            table: LineVec::new(),
            mapped: None,
        }
    }

    /// Tries to make room for `pages`, and returns for how many of them there is room.
    #[inline]
    pub(super) fn reserve(&mut self, pages: usize) -> usize {
        if pages > self.table.len().max(1) {
            self.grow(pages);
        }
        pages.min(self.table.len().max(1))
    }

    #[cold]
    fn grow(&mut self, pages: usize) {
        if let Ok(mut table) = LineVec::with_capacity(pages, GFP_KERNEL | __GFP_NOWARN) {
            while table.len() < pages && table.push_within_capacity(Opaque::uninit()).is_ok() {}
            self.table = table;
        }
    }

    /// Frees the room that [`Self::reserve`] made.
    pub(super) fn shrink(&mut self) {
        self.table = LineVec::new();
    }

    #[inline]
    fn as_ptr(&self) -> *mut scatterlist {
        match self.table.is_empty() {
            true => self.single.get(),
            false => self.table.as_ptr().cast_mut().cast(),
        }
    }

    /// Returns the list for `pages` and the number of its entries as the adapter sees them.
    ///
    /// Fails with `ENOMEM` while the IOMMU or the bounce buffers have no room for them.
    ///
    /// # Safety
    ///
    /// Until [`Self::unmap`], the pages stay allocated and `self` is neither used nor moved.
    #[inline(always)]
    pub(super) unsafe fn map(
        &mut self,
        device: &Device,
        pages: &[bindings::bio_vec],
        from_device: bool,
    ) -> Result<(*mut scatterlist, c_int)> {
        if pages.is_empty() || pages.len() > self.table.len().max(1) {
            return Err(EINVAL);
        }
        let (list, count) = (self.as_ptr(), pages.len() as c_int);
        // SAFETY: The list has room for an entry for each page, and zeroes are an empty entry.
        unsafe {
            for (index, page) in pages.iter().enumerate() {
                list.add(index).write(core::mem::zeroed());
                bindings::fc_sg_set_page(list.add(index), page.bv_page, page.bv_len);
            }
            bindings::fc_sg_mark_end(list.add(pages.len() - 1));
        }
        let Some(raw) = device.get() else {
            return Ok((list, count));
        };
        let direction = if from_device {
            Direction::DMA_FROM_DEVICE
        } else {
            Direction::DMA_TO_DEVICE
        };
        let quietly = bindings::DMA_ATTR_NO_WARN as c_ulong;
        // SAFETY: The list describes pages that stay until they are unmapped.
        match unsafe { bindings::dma_map_sg_attrs(raw, list, count, direction, quietly) } {
            0 => Err(ENOMEM),
            merged => {
                self.mapped = Some((count, direction));
                Ok((list, merged as c_int))
            }
        }
    }

    /// # Safety
    ///
    /// `device` is the one that was given to [`Self::map`], and has finished with the pages.
    #[inline]
    pub(super) unsafe fn unmap(&mut self, device: &Device) {
        if let (Some((count, direction)), Some(raw)) = (self.mapped.take(), device.get()) {
            // SAFETY: These are the arguments of the mapping.
            unsafe { bindings::dma_unmap_sg_attrs(raw, self.as_ptr(), count, direction, 0) };
        }
    }
}
