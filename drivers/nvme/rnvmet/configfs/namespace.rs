// SPDX-License-Identifier: GPL-2.0

//! `subsystems/NQN/namespaces/` and `namespaces/NSID/`.

use super::{
    make, store,
    subsystem::Parent,
    tenants,
    value::{only_off, set, show_off, Value},
};
use crate::{
    model::namespace::Namespace,
    refusal::{refuse, Verdict},
};
use kernel::{fmt, prelude::*, sync::Arc};
use kernel_ext::{
    configfs::{Attribute, Directory, Group, Text},
    deferred_drop,
    util::Uuid,
};
use nvme_proto::{command::ALL_NAMESPACES, limits::MAX_ANA_GROUP, rate::Rates};

pub(super) struct Namespaces(pub(super) Parent);

#[vtable]
impl Directory for Namespaces {
    fn make_child(&self, name: &CStr) -> Result<Group> {
        make(&self.0, name, |value| match value.unsigned()? {
            0 | ALL_NAMESPACES => refuse(EINVAL, "not a valid namespace identifier"),
            nsid => {
                let namespace = Namespace::new(&self.0.target, &self.0.subsystem, nsid)?;
                Ok(Group::new(name, NamespaceDirectory(namespace))?)
            }
        })
    }
}

struct NamespaceDirectory(Arc<Namespace>);

impl NamespaceDirectory {
    fn store_enable(&self, value: Value<'_>) -> Verdict {
        if value.boolean()? {
            return self.0.enable();
        }
        self.0.disable();
        Ok(())
    }

    fn store_ana_group(&self, value: Value<'_>) -> Verdict {
        let group = value.unsigned()?;
        if !(1..=MAX_ANA_GROUP).contains(&group) {
            return refuse(EINVAL, "not between 1 and 128");
        }
        self.0.set_ana_group(group);
        Ok(())
    }

    fn show_eui64(&self, page: &mut Text<'_>) -> Result {
        let eui64 = u64::from_be_bytes(self.0.settings().eui64);
        page.line(fmt!("{eui64:016x}"))
    }

    fn show_block_size(&self, page: &mut Text<'_>) -> Result {
        let shift = self.0.settings().backend.block_shift;
        page.line(shift.map_or(0, |shift| 1u32.wrapping_shl(shift.into())))
    }

    fn show_backend(&self, page: &mut Text<'_>) -> Result {
        let settings = self.0.settings();
        let Some(active) = settings.active() else {
            return Ok(());
        };
        page.line(&active.origin)?;
        for (name, value) in [
            ("size", active.size()),
            ("present_size", active.backend.size()),
            ("block_size", 1u64.wrapping_shl(active.block_shift.into())),
            ("read_only", active.read_only.into()),
            ("closing", active.is_being_disabled().into()),
        ] {
            page.line(fmt!("{name} {value}"))?;
        }
        if let Some(zones) = active.zones {
            let len = zones.blocks().wrapping_shl(active.block_shift.into());
            page.line(fmt!("zone_size {len}"))?;
        }
        if let Some(kind) = active.stored_protection {
            page.line(fmt!("protection_type {}", kind as u8))?;
        }
        Ok(())
    }

    fn store_block_size(&self, value: Value<'_>) -> Verdict {
        // A tool may write down the size that the backend has chosen.
        let mut settings = self.0.settings();
        if let Some(shift) = settings.active().map(|active| active.block_shift) {
            return match value.small::<u32>() {
                Ok(size) if size == 1u32.wrapping_shl(shift.into()) && size <= 4096 => {
                    set(&mut settings.backend.block_shift, Some(shift))
                }
                _ => refuse(EBUSY, "the namespace is enabled"),
            };
        }
        let backend = &mut settings.backend;
        match value.small::<u32>()? {
            0 => set(&mut backend.block_shift, None),
            size @ (512 | 1024 | 2048 | 4096) => {
                set(&mut backend.block_shift, Some(size.trailing_zeros() as u8))
            }
            _ => refuse(EINVAL, "not 0, 512, 1024, 2048 or 4096"),
        }
    }

    fn store_read_only(&self, value: Value<'_>) -> Verdict {
        self.0.check_not_passthru()?;
        let mut settings = self.0.while_disabled(EBUSY)?;
        set(&mut settings.backend.read_only, value.boolean()?)
    }

    fn store_hosts(&self, value: Value<'_>) -> Verdict {
        self.0.check_not_passthru()?;
        tenants::parse_mask(value).map(|mask| self.0.set_mask(mask))
    }

    fn store_iops_limit(&self, value: Value<'_>) -> Verdict {
        self.0.check_not_passthru()?;
        let commands = value.small()?;
        self.0.change_rates(|rates| Rates { commands, ..rates })
    }

    fn store_bps_limit(&self, value: Value<'_>) -> Verdict {
        self.0.check_not_passthru()?;
        let bytes = value.small()?;
        self.0.change_rates(|rates| Rates { bytes, ..rates })
    }

    fn store_buffered_io(&self, value: Value<'_>) -> Verdict {
        let buffered = value.boolean()?;
        set(
            &mut self.0.while_disabled(EINVAL)?.backend.buffered_io,
            buffered,
        )
    }

    fn store_reservations(&self, value: Value<'_>) -> Verdict {
        let on = value.boolean()?;
        set(&mut self.0.while_disabled(EINVAL)?.reservations.enabled, on)
    }

    /// An empty line names no file.
    fn store_state_file(&self, value: Value<'_>) -> Verdict {
        let path = match value.line() {
            line if line == self.0.settings().reservations.state_file_name() => return Ok(()),
            [] => None,
            [b'/', .., last] if *last != b'/' => Some(value.path()?),
            _ => return refuse(EINVAL, "not the absolute path of a file"),
        };
        set(
            &mut self.0.while_disabled(EBUSY)?.reservations.state_file,
            path,
        )
    }

    /// It takes a boolean or the name of a PCI device.
    fn store_p2pmem(&self, value: Value<'_>) -> Verdict {
        let _disabled = self.0.while_disabled(EBUSY)?;
        let on = match value.line() {
            [b'0' | b'1', _, ..] => true,
            _ => value.boolean().or(refuse(ENODEV, "no such PCI device"))?,
        };
        only_off(on, "peer-to-peer memory is not supported")
    }

    fn revalidate_size(&self, value: Value<'_>) -> Verdict {
        if !value.boolean()? {
            return refuse(EINVAL, "it takes only 1");
        }
        self.0.revalidate_size()
    }
}

#[vtable]
impl Directory for NamespaceDirectory {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        attribute!(
            c"device_path",
            |dir, page| page.bytes_line(
                dir.0
                    .settings()
                    .path
                    .as_deref()
                    .unwrap_or(c"(null)")
                    .to_bytes()
            ),
            |dir, value| set(&mut dir.0.while_disabled(EBUSY)?.path, Some(value.path()?)),
        ),
        attribute!(
            c"device_nguid",
            |dir, page| page.line(Uuid(dir.0.settings().nguid)),
            |dir, value| set(&mut dir.0.while_disabled(EBUSY)?.nguid, value.nguid()?),
        ),
        attribute!(c"device_eui64", Self::show_eui64, |dir, value| {
            set(&mut dir.0.while_disabled(EBUSY)?.eui64, value.eui64()?)
        }),
        attribute!(
            c"device_uuid",
            |dir, page| page.line(Uuid(dir.0.settings().uuid)),
            |dir, value| set(&mut dir.0.while_disabled(EBUSY)?.uuid, value.uuid()?),
        ),
        attribute!(
            c"device_nguid_from_uuid",
            |dir, page| page.line(u8::from(dir.0.settings().nguid_from_uuid)),
            |dir, value| set(
                &mut dir.0.while_disabled(EBUSY)?.nguid_from_uuid,
                value.boolean()?
            ),
        ),
        attribute!(
            c"device_read_only",
            |dir, page| page.line(u8::from(dir.0.settings().backend.read_only)),
            Self::store_read_only,
        ),
        attribute!(
            c"device_exclusive",
            |dir, page| page.line(u8::from(dir.0.settings().exclusive)),
            |dir, value| set(
                &mut dir.0.while_disabled(EBUSY)?.exclusive,
                value.boolean()?
            ),
        ),
        Attribute::read_only(c"backend", Self::show_backend),
        attribute!(
            c"device_block_size",
            Self::show_block_size,
            Self::store_block_size
        ),
        attribute!(
            c"device_hosts",
            |dir, page| dir.0.with_mask(|mask| tenants::show_mask(page, mask)),
            Self::store_hosts,
        ),
        attribute!(
            c"device_iops_limit",
            |dir, page| page.line(dir.0.rates().commands),
            Self::store_iops_limit
        ),
        attribute!(
            c"device_bps_limit",
            |dir, page| page.line(dir.0.rates().bytes),
            Self::store_bps_limit
        ),
        Attribute::read_only(c"stats", |dir, page| page.line(dir.0.settings().traffic())),
        attribute!(
            c"ana_grpid",
            |dir, page| page.line(dir.0.settings().ana_group),
            Self::store_ana_group,
        ),
        attribute!(
            c"enable",
            |dir, page| page.line(u8::from(dir.0.settings().is_enabled())),
            Self::store_enable,
        ),
        attribute!(
            c"buffered_io",
            |dir, page| page.line(u8::from(dir.0.settings().backend.buffered_io)),
            Self::store_buffered_io,
        ),
        Attribute::write_only(c"revalidate_size", |dir, text| {
            store(dir, c"revalidate_size", text, Self::revalidate_size)
        }),
        attribute!(
            c"resv_enable",
            |dir, page| page.line(u8::from(dir.0.settings().reservations.enabled)),
            Self::store_reservations,
        ),
        attribute!(
            c"resv_state_file",
            |dir, page| page.bytes_line(dir.0.settings().reservations.state_file_name()),
            Self::store_state_file,
        ),
        Attribute::write_only(c"unregister_host", |dir, text| {
            store(dir, c"unregister_host", text, |dir, value| {
                dir.0.unregister_host(&value.uuid()?)
            })
        }),
        Attribute::read_only(c"cluster", |dir, page| {
            let settings = dir.0.settings();
            let sharing = settings.active().and_then(|active| active.sharing());
            sharing.map_or(Ok(()), |sharing| page.line(&**sharing))
        }),
        Attribute::write_only(c"force_cluster", |dir, text| {
            store(dir, c"force_cluster", text, |dir, value| {
                match value.boolean()? {
                    true => dir.0.force_cluster(),
                    false => refuse(EINVAL, "it takes only 1"),
                }
            })
        }),
        attribute!(c"p2pmem", show_off, Self::store_p2pmem),
    ];
}

/// `rmdir` has the parent locked now, so waiting for a stuck backend here would hold up its other
/// namespaces.
impl Drop for NamespaceDirectory {
    fn drop(&mut self) {
        deferred_drop::drop_on_return(Removal(self.0.clone()));
    }
}

struct Removal(Arc<Namespace>);

impl Drop for Removal {
    fn drop(&mut self) {
        self.0.remove();
    }
}

impl fmt::Display for NamespaceDirectory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&*self.0, f)
    }
}
