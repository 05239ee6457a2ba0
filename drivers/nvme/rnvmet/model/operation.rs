// SPDX-License-Identifier: GPL-2.0

//! What a backend, or a worker, is to do for a command.

use kernel::error::Error;
use kernel_ext::io::{Direction, Transfer};
use nvme_proto::{command::nvm::Blocks, reservation::command::Action, zoned::Zoned};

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
    Zoned(Zoned),
    /// Find out which rule of zones a write has broken, if that is why it failed.
    ExplainZoneFailure(Error),
    Protected(Protected),
    /// Send the request's command to the drive, and wait for its effects.
    Execute,
}

/// A step of a command whose blocks have protection information.
#[derive(Clone, Copy)]
pub(crate) enum Protected {
    /// Read the blocks and their tuples, for `Send`.
    Read,
    /// Check them, and lay them out for the host.
    Send,
    /// Check the host's data and take it apart, for `Write`.
    Receive,
    Write,
    Compare,
    Verify(Blocks),
    Zero {
        blocks: Blocks,
        fua: bool,
    },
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
    pub(crate) names_sources: bool,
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
            // Only files have to be asked first.
            Self::Zoned(_) | Self::ExplainZoneFailure(_) | Self::Protected(_) | Self::Execute => {
                false
            }
        }
    }

    pub(crate) fn is_read(&self) -> bool {
        match self {
            Self::Transfer(transfer) => transfer.direction == Direction::Read,
            other => matches!(other, Self::Protected(Protected::Read | Protected::Send)),
        }
    }

    /// Tells whether, on a zoned namespace, it moves a write pointer on.
    pub(crate) fn fills_zone(&self) -> bool {
        match self {
            Self::Transfer(_) => !self.is_read(),
            other => matches!(other, Self::Zero(_) | Self::Zoned(Zoned::Append { .. })),
        }
    }

    /// Tells whether a command that goes through its blocks in pieces has to flush them.
    pub(crate) fn ends_with_flush(&self) -> bool {
        matches!(
            self,
            Self::Copy(Copy { fua: true, .. }) | Self::Protected(Protected::Zero { fua: true, .. })
        )
    }

    /// Names it for the log.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            _ if self.is_read() => "a read",
            Self::Flush | Self::ShutdownFlush => "a flush",
            Self::Deallocate(_) => "a deallocation",
            Self::Zero(_) | Self::Protected(Protected::Zero { .. }) => "a zeroing",
            Self::Verify(_) | Self::Protected(Protected::Verify(_)) => "a verification",
            Self::Compare(_) | Self::Protected(Protected::Compare) => "a comparison",
            Self::Transfer(_) | Self::Protected(_) | Self::ExplainZoneFailure(_) => "a write",
            Self::Zoned(Zoned::Append { .. }) => "an append",
            Self::Zoned(Zoned::Manage(_)) => "a change of a zone",
            Self::Zoned(Zoned::Report(_)) => "a zone report",
            Self::Execute => "a command",
            Self::Copy(_) => "a copy",
            Self::ChangeReservation(_) | Self::PersistReservations(_) => "a reservation",
        }
    }
}
