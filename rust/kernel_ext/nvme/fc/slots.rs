// SPDX-License-Identifier: GPL-2.0

//! The slots of one connection, with the buffers for their responses.

use super::{
    dma::{Device, Mapped},
    exchange::Tag,
    slot::{Carrier, ResponseRoom, Slot},
    MAX_RESPONSE_LEN,
};
use kernel::prelude::*;

/// Slots that were allocated together. It is never resized, so that they do not move.
pub(super) struct Bank<T: Carrier> {
    slots: KVVec<Slot<T>>,
    /// Has [`MAX_RESPONSE_LEN`] bytes for each slot.
    responses: Mapped,
}

impl<T: Carrier> Bank<T> {
    pub(super) fn new(device: &Device, count: u16) -> Result<Self> {
        let mut slots = KVVec::with_capacity(count.into(), GFP_KERNEL)?;
        for _ in 0..count {
            slots.push(Slot::new(), GFP_KERNEL)?;
        }
        let len = usize::from(count.max(1)).saturating_mul(MAX_RESPONSE_LEN);
        let responses = Mapped::for_sending(device, len, GFP_KERNEL)?;
        Ok(Self { slots, responses })
    }

    #[inline(always)]
    fn get(&mut self, index: usize) -> Option<(&mut Slot<T>, ResponseRoom<'_>)> {
        let room = (&self.responses, index.wrapping_mul(MAX_RESPONSE_LEN));
        Some((self.slots.get_mut(index)?, room))
    }
}

/// The slots by their tags: those of a connection's start, and those that it was extended by.
pub(super) struct Slots<T: Carrier> {
    first: Bank<T>,
    pub(super) extension: Option<KBox<Bank<T>>>,
}

impl<T: Carrier> Slots<T> {
    pub(super) fn new(first: Bank<T>) -> Self {
        Self {
            first,
            extension: None,
        }
    }

    pub(super) fn len(&self) -> Tag {
        let more = self.extension.as_ref().map_or(0, |bank| bank.slots.len());
        self.first.slots.len().saturating_add(more) as Tag
    }

    #[inline(always)]
    pub(super) fn get(&self, tag: Tag) -> Option<&Slot<T>> {
        match usize::from(tag).checked_sub(self.first.slots.len()) {
            None => self.first.slots.get(usize::from(tag)),
            Some(index) => self.extension.as_ref()?.slots.get(index),
        }
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, tag: Tag) -> Option<&mut Slot<T>> {
        self.with_room(tag).map(|(slot, _)| slot)
    }

    #[inline(always)]
    pub(super) fn with_room(&mut self, tag: Tag) -> Option<(&mut Slot<T>, ResponseRoom<'_>)> {
        match usize::from(tag).checked_sub(self.first.slots.len()) {
            None => self.first.get(tag.into()),
            Some(index) => self.extension.as_mut()?.get(index),
        }
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Slot<T>> {
        let more = self.extension.iter_mut();
        let more = more.flat_map(|bank| bank.slots.iter_mut());
        Iterator::chain(self.first.slots.iter_mut(), more)
    }

    /// Takes all slots, none of which moves, and leaves none.
    pub(super) fn take(&mut self) -> Self {
        let first = Bank {
            slots: core::mem::take(&mut self.first.slots),
            responses: core::mem::replace(&mut self.first.responses, Mapped::empty()),
        };
        Self {
            first,
            extension: self.extension.take(),
        }
    }
}
