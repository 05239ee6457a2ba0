// SPDX-License-Identifier: GPL-2.0

//! Which command a queue takes in which state. What is not allowed here is refused.

use crate::{
    capsule::{field, Sqe},
    command::{fabrics::fctype, Command, QueueKind},
    status::{Error, Status},
};

/// The state of a queue, as far as it decides which commands are valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueState {
    /// No Connect has succeeded.
    Unconnected,
    /// It has to authenticate, and has not, or has failed to do so again.
    Unauthenticated,
    /// Its controller is not enabled, or is shut down.
    Disabled(QueueKind),
    /// Its controller is ready.
    Ready(QueueKind),
}

impl QueueState {
    /// Checks that the command is allowed now (NVMe-oF §1.5.7, §3, §4.3 and §6.2).
    #[inline]
    pub fn check(self, sqe: &Sqe) -> Result<(), Error> {
        use fctype::{AUTHENTICATION_RECEIVE, AUTHENTICATION_SEND};
        use QueueKind::{Admin, Discovery, Io};

        let out_of_sequence = Err(Status::COMMAND_SEQUENCE_ERROR.at(field::OPCODE));
        match (self, sqe.fctype()) {
            (Self::Ready(_), None) => Ok(()),
            (Self::Unconnected, Some(fctype::CONNECT)) => Ok(()),
            (Self::Unconnected | Self::Disabled(Io), _)
            | (Self::Disabled(_), None)
            | (_, Some(fctype::CONNECT)) => out_of_sequence,
            (_, Some(AUTHENTICATION_SEND | AUTHENTICATION_RECEIVE)) => Ok(()),
            (Self::Unauthenticated, _) => Err(Status::AUTHENTICATION_REQUIRED.into()),
            (Self::Ready(kind) | Self::Disabled(kind), Some(fctype)) => match (kind, fctype) {
                (Admin | Discovery, fctype::PROPERTY_GET | fctype::PROPERTY_SET) => Ok(()),
                (Io, fctype::DISCONNECT) => Ok(()),
                (Admin, fctype::DISCONNECT) => Err(Status::INVALID_QUEUE_TYPE.at(field::FCTYPE)),
                _ => Err(Status::INVALID_FIELD.at(field::FCTYPE)),
            },
        }
    }

    /// Checks that the command is allowed now, and decodes it.
    #[inline(always)]
    pub fn admit(self, sqe: &Sqe) -> Result<Command, Error> {
        self.admit_with(sqe, Command::decode)
    }

    /// As [`Self::admit`], for a queue whose commands `decode` knows.
    #[inline(always)]
    pub fn admit_with(
        self,
        sqe: &Sqe,
        decode: impl FnOnce(&Sqe, QueueKind) -> Result<Command, Error>,
    ) -> Result<Command, Error> {
        self.check(sqe)?;
        let kind = match self {
            Self::Ready(kind) | Self::Disabled(kind) => kind,
            // Only Fabrics commands get here, which mean the same on every queue.
            Self::Unconnected | Self::Unauthenticated => QueueKind::Admin,
        };
        decode(sqe, kind)
    }
}
