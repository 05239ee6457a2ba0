// SPDX-License-Identifier: GPL-2.0

//! Which commands of a host go to a drive that is exported whole, and which stay with the target.

pub mod identify;
pub mod length;

use crate::{
    capsule::{field, Direction, Sqe},
    command::{
        admin::{self, Admin},
        feature::HOST_BEHAVIOR_LEN,
        nvm, Command, CommandSet, DataLen, QueueKind, PSDT_SGL,
    },
    reservation::command::opcode as reservation,
    status::{Error, Status},
    wire::bit,
    zoned,
};
use identify::Structure;

const FIRST_VENDOR_ADMIN_OPCODE: u8 = 0xc0;
const NOT_ALLOWED: Error = Status::INVALID_OPCODE.at(field::OPCODE);

/// A command for the drive. Its fields stay in the [`Sqe`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passthru {
    /// An I/O command. Only its namespace's format tells [how long](length::check_io) it is.
    Io(Access),
    /// An admin command whose data is the drive's own.
    Admin(DataLen),
    /// An admin command of the drive's vendor.
    Vendor(Direction),
    /// An Identify whose data has to be rewritten.
    Identify(Structure),
    /// Set Features for Host Behavior Support. The drive's host is this machine, so a remote one
    /// can only agree with it.
    SetHostBehavior,
}

/// What an I/O command does, as far as its opcode tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A Read, or its like in another command set.
    Read,
    /// A Write or an append.
    Write,
    /// Anything else, with the direction of its data.
    Other(Direction),
}

impl Access {
    /// Tells whether the command may change what the drive holds.
    pub fn may_modify(self) -> bool {
        !matches!(self, Self::Read | Self::Other(Direction::ToHost))
    }
}

impl Passthru {
    pub(crate) fn data_len(&self) -> DataLen {
        match *self {
            Self::Io(Access::Other(Direction::None)) | Self::Vendor(Direction::None) => {
                DataLen::Exactly(0)
            }
            Self::Io(_) | Self::Vendor(_) => DataLen::AtLeast(0),
            Self::Admin(len) => len,
            Self::Identify(_) => DataLen::Exactly(crate::identify::LEN as u64),
            Self::SetHostBehavior => DataLen::Exactly(HOST_BEHAVIOR_LEN),
        }
    }
}

/// As [`Command::decode`], for a queue of a passthru subsystem.
pub fn decode(sqe: &Sqe, queue: QueueKind) -> Result<Command, Error> {
    if sqe.fctype().is_some() || queue == QueueKind::Discovery {
        return Command::decode(sqe, queue);
    }
    // Nothing would keep the halves of a fused operation together on their way to the drive.
    if sqe.flags != PSDT_SGL << 6 {
        return Err(Status::INVALID_FIELD.at(field::FLAGS));
    }
    match queue {
        QueueKind::Io => decode_io(sqe).map(Command::Passthru),
        _ if is_about_association(sqe) => Admin::decode(sqe, queue).map(Command::Admin),
        _ => decode_admin(sqe).map(Command::Passthru),
    }
}

fn decode_io(sqe: &Sqe) -> Result<Passthru, Error> {
    Ok(Passthru::Io(match sqe.opcode {
        // The drive cannot tell our hosts apart.
        reservation::REGISTER | reservation::REPORT => return Err(NOT_ALLOWED),
        reservation::ACQUIRE | reservation::RELEASE => return Err(NOT_ALLOWED),
        nvm::opcode::READ => Access::Read,
        nvm::opcode::WRITE | zoned::opcode::APPEND => Access::Write,
        _ => Access::Other(sqe.direction()),
    }))
}

fn is_about_association(sqe: &Sqe) -> bool {
    use crate::command::feature::Feature::{
        AsyncEventConfiguration, HostIdentifier, KeepAliveTimer, NumberOfQueues,
    };
    match sqe.opcode {
        admin::opcode::ASYNC_EVENT_REQUEST | admin::opcode::KEEP_ALIVE => true,
        admin::opcode::GET_FEATURES | admin::opcode::SET_FEATURES => [
            AsyncEventConfiguration,
            HostIdentifier,
            KeepAliveTimer,
            NumberOfQueues,
        ]
        .iter()
        .any(|&feature| feature as u8 == sqe.cdw10.get() as u8),
        _ => false,
    }
}

fn decode_admin(sqe: &Sqe) -> Result<Passthru, Error> {
    match sqe.opcode {
        FIRST_VENDOR_ADMIN_OPCODE.. => Ok(Passthru::Vendor(sqe.direction())),
        admin::opcode::GET_LOG_PAGE => Ok(Passthru::Admin(DataLen::Exactly(admin::log_len(sqe)))),
        admin::opcode::IDENTIFY => decode_identify(sqe),
        admin::opcode::GET_FEATURES | admin::opcode::SET_FEATURES => decode_feature(sqe),
        _ => Err(NOT_ALLOWED),
    }
}

fn decode_identify(sqe: &Sqe) -> Result<Passthru, Error> {
    let set = CommandSet::from_code((sqe.cdw11.get() >> 24) as u8);
    Ok(match sqe.cdw10.get() as u8 {
        0x00 => Passthru::Identify(Structure::Namespace),
        0x01 => Passthru::Identify(Structure::Controller),
        0x03 => Passthru::Identify(Structure::Descriptors),
        0x05 | 0x06 if set != Some(CommandSet::Zoned) => return Err(NOT_ALLOWED),
        0x08 => Passthru::Identify(Structure::IndependentNamespace),
        _ => Passthru::Admin(DataLen::Exactly(crate::identify::LEN as u64)),
    })
}

/// Lets those features through that neither concern the drive's queues nor outlast a reset.
fn decode_feature(sqe: &Sqe) -> Result<Passthru, Error> {
    let (cdw10, sets) = (sqe.cdw10.get(), sqe.opcode == admin::opcode::SET_FEATURES);
    let len = match cdw10 as u8 {
        // Arbitration, power management, temperature threshold, error recovery, the write cache,
        // write atomicity, thermal management, non-operational power states, read recovery level,
        // the window of predictable latency, and the configuration of sanitizing.
        0x01 | 0x02 | 0x04..=0x06 | 0x0a | 0x10..=0x12 | 0x14 | 0x17 => 0,
        // LBA range types.
        0x03 => 4096,
        // Autonomous power state transitions.
        0x0c => 256,
        // The timestamp.
        0x0e => 8,
        // The configuration of predictable latency.
        0x13 => 512,
        0x16 => HOST_BEHAVIOR_LEN,
        // Flexible data placement.
        0x1d if !sets => 0,
        0xc0.. => 0,
        _ => return Err(NOT_ALLOWED),
    };
    let wants_capabilities = !sets && (cdw10 >> 8) & 0b111 == 3;
    match cdw10 as u8 {
        _ if sets && bit(cdw10, 31) => Err(Status::FEATURE_NOT_SAVEABLE.at(field::CDW10)),
        0x16 if sets => Ok(Passthru::SetHostBehavior),
        _ if wants_capabilities => Ok(Passthru::Admin(DataLen::AtLeast(0))),
        _ => Ok(Passthru::Admin(DataLen::AtLeast(len))),
    }
}

/// Returns what to tell a host for the status field of a drive, without its phase tag.
pub fn outcome(status: u16, result: u64) -> crate::status::Outcome {
    /// From here on, path related codes are those that a host's driver makes up for itself.
    const HOST_PATH_ERRORS: core::ops::RangeInclusive<u16> = 0x370..=0x37f;
    let status = match Status::from_bits(status) {
        status if status.code() == 0 => return Ok(result),
        // It is the drive's queue that has gone, in a reset.
        status if status.code() == Status::ABORTED_SQ_DELETION.code() => {
            Status::INTERNAL_PATH_ERROR
        }
        status if HOST_PATH_ERRORS.contains(&status.code()) => Status::INTERNAL_PATH_ERROR,
        status => status,
    };
    Err(Error {
        status,
        location: None,
        result: result as u32,
    })
}
