// SPDX-License-Identifier: GPL-2.0

//! The admin command set.

use super::{
    feature::{GetFeature, SetFeature},
    CommandSet, DataLen, QueueKind, ALL_NAMESPACES,
};
use crate::{
    capsule::{field, qword, Sqe},
    identify,
    log::Page,
    status::{Error, Status},
    wire::bit,
};

/// Admin opcodes.
#[allow(missing_docs)]
pub mod opcode {
    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const IDENTIFY: u8 = 0x06;
    pub const ABORT: u8 = 0x08;
    pub const SET_FEATURES: u8 = 0x09;
    pub const GET_FEATURES: u8 = 0x0a;
    pub const ASYNC_EVENT_REQUEST: u8 = 0x0c;
    pub const KEEP_ALIVE: u8 = 0x18;
}

/// An admin command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Admin {
    GetLogPage(GetLogPage),
    Identify(Identify),
    Abort { sqid: u16, cid: u16 },
    SetFeatures(SetFeature),
    GetFeatures(GetFeature),
    AsyncEventRequest,
    KeepAlive,
}

impl Admin {
    pub(crate) fn decode(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        match sqe.opcode {
            opcode::GET_LOG_PAGE => GetLogPage::decode(sqe, queue).map(Self::GetLogPage),
            opcode::IDENTIFY => Identify::decode(sqe, queue).map(Self::Identify),
            opcode::ABORT if queue == QueueKind::Admin => Ok(Self::Abort {
                sqid: sqe.cdw10.get() as u16,
                cid: (sqe.cdw10.get() >> 16) as u16,
            }),
            opcode::SET_FEATURES => SetFeature::decode(sqe, queue).map(Self::SetFeatures),
            opcode::GET_FEATURES => GetFeature::decode(sqe, queue).map(Self::GetFeatures),
            opcode::ASYNC_EVENT_REQUEST => Ok(Self::AsyncEventRequest),
            opcode::KEEP_ALIVE => Ok(Self::KeepAlive),
            _ => Err(Status::INVALID_OPCODE.at(field::OPCODE)),
        }
    }

    pub(super) fn data_len(&self) -> DataLen {
        match self {
            Self::GetLogPage(command) => DataLen::Exactly(command.len),
            Self::Identify(_) => DataLen::Exactly(identify::LEN as u64),
            Self::GetFeatures(command) => DataLen::Exactly(command.data_len()),
            Self::SetFeatures(command) => command.data_len(),
            Self::Abort { .. } | Self::AsyncEventRequest | Self::KeepAlive => DataLen::Exactly(0),
        }
    }
}

/// Get Log Page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GetLogPage {
    /// Which log.
    pub page: Page,
    /// Where to start, in bytes; a multiple of four.
    pub offset: u64,
    /// How many bytes.
    pub len: u64,
    /// Whether the log's asynchronous event stays masked (RAE).
    pub retain_event: bool,
    /// The log specific field (LSP).
    pub parameter: u8,
    /// The log specific identifier (LSI).
    pub identifier: u16,
    /// The namespace, for logs that have one.
    pub nsid: u32,
    /// The command set, for logs that have one.
    pub command_set: CommandSet,
}

/// Returns how many bytes a Get Log Page asks for.
pub(crate) fn log_len(sqe: &Sqe) -> u64 {
    u64::from((sqe.cdw11.get() << 16) | (sqe.cdw10.get() >> 16)).saturating_add(1) << 2
}

impl GetLogPage {
    fn decode(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        let (cdw10, cdw11, cdw14) = (sqe.cdw10.get(), sqe.cdw11.get(), sqe.cdw14.get());
        let page = Page::supported(queue).find(|&page| page as u8 == cdw10 as u8);
        let page = page.ok_or(Status::INVALID_FIELD.at(field::CDW10))?;
        let offset = qword(sqe.cdw12, sqe.cdw13);
        if offset & 3 != 0 {
            return Err(Status::INVALID_FIELD.at(field::CDW12));
        }
        let offset_is_index = bit(cdw14, 23);
        let command_set = CommandSet::from_code((cdw14 >> 24) as u8);
        if offset_is_index || (page == Page::CommandEffects && command_set.is_none()) {
            return Err(Status::INVALID_FIELD.at(field::CDW14));
        }
        Ok(Self {
            page,
            offset,
            len: log_len(sqe),
            retain_event: bit(cdw10, 15),
            parameter: (cdw10 >> 8) as u8 & 0x7f,
            identifier: (cdw11 >> 16) as u16,
            nsid: sqe.nsid.get(),
            command_set: command_set.unwrap_or(CommandSet::Nvm),
        })
    }
}

/// Identify, by the structure that it asks for (CNS).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identify {
    /// 00h.
    Namespace(u32),
    /// 01h.
    Controller,
    /// 02h: the active namespaces above this one. 07h: those of one command set.
    ActiveNamespaces(u32, Option<CommandSet>),
    /// 03h.
    NamespaceDescriptors(u32),
    /// 05h.
    NvmNamespace(u32),
    /// 06h.
    NvmController,
    /// 05h, for the zoned command set.
    ZonedNamespace(u32),
    /// 06h, for the zoned command set.
    ZonedController,
    /// 08h.
    IndependentNamespace(u32),
    /// 19h: the endurance groups from this one on.
    EnduranceGroups(u16),
    /// 1Ch.
    CommandSets,
}

impl Identify {
    fn decode(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        let nsid = sqe.nsid.get();
        let bad_nsid = Status::INVALID_NAMESPACE.at(field::NSID);
        let one = (nsid != 0 && nsid != ALL_NAMESPACES).then_some(nsid);
        let one = one.ok_or(bad_nsid);
        let start = (nsid < ALL_NAMESPACES - 1).then_some(nsid).ok_or(bad_nsid);
        let set = CommandSet::from_code((sqe.cdw11.get() >> 24) as u8);
        let is_zoned = set == Some(CommandSet::Zoned);
        match sqe.cdw10.get() as u8 {
            0x01 => Ok(Self::Controller),
            _ if queue == QueueKind::Discovery => Err(Status::INVALID_FIELD.at(field::CDW10)),
            0x05..=0x07 if set.is_none() => Err(Status::INVALID_FIELD.at(field::CDW11)),
            0x00 => one.map(Self::Namespace),
            0x02 => start.map(|above| Self::ActiveNamespaces(above, None)),
            0x03 => one.map(Self::NamespaceDescriptors),
            0x05 if is_zoned => one.map(Self::ZonedNamespace),
            0x05 => one.map(Self::NvmNamespace),
            0x06 if is_zoned => Ok(Self::ZonedController),
            0x06 => Ok(Self::NvmController),
            0x07 => start.map(|above| Self::ActiveNamespaces(above, set)),
            0x08 => one.map(Self::IndependentNamespace),
            0x19 => Ok(Self::EnduranceGroups(sqe.cdw11.get() as u16)),
            0x1c => Ok(Self::CommandSets),
            _ => Err(Status::INVALID_FIELD.at(field::CDW10)),
        }
    }
}
