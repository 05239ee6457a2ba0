// SPDX-License-Identifier: GPL-2.0

//! What hosts tell a central discovery controller of themselves by Discovery Information
//! Management, and the Host Discovery log that shows it. The layouts are those that libnvme uses.

use super::{trimmed, Entry, RECORD_LEN};
use crate::{
    capsule::{field, Sqe},
    nqn::Nqn,
    status::{Error, Status},
    text::Text,
    wire::{wire_struct, FromBytes, IntoBytes, U16, U32, U64},
};
use zerocopy::FromZeros;

/// That of Discovery Information Management.
pub const OPCODE: u8 = 0x21;
/// The identifier of the Host Discovery log.
pub const LOG: u8 = 0x71;

const EXTENDED_ENTRIES: u16 = 2;
const ENTITY_HOST: u16 = 1;
/// EKTYPE: entries are told apart by their names and addresses.
const KEYED_BY_ADDRESS: u16 = 0x5f;
const ATTRIBUTE_HOST_ID: u16 = 1;
const ATTRIBUTE_LABEL: u16 = 2;
/// The part of an extended entry that precedes its attributes.
const FIXED_LEN: usize = RECORD_LEN + size_of::<Extension>();

wire_struct! {
    struct DataHeader: 1024 {
        tdl: U32,
        unused4: [u8; 4],
        nument: U64,
        entfmt: U16,
        etype: U16,
        unused20: [u8; 2],
        ektype: U16,
        eid: [u8; 256],
        ename: [u8; 256],
        ever: [u8; 64],
        unused600: [u8; 424],
    }
}

wire_struct! {
    struct Extension: 8 {
        tel: U32,
        numexat: U16,
        unused6: [u8; 2],
    }
}

wire_struct! {
    /// The start of the log's header.
    pub struct LogHeader: 24 {
        pub genctr: U64,
        pub numrec: U64,
        pub recfmt: U16,
        /// Bit 0 says that the log has all hosts.
        pub hdlpf: u8,
        pub unused19: u8,
        /// The length of the whole log.
        pub thdlpl: U32,
    }
}

/// What the command is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Task {
    Register,
    Deregister,
    Update,
}

impl Task {
    /// Decodes the command.
    pub fn of(sqe: &Sqe) -> Result<Self, Error> {
        match sqe.cdw10.get() & 0xf {
            0 => Ok(Self::Register),
            1 => Ok(Self::Deregister),
            2 => Ok(Self::Update),
            _ => Err(Status::INVALID_FIELD.at(field::CDW10)),
        }
    }
}

/// One address of a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct HostEntry {
    pub trtype: u8,
    pub adrfam: u8,
    pub nqn: Nqn,
    /// In the command it may be empty, for the address from which the host has connected.
    pub traddr: Text<256>,
    pub id: Option<[u8; 16]>,
    /// Its symbolic name, or nothing.
    pub label: Text<256>,
}

/// The data of the command.
pub struct Information<'a> {
    /// ENAME, such as the machine's name.
    pub name: Text<256>,
    /// EVER, such as its operating system.
    pub version: Text<64>,
    count: u64,
    entries: &'a [u8],
}

impl<'a> Information<'a> {
    /// Checks all of `data`. Only hosts can register this way.
    pub fn parse(data: &'a [u8]) -> Result<Self, Error> {
        let (header, _) = DataHeader::ref_from_prefix(data).map_err(|_| Status::INVALID_FIELD)?;
        let kinds = [header.entfmt, header.etype, header.ektype].map(U16::get);
        let entries = data.get(size_of::<DataHeader>()..header.tdl.get() as usize);
        let (Some(entries), [EXTENDED_ENTRIES, ENTITY_HOST, KEYED_BY_ADDRESS]) = (entries, kinds)
        else {
            return Err(Status::INVALID_FIELD.into());
        };
        let this = Self {
            name: Text::truncated(trimmed(&header.ename)),
            version: Text::truncated(trimmed(&header.ever)),
            count: header.nument.get(),
            entries,
        };
        match this.count != 0 && this.entries().count() as u64 == this.count {
            true => Ok(this),
            false => Err(Status::INVALID_DISCOVERY_INFORMATION.into()),
        }
    }

    /// Returns the entries, of which there is at least one.
    pub fn entries(&self) -> impl Iterator<Item = HostEntry> + 'a {
        let mut rest = self.entries;
        (0..self.count).map_while(move |_| HostEntry::take(&mut rest))
    }
}

impl HostEntry {
    fn take(rest: &mut &[u8]) -> Option<Self> {
        let (entry, _) = Entry::ref_from_prefix(rest).ok()?;
        let (extension, _) = Extension::ref_from_prefix(rest.get(RECORD_LEN..)?).ok()?;
        let (whole, after) = rest.split_at_checked(extension.tel.get() as usize)?;
        let mut this = Self {
            trtype: entry.trtype,
            adrfam: entry.adrfam,
            nqn: Nqn::from_field(&entry.subnqn)?,
            traddr: Text::truncated(trimmed(&entry.traddr)),
            id: None,
            label: Text::EMPTY,
        };
        let mut attributes = whole.get(FIXED_LEN..)?;
        for _ in 0..extension.numexat.get() {
            let ([kind, len], more) = <[U16; 2]>::read_from_prefix(attributes).ok()?;
            let value;
            (value, attributes) = more.split_at_checked(len.get().into())?;
            match kind.get() {
                ATTRIBUTE_HOST_ID => this.id = Some(value.try_into().ok()?),
                ATTRIBUTE_LABEL => this.label = Text::new(trimmed(value))?,
                _ => {}
            }
        }
        *rest = after;
        Some(this)
    }

    /// Returns the length in the log of an entry that has an identifier, and a label so long.
    pub fn len_in_log(label: usize) -> usize {
        let label = label.next_multiple_of(4);
        (FIXED_LEN + 20)
            .saturating_add(label)
            .saturating_add(label.min(4))
    }

    /// Appends it as the log has it.
    pub fn emit(&self, out: &mut impl Extend<u8>) {
        let label = self.label.as_bytes().len();
        let mut entry = Entry::new_zeroed();
        (entry.trtype, entry.adrfam) = (self.trtype, self.adrfam);
        (entry.subnqn, entry.traddr) = (self.nqn.to_field(), self.traddr.padded(b' '));
        let extension = Extension {
            tel: (Self::len_in_log(label) as u32).into(),
            numexat: if label == 0 { 1 } else { 2 }.into(),
            unused6: [0; 2],
        };
        let record = entry
            .as_bytes()
            .iter()
            .copied()
            .chain(core::iter::repeat(0));
        out.extend(record.take(RECORD_LEN));
        out.extend(extension.as_bytes().iter().copied());
        let mut attribute = |kind: u16, value: &[u8]| {
            let header = [kind, value.len() as u16].map(U16::new);
            out.extend(header.as_bytes().iter().chain(value).copied());
        };
        attribute(ATTRIBUTE_HOST_ID, &self.id.unwrap_or_default());
        let padded: [u8; 256] = self.label.padded(b' ');
        if let Some(value @ [_, ..]) = padded.get(..label.next_multiple_of(4)) {
            attribute(ATTRIBUTE_LABEL, value);
        }
    }
}
