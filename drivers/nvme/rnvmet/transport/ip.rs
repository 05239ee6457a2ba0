// SPDX-License-Identifier: GPL-2.0

//! Between the addresses of a port and those of sockets.

use crate::refusal::{refuse, Refusal, Verdict};
use kernel::{prelude::*, str::CString};
use kernel_ext::net;
use nvme_proto::{
    discovery::{Address, AddressFamily},
    setting,
    text::Text,
};

pub(super) fn socket_address(address: &Address) -> Verdict<net::Address> {
    let parse = match address.adrfam {
        Some(AddressFamily::Ipv4) => net::Address::parse_v4,
        Some(AddressFamily::Ipv6) => net::Address::parse_v6,
        _ => return refuse(EINVAL, "addr_adrfam is neither ipv4 nor ipv6"),
    };
    let ip = CString::try_from_fmt(fmt!("{}", address.traddr))?;
    let unparsable = |error| Refusal::new(error, "cannot parse").of(address);
    let written = address.trsvcid.as_bytes();
    let number = setting::port_number(written).ok_or_else(|| unparsable(EINVAL))?;
    let parsed = parse(&ip, &CString::try_from_fmt(fmt!("{number}"))?).map_err(unparsable)?;
    if matches!(written, [b'0', b'0'..=b'7', ..]) {
        let (id, written) = (address.portid, &address.trsvcid);
        pr_warn!("port {id}: addr_trsvcid {written} is octal, and means {number}\n");
    }
    Ok(parsed)
}

pub(super) fn traddr(address: &net::Address) -> Text<64> {
    Text::formatted(address.ip())
}
