// SPDX-License-Identifier: GPL-2.0

//! The file in which a table outlasts a loss of power: a header, the registrants and a checksum.
//!
//! `Documentation/reservations.rst` describes the format.

use super::{
    anonymous::is_stand_in,
    table::{Hold, Slots, Table},
    HostId, Kind, Registrant, MAX_REGISTRANTS,
};
use crate::{
    nqn::Nqn,
    tcp::Crc32c,
    wire::{wire_struct, FromBytes, IntoBytes, U16, U32},
};
use zerocopy::FromZeros;

const MAGIC: [u8; 8] = *b"RNVMETPR";
const VERSION: u32 = 1;

/// No valid file is longer.
pub const MAX_LEN: usize =
    size_of::<Header>() + MAX_REGISTRANTS * size_of::<Registrant>() + size_of::<U32>();

wire_struct! {
    struct Header: 296 {
        magic: [u8; 8],
        version: U32,
        nsid: U32,
        subnqn: [u8; 256],
        generation: U32,
        registrants: U16,
        ptpl: u8,
        rtype: u8,
        holder: HostId,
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
        let mut header = Header {
            magic: MAGIC,
            version: VERSION.into(),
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
            header.generation = table.generation.wrapping_add(left_out).into();
            header.registrants = (count as u16).into();
            header.ptpl = 1;
            header.rtype = hold.map_or(0, |hold| hold.kind as u8);
            header.holder = hold.and_then(|hold| hold.holder).unwrap_or_default();
        }
        let mut crc = !0;
        for piece in core::iter::once(header.as_bytes()).chain(registrants.map(|r| r.as_bytes())) {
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
        match contents.strip_prefix(&MAGIC).and_then(<[u8]>::first_chunk) {
            Some(version) if u32::from_le_bytes(*version) == VERSION => {}
            Some(_) => return Err(Fault::UnknownVersion),
            None => return Err(Fault::Damaged),
        }
        let (header, rest) = Header::mut_from_prefix(contents).map_err(|_| Fault::Damaged)?;
        if header.nsid != self.nsid || header.subnqn != self.subnqn.to_field() {
            return Err(Fault::Foreign);
        }
        let len = header.registrants.get().into();
        let slots = <[Registrant]>::mut_from_bytes_with_elems(rest, len);
        let table = Table {
            persistent: header.ptpl == 1,
            generation: header.generation.get(),
            hold: Kind::from_code(header.rtype).map(|kind| Hold::new(kind, &header.holder)),
            slots: slots.map_err(|_| Fault::Damaged)?,
            len,
        };
        is_sound(header, &table)
            .then_some(table)
            .ok_or(Fault::Damaged)
    }
}

/// Tells whether commands could have led to `table`.
fn is_sound<S: Slots>(header: &Header, table: &Table<S>) -> bool {
    let registrants = table.registrants();
    let is_unique = |one: &Registrant| {
        let mut same = registrants.iter().filter(|r| r.host == one.host);
        same.nth(1).is_none()
    };
    (header.ptpl == 1 || (header.ptpl == 0 && registrants.is_empty()))
        && (header.rtype == 0 || table.has_holder())
        && registrants.len() <= MAX_REGISTRANTS
        && registrants.iter().all(is_unique)
        && !registrants.iter().any(|r| is_stand_in(&r.host))
}
