// SPDX-License-Identifier: GPL-2.0

//! The Connect command and its data (NVMe-oF §3.3).

use crate::{
    capsule::Sqe,
    nqn::Nqn,
    status::{Error, Status},
    wire::{bit, wire_struct, FromBytes, U16},
};

/// The length of the command's data.
pub const DATA_LEN: usize = 1024;

/// Asks for any controller of a subsystem with the dynamic model.
pub const ANY_DYNAMIC_CONTROLLER: u16 = 0xffff;
/// Asks for any controller of a subsystem with the static model.
pub const ANY_STATIC_CONTROLLER: u16 = 0xfffe;
/// The highest identifier that a controller may have.
pub const MAX_CONTROLLER_ID: u16 = 0xffef;

/// A parameter that Connect Invalid Parameters can blame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Parameter {
    Qid,
    Sqsize,
    Hostid,
    Cntlid,
    Subnqn,
    Hostnqn,
}

impl From<Parameter> for Error {
    fn from(parameter: Parameter) -> Self {
        const IN_DATA: u32 = 1 << 16;
        let result = match parameter {
            Parameter::Qid => 42,
            Parameter::Sqsize => 44,
            Parameter::Hostid => IN_DATA,
            Parameter::Cntlid => IN_DATA | 16,
            Parameter::Subnqn => IN_DATA | 256,
            Parameter::Hostnqn => IN_DATA | 512,
        };
        Self {
            result,
            ..Status::CONNECT_INVALID_PARAMETERS.into()
        }
    }
}

/// The fields of the command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connect {
    /// 0 for the admin queue.
    pub qid: u16,
    /// One less than the queue's entries, which is how many commands it holds; not 0.
    pub sqsize: u16,
    /// Whether the host asks to go without submission queue flow control.
    pub disable_flow_control: bool,
    /// Whether the host can delete single I/O queues.
    pub queue_deletion: bool,
    /// The keep alive timeout in milliseconds; for the admin queue only.
    pub kato: u32,
}

impl Connect {
    pub(crate) fn decode(sqe: &Sqe) -> Result<Self, Error> {
        let (qid, cdw11) = ((sqe.cdw10.get() >> 16) as u16, sqe.cdw11.get());
        match (qid, cdw11 as u16) {
            (u16::MAX, _) => Err(Parameter::Qid.into()),
            (_, 0) => Err(Parameter::Sqsize.into()),
            (_, sqsize) => Ok(Self {
                qid,
                sqsize,
                disable_flow_control: bit(cdw11, 18),
                queue_deletion: bit(cdw11, 19),
                kato: sqe.cdw12.get(),
            }),
        }
    }
}

wire_struct! {
    struct RawData: 768 {
        hostid: [u8; 16],
        cntlid: U16,
        reserved: [u8; 238],
        subnqn: [u8; 256],
        hostnqn: [u8; 256],
    }
}

/// Who a host says that it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostIdentity {
    /// Its name, which may be empty.
    pub nqn: Nqn,
    /// Which part of that host; all zeroes if it does not know.
    pub id: [u8; 16],
}

/// The fields of the command's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectData {
    /// Who connects.
    pub host: HostIdentity,
    /// To which subsystem.
    pub subnqn: Nqn,
    /// To which of its controllers.
    pub cntlid: u16,
}

impl ConnectData {
    /// Decodes the data.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let (raw, _) =
            RawData::ref_from_prefix(bytes).map_err(|_| Status::DATA_SGL_LENGTH_INVALID)?;
        Ok(Self {
            subnqn: Nqn::from_field(&raw.subnqn).ok_or(Parameter::Subnqn)?,
            host: HostIdentity {
                nqn: Nqn::from_host_field(&raw.hostnqn).ok_or(Parameter::Hostnqn)?,
                id: raw.hostid,
            },
            cntlid: raw.cntlid.get(),
        })
    }

    /// Returns the data as a host sends it.
    #[cfg(not(in_kernel))]
    pub fn encode(&self) -> [u8; DATA_LEN] {
        let raw = RawData {
            hostid: self.host.id,
            cntlid: self.cntlid.into(),
            reserved: [0; 238],
            subnqn: self.subnqn.to_field(),
            hostnqn: self.host.nqn.to_field(),
        };
        let mut data = [0; DATA_LEN];
        // It fits.
        let _ = zerocopy::IntoBytes::write_to_prefix(&raw, &mut data);
        data
    }

    /// Checks the rules that real hosts break to nobody's harm. The error says what the host did.
    pub fn check_strictly(&self) -> Result<(), (Parameter, &'static str)> {
        if self.host.id == [0; 16] {
            Err((Parameter::Hostid, "has a host identifier of zero"))
        } else if !self.subnqn.is_well_formed() {
            Err((Parameter::Subnqn, "asks for a name that is not an NQN"))
        } else if !self.host.nqn.is_well_formed() {
            Err((Parameter::Hostnqn, "has a name that is not an NQN"))
        } else {
            Ok(())
        }
    }
}

/// Says what is wrong with a Connect that could not be decoded, or whose data could not be had.
pub fn describe_malformed(error: &Error) -> &'static str {
    let blames = |parameter: Parameter| *error == parameter.into();
    match error.status {
        Status::INCOMPATIBLE_FORMAT => "Connect has an unknown record format",
        Status::COMMAND_SEQUENCE_ERROR => "the connection has a queue already",
        _ if blames(Parameter::Qid) => "Connect has a reserved queue ID",
        _ if blames(Parameter::Sqsize) => "Connect asks for a queue of one entry",
        _ if blames(Parameter::Subnqn) => "the subsystem NQN is empty or not terminated",
        _ if blames(Parameter::Hostnqn) => "the host NQN is not terminated",
        _ => "Connect or its data is malformed",
    }
}
