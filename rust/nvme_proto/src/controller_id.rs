// SPDX-License-Identifier: GPL-2.0

//! How the controllers of a subsystem get their identifiers (NVMe-oF §3.3, §4.2).

use crate::{
    connect::{
        HostIdentity, Parameter, ANY_DYNAMIC_CONTROLLER, ANY_STATIC_CONTROLLER, MAX_CONTROLLER_ID,
    },
    status::{Error, Status},
};
use core::ops::{Range, RangeInclusive};

/// The identifiers of one subsystem.
///
/// The caller keeps the controllers. It tells which identifiers they have by `in_use`, and calls
/// [`Self::release`] whenever one goes.
#[derive(Clone, Debug)]
pub struct ControllerIds {
    /// The lowest that a new controller may get.
    pub min: u16,
    /// The highest. Those above [`MAX_CONTROLLER_ID`] are never given out.
    pub max: u16,
    /// Every identifier in this range is in use, so that a search can skip it.
    taken: Range<u16>,
}

impl Default for ControllerIds {
    fn default() -> Self {
        Self {
            min: 1,
            max: MAX_CONTROLLER_ID,
            taken: 0..0,
        }
    }
}

impl ControllerIds {
    /// Chooses for a Connect that asked for `requested`, under the dynamic model.
    pub fn choose_dynamic(
        &mut self,
        requested: u16,
        in_use: impl Fn(u16) -> bool,
    ) -> Result<u16, Error> {
        if requested != ANY_DYNAMIC_CONTROLLER {
            return Err(Parameter::Cntlid.into());
        }
        let chosen = self.candidates(in_use).next();
        chosen.ok_or(Status::CONTROLLER_BUSY.into())
    }

    /// Chooses for a Connect of `host` that asked for `requested`, under the static model.
    ///
    /// `allocations` are the identifiers that have been given to a host, in ascending order, and
    /// `owner` looks up one of them.
    pub fn choose_static<'a>(
        &mut self,
        requested: u16,
        host: &HostIdentity,
        in_use: impl Fn(u16) -> bool,
        allocations: impl Iterator<Item = (u16, &'a HostIdentity)>,
        owner: impl Fn(u16) -> Option<&'a HostIdentity>,
    ) -> Result<u16, Error> {
        let allowed = self.allowed();
        let chosen = if requested == ANY_STATIC_CONTROLLER {
            let own = allocations.filter(|&(_, owner)| owner == host);
            let is_new = |&id: &u16| owner(id).is_none() && !in_use(id);
            own.map(|(id, _)| id)
                .find(|&id| allowed.contains(&id) && !in_use(id))
                .or_else(|| self.candidates(&in_use).find(is_new))
        } else if !allowed.contains(&requested) {
            return Err(Parameter::Cntlid.into());
        } else if owner(requested).is_some_and(|owner| owner != host) {
            return Err(Status::CONNECT_INVALID_HOST.into());
        } else {
            (!in_use(requested)).then_some(requested)
        };
        chosen.ok_or(Status::CONTROLLER_BUSY.into())
    }

    /// Notes that `id` is not in use any more.
    pub fn release(&mut self, id: u16) {
        if self.taken.contains(&id) {
            self.taken.end = id;
        }
    }

    /// Tells whether a host may ask for `id`.
    pub fn allows(&self, id: u16) -> bool {
        self.allowed().contains(&id)
    }

    fn allowed(&self) -> RangeInclusive<u16> {
        self.min..=self.max.min(MAX_CONTROLLER_ID)
    }

    /// Returns the allowed identifiers from the lowest that is not in use.
    fn candidates(&mut self, in_use: impl Fn(u16) -> bool) -> RangeInclusive<u16> {
        if self.taken.start != self.min {
            self.taken = self.min..self.min;
        }
        let idle = (self.taken.end..u16::MAX).find(|&id| !in_use(id));
        self.taken.end = idle.unwrap_or(u16::MAX);
        self.taken.end..=*self.allowed().end()
    }
}
