// SPDX-License-Identifier: GPL-2.0

//! The controller's announcement of itself. It answers by itself, since without privileges it could
//! not give Avahi a file.

use crate::output::note;
use anyhow::Result;
use mdns_sd::{IfKind, ServiceDaemon, ServiceInfo};
use std::{net::SocketAddr, time::Duration};

/// Withdraws the services when it is dropped.
pub struct Announcement(Option<ServiceDaemon>);

/// Hosts that are given the address can do without, so a failure is only logged.
pub fn announce(nqn: &str, addresses: &[SocketAddr]) -> Announcement {
    let public = Vec::from_iter(
        addresses
            .iter()
            .filter(|address| !address.ip().is_loopback()),
    );
    let daemon = (!public.is_empty())
        .then(|| start(nqn, &public))
        .transpose();
    let daemon = daemon.inspect_err(|error| note(format!("cannot announce over mDNS: {error:#}")));
    Announcement(daemon.unwrap_or_default())
}

fn start(nqn: &str, addresses: &[&SocketAddr]) -> Result<ServiceDaemon> {
    let daemon = ServiceDaemon::new()?;
    daemon.disable_interface(vec![IfKind::LoopbackV4, IfKind::LoopbackV6])?;
    let unique: String = nqn
        .chars()
        .rev()
        .filter(char::is_ascii_alphanumeric)
        .take(12)
        .collect();
    for (index, address) in addresses.iter().enumerate() {
        // The machine's own name belongs to Avahi, and stands for all its addresses.
        let name = format!("rnvmet-cdc-{unique}-{index}");
        let (kind, host) = ("_cdc._sub._nvme-disc._tcp.local.", format!("{name}.local."));
        let text = [("p", "tcp"), ("nqn", nqn)];
        let given = Vec::from_iter(Some(address.ip()).filter(|ip| !ip.is_unspecified()));
        let mut service =
            ServiceInfo::new(kind, &name, &host, &given[..], address.port(), &text[..])?;
        if given.is_empty() {
            service.set_interfaces(vec![if address.is_ipv4() {
                IfKind::IPv4
            } else {
                IfKind::All
            }]);
            service = service.enable_addr_auto();
        }
        daemon.register(service)?;
    }
    Ok(daemon)
}

impl Drop for Announcement {
    fn drop(&mut self) {
        if let Some(Ok(done)) = self.0.as_ref().map(ServiceDaemon::shutdown) {
            let _ = done.recv_timeout(Duration::from_secs(1));
        }
    }
}
