// SPDX-License-Identifier: GPL-2.0

//! The values of options.

use crate::model::{check_name, DISCOVERY_NQN};
use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};
use uuid::Uuid;

const METRICS_PORT: u16 = 9420;

/// The name must also pass through the options of the Linux host, and a TLS identity.
pub fn nqn(name: &str) -> Result<String, &'static str> {
    let name = name.trim();
    check_name(name)?;
    match name {
        DISCOVERY_NQN => Err("that is the name of the discovery service"),
        _ if name.len() > 223 => Err("the name is longer than 223 bytes"),
        _ if name.contains(|c: char| c.is_control() || c.is_whitespace() || c == ',') => {
            Err("a name cannot hold a space, a comma or a control character")
        }
        _ => Ok(name.to_owned()),
    }
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.1..=86400.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("not a number from 0.1 to 86400"),
    }
}

/// Returns 0 for no limit. A small `m` or `b` could mean a thousandth or a bit, and is refused.
pub fn rate(text: &str) -> Result<u64, &'static str> {
    if text == "none" {
        return Ok(0);
    }
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (figure, unit) = text.split_at(end.unwrap_or(text.len()));
    let unit = unit.strip_suffix("/s").unwrap_or(unit);
    let unit = unit.strip_suffix('B').unwrap_or(unit);
    let (base, prefix) = unit.strip_suffix('i').map_or((1e3, unit), |p| (1024f64, p));
    let power = ["", "K", "M", "G", "T"]
        .iter()
        .position(|p| *p == prefix.replace('k', "K"));
    match (figure.parse::<f64>(), power) {
        (Ok(0.0), Some(_)) => Ok(0),
        (Ok(figure), Some(power)) => match figure * base.powi(power as i32) {
            rate @ 1.0..=1e18 => Ok(rate.round() as u64),
            _ => Err("less than 1, or far too much"),
        },
        _ => Err("not a rate such as 500, 20K, 100M, 1.5G or 64Mi, nor \"none\""),
    }
}

pub fn block_size(text: &str) -> Result<u32, &'static str> {
    match text {
        "4K" | "4k" => Ok(4096),
        _ => match text.parse() {
            Ok(size @ (512 | 1024 | 2048 | 4096)) => Ok(size),
            _ => Err("not 512, 1024, 2048 or 4096"),
        },
    }
}

pub fn uuid(text: &str) -> Result<Uuid, &'static str> {
    match Uuid::try_parse(text) {
        Ok(uuid) if uuid.is_nil() => Err("a host takes that for no UUID"),
        result => result.map_err(|_| "not 32 hexadecimal digits"),
    }
}

pub fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let local = text.strip_prefix("localhost").unwrap_or(text);
    let port = local.strip_prefix(':').unwrap_or(local).parse();
    (port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).ok())
        .or_else(|| Some(SocketAddr::new(text.parse().ok()?, METRICS_PORT)))
        .or_else(|| text.parse().ok())
        .ok_or("not a port number, an IP address, or both")
}

pub fn discovery_address(text: &str) -> Result<SocketAddr, &'static str> {
    let bare = text
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    let without_port = bare
        .unwrap_or(text)
        .parse()
        .map(|ip| SocketAddr::new(ip, crate::cdc::DISCOVERY_PORT));
    (without_port.or_else(|_| text.parse())).map_err(|_| {
        "is not an IP address and a port, such as 192.0.2.1:4420 or [2001:db8::1]:4420"
    })
}
