// SPDX-License-Identifier: GPL-2.0

//! `ports/`, `ports/ID/` and its `subsystems/`.

use super::{
    address::Addressed,
    ana_group, make,
    referral::Referrals,
    subsystem::SubsystemDirectory,
    value::{check_protection, only_off, set, Value},
};
use crate::{
    model::{port::Port, psk::Psk, quota::Limits, Target},
    refusal::{refuse, Refusal, Verdict},
};
use kernel::{
    fmt,
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};
use kernel_ext::configfs::{Attribute, Directory, Group, LinkTarget, Text};
use nvme_proto::discovery::{Address, SecureChannel, TransportType};

pub(super) struct Ports(pub(super) Arc<Target>);

#[vtable]
impl Directory for Ports {
    fn make_child(&self, name: &CStr) -> Result<Group> {
        make("ports", name, |value| {
            let parent = Parent {
                port: Port::new(value.small()?)?,
                target: self.0.clone(),
            };
            Ok(Group::new(name, PortDirectory(parent.clone()))?
                .with(Group::new(c"subsystems", Links(parent.clone()))?)
                .with(Group::new(c"referrals", Referrals(parent.clone()))?)
                .with(ana_group::directory(parent)?))
        })
    }
}

/// The port that a directory belongs to.
#[derive(Clone)]
pub(super) struct Parent {
    pub(super) target: Arc<Target>,
    pub(super) port: Arc<Port>,
}

impl fmt::Display for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "port {}", self.port.id)
    }
}

struct PortDirectory(Parent);

impl PortDirectory {
    fn port(&self) -> &Port {
        &self.0.port
    }

    fn show_tsas(&self, page: &mut Text<'_>) -> Result {
        page.line(match self.address().trtype {
            Some(TransportType::Tcp) if self.address().tls => "tls1.3",
            Some(TransportType::Tcp) => "none",
            Some(TransportType::Rdma) => "connected",
            _ => "",
        })
    }

    fn store_tsas(&self, value: Value<'_>) -> Verdict {
        self.change_address(|address| match address.trtype {
            Some(TransportType::Tcp) => {
                let tls = value.one_of(&[("none", false), ("tls1.3", true)])?;
                if tls && !Psk::SUPPORTED {
                    return refuse(EINVAL, "the module was built without TLS");
                }
                address.secure_channel = match (tls, address.secure_channel) {
                    // nvmet forgets this too, so that restoring a saved port changes it.
                    (false, SecureChannel::NotRequired) if !address.tls => {
                        SecureChannel::NotRequired
                    }
                    (false, _) => SecureChannel::NotSpecified,
                    (true, SecureChannel::NotSpecified) => SecureChannel::Required,
                    (true, chosen) => chosen,
                };
                set(&mut address.tls, tls)
            }
            Some(TransportType::Rdma) => value.one_of(&[("connected", ())]),
            _ => refuse(EINVAL, "the port's transport has no subtypes"),
        })
    }

    fn store_mdts(&self, value: Value<'_>) -> Verdict {
        self.port().change(|settings| match value.int()? {
            mdts @ 0..=255 => set(&mut settings.mdts, mdts),
            _ => refuse(EINVAL, "not between 0 and 255"),
        })
    }

    fn store_srq_size(&self, value: Value<'_>) -> Verdict {
        self.port().change(|settings| match value.int()? {
            size @ 0..=65536 => set(&mut settings.srq_size, size.unsigned_abs()),
            _ => refuse(EINVAL, "not between 0 and 65536"),
        })
    }

    fn limits(&self) -> &Limits {
        &self.port().limits
    }

    fn show_stats(&self, page: &mut Text<'_>) -> Result {
        let limits = self.limits();
        for (name, quota) in [
            ("pending", &limits.pending),
            ("discovery", &limits.discovery),
        ] {
            let usage = quota.usage();
            page.line(fmt!("{name} {}", usage.taken))?;
            page.line(fmt!("{name}_refusals {}", usage.refusals))?;
        }
        let port = self.port();
        for (name, count) in [
            ("failed_authentications", &port.failed_authentications),
            ("keep_alive_expiries", &port.keep_alive_expiries),
        ] {
            page.line(fmt!("{name} {}", count.load(Relaxed)))?;
        }
        page.line(fmt!("in_flight {}", port.in_flight()))
    }

    fn store_pi_enable(&self, value: Value<'_>) -> Verdict {
        let on = check_protection(value)?;
        self.port().change(|s| set(&mut s.offers_protection, on))
    }
}

/// Reads a limit. One of 0 would keep every host out, where the writer may have meant no limit.
fn limit(value: Value<'_>) -> Verdict<u32> {
    match value.small()? {
        0 => refuse(EINVAL, "less than 1"),
        limit => Ok(limit),
    }
}

impl Addressed for PortDirectory {
    fn address(&self) -> Address {
        self.port().settings().address
    }

    fn change_address(&self, change: impl FnOnce(&mut Address) -> Verdict) -> Verdict {
        self.port().change(|settings| change(&mut settings.address))
    }

    fn check_transport(&self, trtype: TransportType) -> Verdict {
        only_off(
            self.0.target.transport(trtype).is_none(),
            "that transport is not supported",
        )
    }
}

#[vtable]
impl Directory for PortDirectory {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        Self::ADRFAM,
        Self::TREQ,
        Self::TRADDR,
        Self::TRSVCID,
        Self::TRTYPE,
        attribute!(c"addr_tsas", Self::show_tsas, Self::store_tsas),
        attribute!(
            c"param_inline_data_size",
            |dir, page| page.line(dir.port().settings().inline_data_size),
            |dir, value| dir
                .port()
                .change(|s| set(&mut s.inline_data_size, value.int()?)),
        ),
        attribute!(
            c"param_max_queue_size",
            |dir, page| page.line(dir.port().settings().max_queue_size),
            |dir, value| dir
                .port()
                .change(|s| set(&mut s.max_queue_size, value.int()?)),
        ),
        attribute!(
            c"param_mdts",
            |dir, page| page.line(dir.port().settings().mdts),
            Self::store_mdts,
        ),
        attribute!(
            c"param_pi_enable",
            |dir, page| page.line(u8::from(dir.port().settings().offers_protection)),
            Self::store_pi_enable
        ),
        attribute!(
            c"param_srq_size",
            |dir, page| page.line(dir.port().settings().srq_size),
            Self::store_srq_size,
        ),
        attribute!(
            c"param_so_priority",
            |dir, page| page.line(dir.port().settings().so_priority),
            |dir, value| dir
                .port()
                .change(|s| set(&mut s.so_priority, value.small()?)),
        ),
        attribute!(
            c"param_poll_usecs",
            |dir, page| page.line(dir.port().settings().poll_usecs),
            |dir, value| dir.port().change(|s| match value.small()? {
                usecs @ ..=1_000_000 => set(&mut s.poll_usecs, usecs),
                _ => refuse(EINVAL, "more than a second"),
            }),
        ),
        attribute!(
            c"param_strict",
            |dir, page| page.line(u8::from(dir.port().settings().strict)),
            |dir, value| dir.port().change(|s| set(&mut s.strict, value.boolean()?)),
        ),
        attribute!(
            c"param_max_pending",
            |dir, page| page.line(dir.limits().pending.usage().limit),
            |dir, value| limit(value).map(|n| dir.limits().pending.set_limit(n)),
        ),
        attribute!(
            c"param_max_discovery",
            |dir, page| page.line(dir.limits().discovery.usage().limit),
            |dir, value| limit(value).map(|n| dir.limits().discovery.set_limit(n)),
        ),
        attribute!(
            c"param_connect_timeout",
            |dir, page| page.line(dir.limits().connect_timeout.seconds()),
            |dir, value| limit(value).map(|n| dir.limits().connect_timeout.set_seconds(n)),
        ),
        attribute!(
            c"param_auth_timeout",
            |dir, page| page.line(dir.limits().auth_timeout.seconds()),
            |dir, value| limit(value).map(|n| dir.limits().auth_timeout.set_seconds(n)),
        ),
        attribute!(
            c"param_drained",
            |dir, page| page.line(u8::from(dir.port().is_drained())),
            |dir, value| value
                .boolean()
                .map(|on| dir.port().set_drained(&dir.0.target, on)),
        ),
        attribute!(
            c"param_list_all_ports",
            |dir, page| page.line(u8::from(dir.port().lists_all_ports())),
            |dir, value| value
                .boolean()
                .map(|on| dir.port().list_all_ports(&dir.0.target, on)),
        ),
        Attribute::read_only(c"stats", Self::show_stats),
    ];
}

impl fmt::Display for PortDirectory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

struct Links(Parent);

#[vtable]
impl Directory for Links {
    fn link(&self, target: LinkTarget<'_>) -> Result {
        let linked = target.get::<SubsystemDirectory>();
        linked
            .ok_or(Refusal::new(
                EINVAL,
                "the link does not point to a subsystem",
            ))
            .and_then(|linked| Port::link(&self.0.port, &self.0.target, &linked.0.subsystem))
            .map_err(|refusal| refusal.report(&self.0, "link in subsystems"))
    }

    fn unlink(&self, target: LinkTarget<'_>) {
        if let Some(linked) = target.get::<SubsystemDirectory>() {
            self.0.port.unlink(&self.0.target, &linked.0.subsystem);
        }
    }
}
