// SPDX-License-Identifier: GPL-2.0

//! Noticing that an IP address is removed, of which the connection manager says nothing.

use super::monitor::{End, Id, Monitor};
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use kernel::{container_of, error::to_result, prelude::*, sync::Arc, types::Opaque};

struct Watch {
    block: Opaque<bindings::notifier_block>,
    address: IpAddr,
    /// The interface that has the address, or 0 for any.
    interface: c_int,
    monitor: Arc<Monitor>,
}

/// Reports [`End::AddressLost`] when the local address of an ID leaves its interface.
///
/// # Invariants
///
/// `block` is on the notifier chain of the family of `address`.
pub(super) struct AddressWatch(Arc<Watch>);

// SAFETY: Only the notifier chain uses `block`, under its own lock. The rest is `Send` and `Sync`.
unsafe impl Send for AddressWatch {}

impl AddressWatch {
    pub(super) fn new(id: &Id, monitor: Arc<Monitor>) -> Result<Self> {
        let watch = Watch {
            block: Opaque::new(bindings::notifier_block {
                notifier_call: Some(Self::notify),
                next: core::ptr::null_mut(),
                priority: 0,
            }),
            address: id.local_address().ip(),
            interface: id.interface(),
            monitor,
        };
        let watch = Arc::new(watch, GFP_KERNEL)?;
        // SAFETY: The block no longer moves, and is taken off the chain before it is freed.
        to_result(unsafe {
            match watch.address {
                IpAddr::V4(_) => bindings::register_inetaddr_notifier(watch.block.get()),
                IpAddr::V6(_) => bindings::register_inet6addr_notifier(watch.block.get()),
            }
        })?;
        Ok(Self(watch))
    }

    /// # Safety
    ///
    /// `block` is that of a `Watch`, and the chain that it is on makes the call.
    unsafe extern "C" fn notify(
        block: *mut bindings::notifier_block,
        event: c_ulong,
        data: *mut c_void,
    ) -> c_int {
        // SAFETY: A watch is valid while its block is on the chain.
        let watch = unsafe { &*container_of!(Opaque::cast_from(block), Watch, block) };
        if event != bindings::netdev_cmd_NETDEV_DOWN as c_ulong {
            return bindings::NOTIFY_DONE as c_int;
        }
        // SAFETY: The IPv4 chain passes an `in_ifaddr` and the IPv6 chain an `inet6_ifaddr`. Both
        // hold a reference to their interface.
        let (address, interface, ours) = unsafe {
            let (address, device): (IpAddr, _) = if watch.address.is_ipv4() {
                let address = u32::from_be(bindings::in_ifaddr_address(data.cast()));
                let device = bindings::in_ifaddr_device(data.cast());
                (Ipv4Addr::from(address).into(), device)
            } else {
                let address = bindings::inet6_ifaddr_address(data.cast()).in6_u.u6_addr8;
                let device = bindings::inet6_ifaddr_device(data.cast());
                (Ipv6Addr::from(address).into(), device)
            };
            let ours = bindings::netdev_in_init_net(device);
            (address, bindings::netdev_index(device), ours)
        };
        if ours && address == watch.address && [0, interface].contains(&watch.interface) {
            watch.monitor.report(End::AddressLost);
        }
        bindings::NOTIFY_DONE as c_int
    }
}

impl Drop for AddressWatch {
    fn drop(&mut self) {
        // SAFETY: By the invariant the block is on this chain. Both wait for calls in progress.
        unsafe {
            match self.0.address {
                IpAddr::V4(_) => bindings::unregister_inetaddr_notifier(self.0.block.get()),
                IpAddr::V6(_) => bindings::unregister_inet6addr_notifier(self.0.block.get()),
            }
        };
    }
}
