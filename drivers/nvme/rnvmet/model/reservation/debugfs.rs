// SPDX-License-Identifier: GPL-2.0

//! `nvmet/SUBSYSTEM/nsN/reservation` in debugfs, with nvmet's format.

use super::Reservations;
use crate::model::subsystem::Subsystem;
use kernel::{
    debugfs::Scope,
    fmt::{self, Formatter},
    prelude::*,
    str::CString,
    sync::Arc,
};
use nvme_proto::reservation::{anonymous, notice::Notice, Kind, Registrant};

type Shown = Option<Arc<Reservations>>;

/// Dropping it removes the directory, and waits for readers. They take only the table's lock.
pub(crate) struct DebugDirectory {
    _scope: Pin<KBox<Scope<Shown>>>,
}

impl DebugDirectory {
    pub(crate) fn new(subsystem: &Subsystem, nsid: u32, shown: &Shown) -> Option<Self> {
        let parent = subsystem.lock().controllers.debugfs()?.clone();
        let name = CString::try_from_fmt(fmt!("ns{nsid}")).ok()?;
        let scope = parent.scope(shown.clone(), &name, |shown: &Shown, dir| {
            dir.read_callback_file(c"reservation", shown, &reservation);
        });
        let _scope = KBox::pin_init::<core::convert::Infallible>(scope, GFP_KERNEL).ok()?;
        Some(Self { _scope })
    }
}

fn reservation(shown: &Shown, f: &mut Formatter<'_>) -> fmt::Result {
    let Some(reservations) = shown else {
        return writeln!(f, "enable=0");
    };
    let table = reservations.table();
    writeln!(f, "enable=1\ngeneration={}", table.generation())?;
    notify_mask(reservations.notice_mask(), f)?;
    writeln!(f, "rtype={}", table.kind().map_or("none", name))?;
    let mut registrants = table.registrants().iter();
    match registrants.clone().find(|r| table.is_holder(&r.host)) {
        Some(holder) => registrant("holder", holder, f)?,
        None => writeln!(f, "holder=none")?,
    }
    registrants.try_for_each(|each| registrant("reg", each, f))
}

fn notify_mask(mask: u32, f: &mut Formatter<'_>) -> fmt::Result {
    const NAMES: [(Notice, &str); 3] = [
        (Notice::RegistrationPreempted, "reg_preempted"),
        (Notice::ReservationReleased, "resv_released"),
        (Notice::ReservationPreempted, "resv_preempted"),
    ];
    let masked = NAMES.iter().filter(|(notice, _)| notice.is_masked(mask));
    let mut names = masked.map(|(_, name)| *name);
    write!(f, "notify_mask={}", names.next().unwrap_or("none"))?;
    names.try_for_each(|name| write!(f, ",{name}"))?;
    writeln!(f)
}

fn name(kind: Kind) -> &'static str {
    match kind {
        Kind::WriteExclusive => "write_exclusive",
        Kind::ExclusiveAccess => "exclusive_access",
        Kind::WriteExclusiveRegistrantsOnly => "write_exclusive_reg_only",
        Kind::ExclusiveAccessRegistrantsOnly => "exclusive_access_reg_only",
        Kind::WriteExclusiveAllRegistrants => "write_exclusive_all_regs",
        Kind::ExclusiveAccessAllRegistrants => "exclusive_access_all_regs",
    }
}

fn registrant(label: &str, registrant: &Registrant, f: &mut Formatter<'_>) -> fmt::Result {
    let host = kernel_ext::util::Uuid(anonymous::shown(&registrant.host));
    f.write_fmt(fmt!("{label}={host},{:#x}\n", registrant.key.get()))
}
