// SPDX-License-Identifier: GPL-2.0

//! What a backend, or a worker, is to do for a command.

use kernel_ext::io::{Direction, Transfer};
use nvme_proto::{command::nvm::Blocks, reservation::command::Action};

/// One that takes several steps is changed to what is left of it.
#[derive(Clone, Copy)]
pub(crate) enum Operation {
    /// Read or write the request's buffer.
    Transfer(Transfer),
    Flush,
    /// A flush that the target itself has asked for, and that no host is told of.
    ShutdownFlush,
    /// The request's buffer has this many ranges.
    Deallocate(u16),
    Zero(Zero),
    Verify(Blocks),
    /// Also carry out a Write that is fused to the command, if the data matches.
    Compare(Blocks),
    Copy(Copy),
    ChangeReservation(Action),
    PersistReservations(bool),
}

#[derive(Clone, Copy)]
pub(crate) struct Zero {
    pub(crate) blocks: Blocks,
    pub(crate) deallocate: bool,
    pub(crate) fua: bool,
    /// Set by a backend that has another way, should this attempt fail.
    pub(crate) tentative: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Copy {
    pub(crate) sdlba: u64,
    /// How many source ranges the request's buffer has.
    pub(crate) ranges: u16,
    pub(crate) fua: bool,
    /// How many bytes have been copied.
    pub(crate) done: u32,
}

impl Operation {
    /// Tells whether the first thing that it does changes the backend.
    pub(crate) fn starts_by_writing(&self) -> bool {
        match self {
            Self::Transfer(transfer) => transfer.direction != Direction::Read,
            Self::Deallocate(ranges) => *ranges != 0,
            Self::Zero(_) => true,
            Self::Flush
            | Self::ShutdownFlush
            | Self::Verify(_)
            | Self::Compare(_)
            | Self::Copy(_) => false,
            Self::ChangeReservation(_) | Self::PersistReservations(_) => false,
        }
    }

    /// Names it for the log.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Transfer(transfer) if transfer.direction == Direction::Read => "a read",
            Self::Transfer(_) => "a write",
            Self::Flush | Self::ShutdownFlush => "a flush",
            Self::Deallocate(_) => "a deallocation",
            Self::Zero(_) => "a zeroing",
            Self::Verify(_) => "a verification",
            Self::Compare(_) => "a comparison",
            Self::Copy(_) => "a copy",
            Self::ChangeReservation(_) | Self::PersistReservations(_) => "a reservation",
        }
    }
}
