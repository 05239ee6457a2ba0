// SPDX-License-Identifier: GPL-2.0

//! What some backends can do besides reading and writing plain blocks.

use super::Backend;
use crate::{
    model::request::{Request, Slot},
    refusal::Verdict,
};
use kernel::{
    prelude::*,
    sync::{atomic::Atomic, Arc},
};
use kernel_ext::{io::Transfer, page::PageBuffer};
use nvme_proto::{
    capsule::Sqe,
    status::Outcome,
    zoned::{report::Zone, Action},
};

/// Storage whose zones have to be written in order. Every method may sleep.
pub(crate) trait ZonedStorage {
    /// Calls `each` with up to `count` zones from the one that has `lba`, and returns their number.
    fn report(&self, lba: u64, count: u32, each: &mut dyn FnMut(&Zone)) -> Result<u32>;

    /// Carries out `action` on the zone that starts at `slba`.
    fn manage(&self, action: Action, slba: u64) -> Result;

    fn reset_all(&self) -> Result;

    /// Starts to append the request's data to the zone at the offset of `transfer`, and completes
    /// it with the first block that was written.
    fn start_append(&self, request: Request, transfer: Transfer);
}

/// What a device is to check once more, on the way to its media.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeviceChecks {
    pub(crate) guard: bool,
    pub(crate) reference_tag: bool,
}

/// Storage that keeps a tuple with each block. Every method may sleep.
///
/// A transfer moves as many blocks as there are tuples, at the start of its buffer.
pub(crate) trait ProtectedStorage {
    /// Starts to read or write the request's buffer and tuples.
    fn start(&self, request: Request, transfer: Transfer, checks: DeviceChecks);

    /// Sleeps until the transfer is over.
    fn transfer(
        &self,
        blocks: &mut PageBuffer,
        tuples: &mut KVec<u8>,
        transfer: Transfer,
        checks: DeviceChecks,
    ) -> Result;
}

/// A whole NVMe controller. Its backend's [`Start`](super::Start) sends it the request's own
/// command, and has no use for an offset.
pub(crate) trait Drive {
    fn facts(&self) -> DriveFacts;

    /// Checks an I/O command that has `len` bytes of data, and finds its namespace.
    #[cfg(CONFIG_RNVMET_PASSTHRU)]
    fn prepare(&self, sqe: &Sqe, len: u32) -> Result<PreparedIo, nvme_proto::status::Error>;

    /// Sends `sqe` with the request's data, and sleeps until its effects have been seen to.
    fn execute(&self, sqe: &Sqe, request: &mut Slot) -> Outcome;
}

#[cfg(CONFIG_RNVMET_PASSTHRU)]
pub(crate) type PreparedIo = (
    kernel_ext::nvme::drive::Namespace,
    kernel_ext::nvme::drive::Command,
);

/// What the controllers of a passthru subsystem take from its drive.
#[derive(Clone, Copy)]
pub(crate) struct DriveFacts {
    /// As in the VS property.
    pub(crate) version: u32,
    pub(crate) has_command_sets: bool,
    /// The longest transfer, as a power of two of 4 KiB.
    pub(crate) mdts: u8,
}

/// How long a drive's commands may take, in jiffies as under nvmet. 0 leaves it to its driver.
pub(crate) struct Timeouts {
    pub(crate) admin: Atomic<u32>,
    pub(crate) io: Atomic<u32>,
}

/// Opens a backend that is a [`Drive`].
pub(crate) type OpenDrive = fn(path: &CStr, timeouts: Arc<Timeouts>) -> Verdict<KBox<dyn Backend>>;
