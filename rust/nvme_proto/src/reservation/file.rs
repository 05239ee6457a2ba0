// SPDX-License-Identifier: GPL-2.0

//! The file in which a table outlasts a loss of power: a header, the registrants and a checksum.
//!
//! `Documentation/reservations.rst` describes the format.

use super::{
    anonymous::is_stand_in,
    table::{Slots, Summary, Table},
    Registrant, MAX_REGISTRANTS,
};
use crate::{
    cluster::Lineage,
    nqn::Nqn,
    tcp::Crc32c,
    wire::{wire_struct, FromBytes, IntoBytes, U32, U64},
};
use zerocopy::FromZeros;

const MAGIC: [u8; 8] = *b"RNVMETPR";
const VERSION: u32 = 1;
/// Only the table of a cluster is written so. An earlier release can open the others.
const SHARED_VERSION: u32 = 2;

/// No valid file is longer.
pub const MAX_LEN: usize = size_of::<Header>()
    + size_of::<Shared>()
    + MAX_REGISTRANTS * size_of::<Registrant>()
    + size_of::<U32>();

wire_struct! {
    struct Header: 296 {
        magic: [u8; 8],
        version: U32,
        nsid: U32,
        subnqn: [u8; 256],
        table: Summary,
    }
}

wire_struct! {
    /// It follows the header in version 2.
    struct Shared: 16 {
        sequence: U64,
        members: U64,
    }
}

/// Why a file cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It is not as it was written, or is some other kind of file.
    Damaged,
    /// It is intact, in a format that we do not know.
    UnknownVersion,
    /// It is that of another namespace.
    Foreign,
}

/// Reads and writes the file of one namespace.
pub struct Codec<'a> {
    /// The namespace's subsystem.
    pub subnqn: &'a Nqn,
    /// The namespace.
    pub nsid: u32,
    /// The checksum.
    pub crc32c: Crc32c,
}

impl Codec<'_> {
    /// Passes the file to `write` in pieces. Nothing is kept of a table that is not persistent.
    ///
    /// No controller outlasts a loss of power, so the file has the table as it will be when the
    /// [anonymous](super::anonymous) hosts have gone.
    pub fn encode<S: Slots, E>(
        &self,
        table: &Table<S>,
        mut write: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let shared = table.lineage.is_shared().then_some(Shared {
            sequence: table.lineage.sequence.into(),
            members: table.lineage.members.0.into(),
        });
        let mut header = Header {
            magic: MAGIC,
            version: shared.map_or(VERSION, |_| SHARED_VERSION).into(),
            nsid: self.nsid.into(),
            subnqn: self.subnqn.to_field(),
            ..Header::new_zeroed()
        };
        let persists = |r: &&Registrant| table.persistent && !is_stand_in(&r.host);
        let registrants = table.registrants().iter().filter(persists);
        if table.persistent {
            let count = registrants
                .clone()
                .map(|_| 1)
                .fold(0, usize::saturating_add);
            let left_out = table.len.saturating_sub(count) as u32;
            let is_held = registrants.clone().any(|r| table.is_holder(&r.host));
            let hold = table.hold.filter(|_| is_held);
            header.table = Summary {
                generation: table.generation.wrapping_add(left_out).into(),
                registrants: (count as u16).into(),
                ptpl: 1,
                rtype: hold.map_or(0, |hold| hold.kind as u8),
                holder: hold.and_then(|hold| hold.holder).unwrap_or_default(),
            };
        }
        let mut crc = !0;
        let headers = [
            Some(header.as_bytes()),
            shared.as_ref().map(Shared::as_bytes),
        ];
        for piece in (headers.into_iter().flatten()).chain(registrants.map(|r| r.as_bytes())) {
            crc = (self.crc32c)(crc, piece);
            write(piece)?;
        }
        write(&(!crc).to_le_bytes())
    }

    /// Returns the table in `file`, whose registrants stay where they are.
    pub fn decode<'f>(&self, file: &'f mut [u8]) -> Result<Table<&'f mut [Registrant]>, Fault> {
        let (contents, crc) = file.split_last_chunk_mut().ok_or(Fault::Damaged)?;
        if !(self.crc32c)(!0, contents) != u32::from_le_bytes(*crc) {
            return Err(Fault::Damaged);
        }
        let version = contents.strip_prefix(&MAGIC).and_then(<[u8]>::first_chunk);
        let is_shared = match u32::from_le_bytes(*version.ok_or(Fault::Damaged)?) {
            VERSION => false,
            SHARED_VERSION => true,
            _ => return Err(Fault::UnknownVersion),
        };
        let (header, mut rest) = Header::mut_from_prefix(contents).map_err(|_| Fault::Damaged)?;
        if header.nsid != self.nsid || header.subnqn != self.subnqn.to_field() {
            return Err(Fault::Foreign);
        }
        let mut lineage = Lineage::default();
        if is_shared {
            let shared;
            (shared, rest) = Shared::mut_from_prefix(rest).map_err(|_| Fault::Damaged)?;
            (lineage.sequence, lineage.members.0) = (shared.sequence.get(), shared.members.get());
        }
        let len = header.table.registrants.get().into();
        let slots = <[Registrant]>::mut_from_bytes_with_elems(rest, len).ok();
        let table = slots.and_then(|slots| Table::assemble(&header.table, lineage, slots));
        table
            .filter(|table| (table.persistent || len == 0) && lineage.is_shared() == is_shared)
            .ok_or(Fault::Damaged)
    }
}
