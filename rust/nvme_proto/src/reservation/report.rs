// SPDX-License-Identifier: GPL-2.0

//! The extended Reservation Status structure: a header, and an entry for each registrant.

use super::{
    anonymous,
    table::{Slots, Table},
    HostId,
};
use crate::{
    connect::ANY_DYNAMIC_CONTROLLER,
    wire::{wire_struct, U16, U32, U64},
};

wire_struct! {
    /// The start of the report.
    pub struct Header: 64 {
        pub generation: U32,
        pub rtype: u8,
        pub registrants: U16,
        unused7: [u8; 2],
        pub ptpls: u8,
        unused10: [u8; 54],
    }
}

wire_struct! {
    /// A registrant.
    pub struct Entry: 64 {
        pub cntlid: U16,
        /// 1 for a holder of the reservation.
        pub rcsts: u8,
        unused3: [u8; 5],
        pub rkey: U64,
        pub hostid: HostId,
        unused32: [u8; 32],
    }
}

/// Returns the header of the report on `table`.
pub fn header<S: Slots>(table: &Table<S>) -> Header {
    Header {
        generation: table.generation().into(),
        rtype: table.kind().map_or(0, |kind| kind as u8),
        registrants: (table.registrants().len() as u16).into(),
        unused7: [0; 2],
        ptpls: table.persistent.into(),
        unused10: [0; 54],
    }
}

/// Returns what follows the header. A registration outlives controllers, so an entry names none.
pub fn entries<S: Slots>(table: &Table<S>) -> impl Iterator<Item = Entry> + '_ {
    table.registrants().iter().map(|registrant| Entry {
        cntlid: ANY_DYNAMIC_CONTROLLER.into(),
        rcsts: table.is_holder(&registrant.host).into(),
        unused3: [0; 5],
        rkey: registrant.key,
        hostid: anonymous::shown(&registrant.host),
        unused32: [0; 32],
    })
}
