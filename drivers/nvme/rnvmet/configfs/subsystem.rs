// SPDX-License-Identifier: GPL-2.0

//! `subsystems/`, `subsystems/NQN/` and its `allowed_hosts/`.

use super::{
    host::HostDirectory,
    make,
    namespace::Namespaces,
    passthru::PassthruDirectory,
    store, tenants,
    value::{self, check_protection, set, Value},
};
use crate::{
    model::{
        cluster,
        passthru::Passthru,
        subsystem::{Identity, Subsystem, MAX_QID},
        Target,
    },
    refusal::{refuse, Refusal, Verdict},
};
use kernel::{fmt, prelude::*, sync::Arc};
use kernel_ext::configfs::{Attribute, Directory, Group, LinkTarget, Text};

pub(super) struct Subsystems(pub(super) Arc<Target>);

#[vtable]
impl Directory for Subsystems {
    fn make_child(&self, name: &CStr) -> Result<Group> {
        make("subsystems", name, |value| {
            let nqn = value::nqn(value.bytes())?;
            let parent = Parent {
                subsystem: self.0.add_subsystem(nqn)?,
                target: self.0.clone(),
            };
            let directory = Group::new(name, SubsystemDirectory(parent.clone()))?;
            let passthru = PassthruDirectory(Passthru::new(&parent.target, &parent.subsystem)?);
            Ok(directory
                .with(Group::new(c"namespaces", Namespaces(parent.clone()))?)
                .with(Group::new(c"allowed_hosts", AllowedHosts(parent))?)
                .with(Group::new(c"passthru", passthru)?))
        })
    }
}

/// The subsystem that a directory belongs to.
#[derive(Clone)]
pub(super) struct Parent {
    pub(super) target: Arc<Target>,
    pub(super) subsystem: Arc<Subsystem>,
}

impl fmt::Display for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "subsystem {}", self.subsystem.nqn)
    }
}

pub(super) struct SubsystemDirectory(pub(super) Parent);

impl SubsystemDirectory {
    fn subsystem(&self) -> &Subsystem {
        &self.0.subsystem
    }

    fn identity(&self) -> Identity {
        self.subsystem().lock().identity
    }

    /// Changes what a host recognises the subsystem by.
    fn rename(&self, change: impl FnOnce(&mut Identity) -> Verdict) -> Verdict {
        let mut state = self.subsystem().lock();
        let (old, mut new) = (state.identity, state.identity);
        if old.published {
            return refuse(EINVAL, "a host has seen the present value");
        }
        change(&mut new)?;
        if (new.serial, new.model.as_bytes()) != (old.serial, old.model.as_bytes()) {
            cluster::renegotiate(&state)?;
        }
        set(&mut state.identity, new)
    }

    fn show_version(&self, page: &mut Text<'_>) -> Result {
        let version = self.subsystem().lock().version();
        let (major, minor) = (version >> 16, (version >> 8) & 0xff);
        match version & 0xff {
            0 => page.line(fmt!("{major}.{minor}")),
            tertiary => page.line(fmt!("{major}.{minor}.{tertiary}")),
        }
    }

    fn store_version(&self, value: Value<'_>) -> Verdict {
        if self.subsystem().lock().drive().is_some() {
            return refuse(
                EINVAL,
                "passthru is enabled, and the version is the drive's",
            );
        }
        self.rename(|identity| set(&mut identity.version, value.version()?))
    }

    /// Controllers keep what they had when their hosts connected.
    fn store_pi_enable(&self, value: Value<'_>) -> Verdict {
        let (on, mut state) = (check_protection(value)?, self.subsystem().lock());
        if on && state.drive().is_some() {
            return refuse(EINVAL, "passthru is enabled, and carries no metadata");
        }
        set(&mut state.offers_protection, on)
    }

    fn store_ieee_oui(&self, value: Value<'_>) -> Verdict {
        self.rename(|identity| match value.unsigned()? {
            oui @ ..=0xff_ffff => set(&mut identity.ieee_oui, oui),
            _ => refuse(EINVAL, "more than 24 bits"),
        })
    }

    fn store_cntlid_min(&self, value: Value<'_>) -> Verdict {
        let id = value.leading_decimal()?;
        self.0
            .target
            .change_controller_ids(self.subsystem(), |ids| match (1..=ids.max).contains(&id) {
                true => set(&mut ids.min, id),
                false => refuse(EINVAL, "not between 1 and attr_cntlid_max"),
            })
    }

    fn store_cntlid_max(&self, value: Value<'_>) -> Verdict {
        let id = value.leading_decimal()?;
        self.0
            .target
            .change_controller_ids(self.subsystem(), |ids| match id >= ids.min {
                true => set(&mut ids.max, id),
                false => refuse(EINVAL, "less than attr_cntlid_min"),
            })
    }

    fn store_host_limits(&self, value: Value<'_>) -> Verdict {
        let limiters = tenants::parse_limits(value)?;
        self.subsystem().lock().set_host_limiters(limiters);
        self.0.target.apply_limits(self.subsystem());
        Ok(())
    }

    fn evict(&self, value: Value<'_>) -> Verdict {
        Ok(self.subsystem().evict(&value::nqn(value.line())?)?)
    }

    /// Ends the associations, so that hosts reconnect and learn the new number.
    fn store_qid_max(&self, value: Value<'_>) -> Verdict {
        let max_qid = value.leading_decimal()?;
        if !(1..=MAX_QID).contains(&max_qid) {
            return refuse(EINVAL, "not between 1 and 128");
        }
        let mut state = self.subsystem().lock();
        state.controllers.max_qid = max_qid;
        state.controllers().for_each(|controller| controller.end());
        Ok(())
    }
}

#[vtable]
impl Directory for SubsystemDirectory {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        attribute!(
            c"attr_allow_any_host",
            |dir, page| page.line(u8::from(dir.subsystem().lock().access.allows_any())),
            |dir, value| dir
                .0
                .target
                .allow_any_host(dir.subsystem(), value.boolean()?),
        ),
        attribute!(c"attr_version", Self::show_version, Self::store_version),
        attribute!(
            c"attr_serial",
            |dir, page| page.bytes_line(&dir.identity().serial),
            |dir, value| dir.rename(|id| set(&mut id.serial, value.ascii::<20>()?.padded(b' '))),
        ),
        attribute!(
            c"attr_model",
            |dir, page| page.bytes_line(dir.identity().model.as_bytes()),
            |dir, value| dir.rename(|identity| set(&mut identity.model, value.ascii()?)),
        ),
        attribute!(
            c"attr_firmware",
            |dir, page| page.bytes_line(dir.identity().firmware.as_bytes()),
            |dir, value| dir.rename(|identity| set(&mut identity.firmware, value.ascii()?)),
        ),
        attribute!(
            c"attr_ieee_oui",
            |dir, page| page.line(fmt!("{:#08x}", dir.identity().ieee_oui)),
            Self::store_ieee_oui,
        ),
        attribute!(
            c"attr_vendor_id",
            |dir, page| page.line(fmt!("{:#x}", dir.identity().vendor_id)),
            |dir, value| set(
                &mut dir.subsystem().lock().identity.vendor_id,
                value.small()?
            ),
        ),
        attribute!(
            c"attr_subsys_vendor_id",
            |dir, page| page.line(fmt!("{:#x}", dir.identity().subsystem_vendor_id)),
            |dir, value| set(
                &mut dir.subsystem().lock().identity.subsystem_vendor_id,
                value.small()?
            ),
        ),
        attribute!(
            c"attr_cntlid_min",
            |dir, page| page.line(dir.subsystem().lock().controllers.ids.min),
            Self::store_cntlid_min,
        ),
        attribute!(
            c"attr_cntlid_max",
            |dir, page| page.line(dir.subsystem().lock().controllers.ids.max),
            Self::store_cntlid_max,
        ),
        attribute!(
            c"attr_qid_max",
            |dir, page| page.line(dir.subsystem().lock().controllers.max_qid),
            Self::store_qid_max,
        ),
        attribute!(
            c"attr_static_controllers",
            |dir, page| page.line(u8::from(dir.subsystem().lock().controllers.is_static())),
            |dir, value| dir
                .0
                .target
                .use_static_controllers(dir.subsystem(), value.boolean()?),
        ),
        attribute!(
            c"attr_subsystem_reset",
            |dir, page| page.line(u8::from(dir.subsystem().lock().reset.is_allowed)),
            |dir, value| set(
                &mut dir.subsystem().lock().reset.is_allowed,
                value.boolean()?
            ),
        ),
        attribute!(
            c"attr_cluster",
            |dir, page| page.line(u8::from(dir.subsystem().lock().is_clustered)),
            |dir, value| cluster::set_clustered(&dir.0.target, &dir.0.subsystem, value.boolean()?),
        ),
        attribute!(
            c"attr_host_limits",
            |dir, page| tenants::show_limits(page, &dir.subsystem().lock().host_limiters),
            Self::store_host_limits,
        ),
        Attribute::write_only(c"evict_host", |dir, text| {
            store(dir, c"evict_host", text, Self::evict)
        }),
        attribute!(
            c"attr_pi_enable",
            |dir, page| page.line(u8::from(dir.subsystem().lock().offers_protection)),
            Self::store_pi_enable,
        ),
    ];
}

impl Drop for SubsystemDirectory {
    fn drop(&mut self) {
        self.0.target.remove_subsystem(self.subsystem());
    }
}

impl fmt::Display for SubsystemDirectory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

struct AllowedHosts(Parent);

#[vtable]
impl Directory for AllowedHosts {
    fn link(&self, target: LinkTarget<'_>) -> Result {
        let host = target.get::<HostDirectory>();
        host.ok_or(Refusal::new(EINVAL, "the link does not point to a host"))
            .and_then(|host| self.0.target.allow_host(&self.0.subsystem, &host.0))
            .map_err(|refusal| refusal.report(&self.0, "link in allowed_hosts"))
    }

    fn unlink(&self, target: LinkTarget<'_>) {
        if let Some(host) = target.get::<HostDirectory>() {
            self.0.target.disallow_host(&self.0.subsystem, &host.0);
        }
    }
}
