// SPDX-License-Identifier: GPL-2.0

//! Verify, Compare and Write Zeroes with protection information, a piece at a time.

use super::{as_tuples, make_room, Pages, Task};
use crate::{
    command::{
        nvm,
        scan::{Progress, Scan},
    },
    model::{
        backend::DeviceChecks,
        operation::{Operation, Protected},
        request::Slot,
    },
};
use core::ops::Range;
use kernel::prelude::KVec;
use kernel_ext::io::{Direction, Transfer};
use nvme_proto::{
    command::nvm::Blocks,
    status::{Error, Status},
};

impl Task<'_> {
    fn blocks_of(&self, bytes: &Range<u64>) -> Blocks {
        let shift = self.block_shift.into();
        Blocks {
            slba: bytes.start.wrapping_shr(shift),
            count: bytes.end.saturating_sub(bytes.start).wrapping_shr(shift) as u32,
        }
    }

    /// Reads `bytes` into the piece, and checks them.
    fn read(&self, scan: &mut Scan<'_>, bytes: Range<u64>) -> Result<(), Error> {
        let (blocks, mut tuples) = (self.blocks_of(&bytes), KVec::new());
        let (transfer, checks) = (
            Transfer::new(Direction::Read, bytes.start),
            DeviceChecks::default(),
        );
        scan.fit_piece(&bytes);
        scan.attempt(scan.namespace, Direction::Read, |piece| {
            make_room(&mut tuples, blocks.count)?;
            self.storage.transfer(piece, &mut tuples, transfer, checks)
        })?;
        let (data, tuples) = (&Pages(&mut scan.piece), as_tuples(&mut tuples));
        self.protection
            .check_all(blocks.slba, data, self.block_len(), tuples)
    }

    pub(super) fn verify(
        &self,
        scan: &mut Scan<'_>,
        blocks: Blocks,
        request: &Slot,
    ) -> Result<Progress, Error> {
        let rest = |blocks| Operation::Protected(Protected::Verify(blocks));
        scan.for_each_piece(blocks, request, rest, |scan, piece| self.read(scan, piece))
    }

    /// The tuples of either side are checked, and not compared.
    pub(super) fn compare(
        &self,
        scan: &mut Scan<'_>,
        request: &mut Slot,
    ) -> Result<Progress, Error> {
        self.receive(request)?;
        scan.compare(self.protection.blocks, &request.data, |scan, piece| {
            self.read(scan, piece)
        })?;
        if let Some(second) = &mut request.partner {
            let task = Task::of(scan.namespace, second);
            second.outcome = task.and_then(|task| task.write(scan, second)).map(|()| 0);
        }
        Ok(Progress::Done)
    }

    fn write(&self, scan: &mut Scan<'_>, request: &mut Slot) -> Result<(), Error> {
        let count = self.protection.blocks.count;
        make_room(&mut request.tuples, count).map_err(|_| Status::INTERNAL_ERROR.retryable())?;
        self.receive(request)?;
        let transfer = self.transfer(nvm::write_direction(self.fua));
        scan.operation = Operation::Transfer(transfer);
        scan.attempt(scan.namespace, transfer.direction, |_| {
            let (blocks, tuples) = (&mut request.data, &mut request.tuples);
            self.storage
                .transfer(blocks, tuples, transfer, self.device_checks())
        })
    }

    /// The device's own command for zeroing would not store the host's tags.
    pub(super) fn zero(
        &self,
        scan: &mut Scan<'_>,
        blocks: Blocks,
        fua: bool,
        request: &Slot,
    ) -> Result<Progress, Error> {
        /// The CRC of any number of zeroes.
        const GUARD: u16 = 0;
        let rest = |blocks| Operation::Protected(Protected::Zero { blocks, fua });
        let mut tuples = KVec::new();
        scan.for_each_piece(blocks, request, rest, |scan, bytes| {
            let (blocks, transfer) = (
                self.blocks_of(&bytes),
                Transfer::new(Direction::Write, bytes.start),
            );
            scan.fit_piece(&bytes);
            scan.attempt(scan.namespace, Direction::Write, |zeroes| {
                make_room(&mut tuples, blocks.count)?;
                if self.protection.is_inserted {
                    for (lba, tuple) in (blocks.slba..u64::MAX).zip(as_tuples(&mut tuples)) {
                        *tuple = self.protection.generate(lba, GUARD);
                    }
                }
                self.storage
                    .transfer(zeroes, &mut tuples, transfer, self.device_checks())
            })
        })
    }
}
