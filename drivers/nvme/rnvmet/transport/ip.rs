// SPDX-License-Identifier: GPL-2.0

//! Between the addresses of a port and those of sockets.

use crate::refusal::{refuse, Refusal, Verdict};
use kernel::{prelude::*, str::CString};
use kernel_ext::net;
use nvme_proto::{
    discovery::{Address, AddressFamily},
    text::Text,
};

pub(super) fn socket_address(address: &Address) -> Verdict<net::Address> {
    let parse = match address.adrfam {
        Some(AddressFamily::Ipv4) => net::Address::parse_v4,
        Some(AddressFamily::Ipv6) => net::Address::parse_v6,
        _ => return refuse(EINVAL, "addr_adrfam is neither ipv4 nor ipv6"),
    };
    let ip = CString::try_from_fmt(fmt!("{}", address.traddr))?;
    let port = CString::try_from_fmt(fmt!("{}", address.trsvcid))?;
    parse(&ip, &port).map_err(|error| Refusal::new(error, "cannot parse").of(address))
}

pub(super) fn traddr(address: &net::Address) -> Text<64> {
    Text::formatted(address.ip())
}
