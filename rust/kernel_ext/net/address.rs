// SPDX-License-Identifier: GPL-2.0

//! IP socket addresses.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use kernel::{error::to_result, prelude::*};

/// An IPv4 or IPv6 address with a port and, for IPv6, a scope.
///
/// # Invariants
///
/// Every byte is initialised.
#[derive(Clone, Copy)]
pub struct Address(bindings::__kernel_sockaddr_storage);

// SAFETY: It is plain data; the pointer in the C type only forces its alignment.
unsafe impl Send for Address {}
// SAFETY: As above.
unsafe impl Sync for Address {}

impl Address {
    pub(crate) const LEN: c_int = size_of::<Self>() as c_int;

    pub(crate) fn zeroed() -> Self {
        // SAFETY: Any bytes are a valid `sockaddr_storage`.
        Self(unsafe { core::mem::zeroed() })
    }

    /// Parses an IPv4 address and a port.
    pub fn parse_v4(address: &CStr, port: &CStr) -> Result<Self> {
        Self::parse(bindings::AF_INET, address, port)
    }

    /// Parses an IPv6 address, which may end in `%interface`, and a port.
    pub fn parse_v6(address: &CStr, port: &CStr) -> Result<Self> {
        Self::parse(bindings::AF_INET6, address, port)
    }

    fn parse(family: u32, address: &CStr, port: &CStr) -> Result<Self> {
        let mut parsed = Self::zeroed();
        // SAFETY: The strings are terminated, and the task keeps its own namespace alive.
        to_result(unsafe {
            bindings::inet_pton_with_scope(
                bindings::current_net(),
                family as u16,
                address.as_char_ptr(),
                port.as_char_ptr(),
                parsed.as_mut_ptr(),
            )
        })?;
        Ok(parsed)
    }

    /// Returns the address without its port and scope.
    pub fn ip(&self) -> IpAddr {
        if self.family() == bindings::AF_INET6 {
            // SAFETY: The storage is initialised, and large and aligned enough for any family.
            let v6 = unsafe {
                self.view::<bindings::sockaddr_in6>()
                    .sin6_addr
                    .in6_u
                    .u6_addr8
            };
            Ipv6Addr::from(v6).into()
        } else {
            // SAFETY: As above.
            let v4 = unsafe { self.view::<bindings::sockaddr_in>() }.sin_addr;
            Ipv4Addr::from(u32::from_be(v4.s_addr)).into()
        }
    }

    pub(crate) fn family(&self) -> u32 {
        // SAFETY: Every socket address starts with its family.
        u32::from(*unsafe { self.view::<u16>() })
    }

    /// # Safety
    ///
    /// `T` is a socket address or the start of one.
    unsafe fn view<T>(&self) -> &T {
        // SAFETY: Such a type fits the storage, and any bytes are valid for it.
        unsafe { &*core::ptr::from_ref(self).cast() }
    }

    /// Returns a pointer for C, as whichever kind of `sockaddr` it wants.
    pub(crate) fn as_mut_ptr<T>(&mut self) -> *mut T {
        (&raw mut self.0).cast()
    }
}
