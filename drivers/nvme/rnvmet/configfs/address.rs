// SPDX-License-Identifier: GPL-2.0

//! The `addr_*` attributes that ports and referrals share.

use super::value::{set, show_name, Names, Value};
use crate::refusal::{refuse, Verdict};
use kernel::{fmt::Display, prelude::*};
use kernel_ext::configfs::Attribute;
use nvme_proto::{
    discovery::{Address, AddressFamily, SecureChannel, TransportType},
    text::Text,
};

const TRANSPORTS: &Names<TransportType> = &[
    ("rdma", TransportType::Rdma),
    ("fc", TransportType::Fc),
    ("tcp", TransportType::Tcp),
    ("pci", TransportType::Pci),
    ("loop", TransportType::Loop),
];

const FAMILIES: &Names<AddressFamily> = &[
    ("ipv4", AddressFamily::Ipv4),
    ("ipv6", AddressFamily::Ipv6),
    ("ib", AddressFamily::InfiniBand),
    ("fc", AddressFamily::Fc),
    ("pci", AddressFamily::Pci),
    ("loop", AddressFamily::Loop),
];

const REQUIREMENTS: &Names<SecureChannel> = &[
    ("not specified", SecureChannel::NotSpecified),
    ("required", SecureChannel::Required),
    ("not required", SecureChannel::NotRequired),
];

/// A directory with an address.
pub(super) trait Addressed: Display + Sized + 'static {
    fn address(&self) -> Address;

    /// Refuses while the address is in use.
    fn change_address(&self, change: impl FnOnce(&mut Address) -> Verdict) -> Verdict;

    /// Refuses a transport that the directory cannot use.
    fn check_transport(&self, _trtype: TransportType) -> Verdict {
        Ok(())
    }

    const ADRFAM: Attribute<Self> = attribute!(
        c"addr_adrfam",
        |dir, page| show_name(page, FAMILIES, dir.address().adrfam),
        |dir, value| dir.change_address(|a| set(&mut a.adrfam, Some(value.one_of(FAMILIES)?))),
    );

    const TREQ: Attribute<Self> = attribute!(
        c"addr_treq",
        |dir, page| show_name(page, REQUIREMENTS, Some(dir.address().secure_channel)),
        |dir, value| dir.change_address(|address| match value.one_of(REQUIREMENTS)? {
            SecureChannel::NotSpecified if address.tls => {
                refuse(EINVAL, "a port with TLS either requires it or does not")
            }
            requirement => set(&mut address.secure_channel, requirement),
        }),
    );

    const TRADDR: Attribute<Self> = attribute!(
        c"addr_traddr",
        |dir, page| page.bytes_line(dir.address().traddr.as_bytes()),
        |dir, value| store_word(dir, value, |address| &mut address.traddr),
    );

    const TRSVCID: Attribute<Self> = attribute!(
        c"addr_trsvcid",
        |dir, page| page.bytes_line(dir.address().trsvcid.as_bytes()),
        |dir, value| store_word(dir, value, |address| &mut address.trsvcid),
    );

    const TRTYPE: Attribute<Self> = attribute!(
        c"addr_trtype",
        |dir, page| show_name(page, TRANSPORTS, dir.address().trtype),
        |dir, value| dir.change_address(|address| {
            let trtype = value.one_of(TRANSPORTS)?;
            dir.check_transport(trtype)?;
            address.tls = false;
            set(&mut address.trtype, Some(trtype))
        }),
    );
}

fn store_word<const N: usize>(
    directory: &impl Addressed,
    value: Value<'_>,
    field: fn(&mut Address) -> &mut Text<N>,
) -> Verdict {
    if value.bytes().len() > N {
        return refuse(EINVAL, "too long");
    }
    directory.change_address(|address| set(field(address), value.word()?))
}
