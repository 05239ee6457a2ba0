// SPDX-License-Identifier: GPL-2.0

//! Which commands of a queue have to reach a zoned namespace in their order of arrival.

use super::{Management, Zoned, Zones};
use crate::command::nvm::Nvm;

/// The zones that a command changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Footprint {
    nsid: u32,
    /// `None` stands for all.
    zone: Option<u64>,
    /// Appends need no order among themselves.
    appends: bool,
}

impl Footprint {
    /// Returns `None` for a command that changes no zone.
    pub fn of(command: &Nvm, nsid: u32, zones: &Zones) -> Option<Self> {
        let (slba, appends) = match *command {
            Nvm::Write { blocks, .. } | Nvm::WriteZeroes { blocks, .. } => {
                (Some(blocks.slba), false)
            }
            Nvm::Zoned(Zoned::Append { blocks, .. }) => (Some(blocks.slba), true),
            Nvm::Zoned(Zoned::Manage(Management { slba, all, .. })) => {
                ((!all).then_some(slba), false)
            }
            _ => return None,
        };
        Some(Self {
            nsid,
            zone: slba.map(|slba| zones.number(slba)),
            appends,
        })
    }

    /// Tells whether the later of two commands has to wait for the earlier.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        self.nsid == other.nsid
            && !(self.appends && other.appends)
            && self.zone.zip(other.zone).is_none_or(|(a, b)| a == b)
    }
}
