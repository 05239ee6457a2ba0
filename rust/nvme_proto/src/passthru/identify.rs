// SPDX-License-Identifier: GPL-2.0

//! Rewrites a drive's Identify data, where it would not be true of a Fabrics controller.

use crate::identify::{
    build::{self, ControllerFacts},
    controller::{CMIC_MULTI_CONTROLLER, CQES_16_BYTES, ONCS_RESERVATIONS, SQES_64_BYTES},
    namespace::{DESCRIPTOR_COMMAND_SET, FLBAS_EXTENDED, NMIC_SHARED},
    Controller, IndependentNamespace, Namespace,
};
use zerocopy::FromBytes;

/// The bytes of Identify Namespace that hold its 64 LBA formats.
const LBA_FORMATS: core::ops::Range<usize> = 128..384;

/// The structures that are rewritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Structure {
    Controller,
    Namespace,
    IndependentNamespace,
    Descriptors,
}

/// CNS 01h. `facts` give what belongs to the association and its transport.
pub fn controller(facts: &ControllerFacts<'_>, data: &mut [u8]) {
    let Ok((id, _)) = Controller::mut_from_prefix(data) else {
        return;
    };
    build::association(facts, id);
    build::io_queues(facts, id);
    id.cmic |= CMIC_MULTI_CONTROLLER;
    (id.hmpre, id.hmmin) = (0.into(), 0.into());
    (id.sqes, id.cqes) = (SQES_64_BYTES, CQES_16_BYTES);
    id.oncs &= !ONCS_RESERVATIONS;
    id.fuses = 0.into();
}

/// CNS 00h. Formats with metadata are left out, since their blocks could not be transferred.
pub fn namespace(clear_ids: bool, data: &mut [u8]) {
    let formats = data.get_mut(LBA_FORMATS).unwrap_or_default();
    for format in <[[u8; 4]]>::mut_from_bytes(formats).unwrap_or_default() {
        if !matches!(format, [0, 0, ..]) {
            *format = [0; 4];
        }
    }
    let Ok((id, _)) = Namespace::mut_from_prefix(data) else {
        return;
    };
    id.flbas &= !FLBAS_EXTENDED;
    (id.mc, id.rescap) = (0, 0);
    // Each association has a controller of its own. An inactive namespace stays all zeroes.
    if id.ncap != 0 {
        id.nmic |= NMIC_SHARED;
    }
    if clear_ids {
        (id.nguid, id.eui64) = ([0; 16], [0; 8]);
    }
}

/// CNS 08h.
pub fn independent_namespace(data: &mut [u8]) {
    let is_active = data.iter().any(|&byte| byte != 0);
    if let (Ok((id, _)), true) = (IndependentNamespace::mut_from_prefix(data), is_active) {
        id.nmic |= NMIC_SHARED;
        id.rescap = 0;
    }
}

/// CNS 03h, if the identifiers are to be cleared. Only the command set is kept.
pub fn clear_descriptors(data: &mut [u8]) {
    let command_set = find_command_set(data);
    data.fill(0);
    if let (Some(csi), Some(first)) = (command_set, data.first_chunk_mut()) {
        *first = [DESCRIPTOR_COMMAND_SET, 1, 0, 0, csi];
    }
}

fn find_command_set(mut list: &[u8]) -> Option<u8> {
    loop {
        let (&[kind, len, _, _], rest) = list.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(len.into())?;
        match (kind, value) {
            (_, []) => return None,
            (DESCRIPTOR_COMMAND_SET, [csi, ..]) => return Some(*csi),
            _ => list = rest,
        }
    }
}
