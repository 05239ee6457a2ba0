// SPDX-License-Identifier: GPL-2.0

//! `ports/ID/ana_groups/` and `ana_groups/ID/`.

use super::{
    make,
    port::Parent,
    value::{show_name, Names, Value},
};
use crate::{
    model::port::DEFAULT_ANA_GROUP,
    refusal::{refuse, Verdict},
};
use kernel::{fmt, prelude::*};
use kernel_ext::configfs::{Attribute, Directory, Group};
use nvme_proto::{limits::MAX_ANA_GROUP, log::AnaState};

const STATES: &Names<AnaState> = &[
    ("optimized", AnaState::Optimized),
    ("non-optimized", AnaState::NonOptimized),
    ("inaccessible", AnaState::Inaccessible),
    ("persistent-loss", AnaState::PersistentLoss),
    ("change", AnaState::Change),
];

/// Returns `ana_groups/` with the group that every port has.
pub(super) fn directory(parent: Parent) -> Result<Group> {
    let default = AnaGroup {
        parent: parent.clone(),
        id: DEFAULT_ANA_GROUP,
    };
    Ok(Group::new(c"ana_groups", AnaGroups(parent))?.with(Group::new(c"1", default)?))
}

struct AnaGroups(Parent);

#[vtable]
impl Directory for AnaGroups {
    fn make_child(&self, name: &CStr) -> Result<Group> {
        make(&self.0, name, |value| {
            let id = value.unsigned()?;
            if id <= DEFAULT_ANA_GROUP || id > MAX_ANA_GROUP {
                return refuse(EINVAL, "not an ANA group between 2 and 128");
            }
            self.0.port.add_ana_group(&self.0.target, id)?;
            let parent = self.0.clone();
            Ok(Group::new(name, AnaGroup { parent, id })?)
        })
    }
}

struct AnaGroup {
    parent: Parent,
    id: u32,
}

impl AnaGroup {
    fn store_state(&self, value: Value<'_>) -> Verdict {
        let Parent { target, port } = &self.parent;
        port.set_ana_state(target, self.id, value.one_of(STATES)?);
        Ok(())
    }
}

#[vtable]
impl Directory for AnaGroup {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[attribute!(
        c"ana_state",
        |group, page| show_name(
            page,
            STATES,
            Some(group.parent.port.configured_ana_state(group.id))
        ),
        Self::store_state,
    )];
}

impl Drop for AnaGroup {
    fn drop(&mut self) {
        if self.id != DEFAULT_ANA_GROUP {
            self.parent
                .port
                .remove_ana_group(&self.parent.target, self.id);
        }
    }
}

impl fmt::Display for AnaGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_fmt(fmt!("ANA group {} of {}", self.id, self.parent))
    }
}
