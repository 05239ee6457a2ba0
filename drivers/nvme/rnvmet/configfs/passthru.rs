// SPDX-License-Identifier: GPL-2.0

//! `subsystems/NQN/passthru/`.

use super::value::{set, Value};
use crate::{
    model::passthru::Passthru,
    refusal::{refuse, Verdict},
};
use kernel::{
    fmt,
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};
use kernel_ext::{
    configfs::{Attribute, Directory, Text},
    deferred_drop,
};

pub(super) struct PassthruDirectory(pub(super) Arc<Passthru>);

impl PassthruDirectory {
    fn show_path(&self, page: &mut Text<'_>) -> Result {
        let settings = self.0.settings();
        page.bytes_line(settings.path.as_deref().unwrap_or(c"(null)").to_bytes())
    }

    fn store_path(&self, value: Value<'_>) -> Verdict {
        let mut settings = self.0.settings();
        if settings.active().is_some() {
            return refuse(EBUSY, "passthru is enabled");
        }
        set(&mut settings.path, Some(value.path()?))
    }

    fn store_enable(&self, value: Value<'_>) -> Verdict {
        if value.boolean()? {
            return self.0.enable();
        }
        self.0.disable();
        Ok(())
    }

    fn show_backend(&self, page: &mut Text<'_>) -> Result {
        let settings = self.0.settings();
        settings.active().map_or(Ok(()), |active| {
            page.line(&active.origin)?;
            page.line(fmt!("closing {}", u8::from(active.is_being_disabled())))
        })
    }

    fn show_stats(&self, page: &mut Text<'_>) -> Result {
        let traffic = self.0.settings().active().map(|a| a.traffic.total());
        page.line(traffic.unwrap_or_default())
    }
}

#[vtable]
impl Directory for PassthruDirectory {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        attribute!(c"device_path", Self::show_path, Self::store_path),
        attribute!(
            c"enable",
            |dir, page| page.line(u8::from(dir.0.settings().active().is_some())),
            Self::store_enable,
        ),
        attribute!(
            c"admin_timeout",
            |dir, page| page.line(dir.0.timeouts.admin.load(Relaxed)),
            |dir, value| value
                .small()
                .map(|n| dir.0.timeouts.admin.store(n, Relaxed)),
        ),
        attribute!(
            c"io_timeout",
            |dir, page| page.line(dir.0.timeouts.io.load(Relaxed)),
            |dir, value| value.small().map(|n| dir.0.timeouts.io.store(n, Relaxed)),
        ),
        attribute!(
            c"clear_ids",
            |dir, page| page.line(dir.0.subsystem.lock().clear_ids),
            |dir, value| set(&mut dir.0.subsystem.lock().clear_ids, value.small()?),
        ),
        Attribute::read_only(c"backend", Self::show_backend),
        Attribute::read_only(c"stats", Self::show_stats),
    ];
}

/// As for a namespace, a stuck drive must not keep `subsystems/` locked.
impl Drop for PassthruDirectory {
    fn drop(&mut self) {
        if self.0.settings().active().is_some() {
            deferred_drop::drop_on_return(Removal(self.0.clone()));
        }
    }
}

struct Removal(Arc<Passthru>);

impl Drop for Removal {
    fn drop(&mut self) {
        self.0.disable();
    }
}

impl fmt::Display for PassthruDirectory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&*self.0, f)
    }
}
