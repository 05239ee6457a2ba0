// SPDX-License-Identifier: GPL-2.0

//! The functions that adapters call. `bindings/fc.c` exports them.
//!
//! Their safety requirement is the contract in `linux/nvme-fc-driver.h`. In particular `port` came
//! from a registration, and its unregistration does not return before the call does.

#![allow(clippy::missing_safety_doc)]

use super::{adapter::Adapter, host::Host, link::LinkRequest, receive_ring::ReceiveRing};
use bindings::{
    device, nvmefc_ls_rsp, nvmefc_tgt_fcp_req, nvmet_fc_port_info, nvmet_fc_target_port,
    nvmet_fc_target_template,
};
use core::{ptr, slice};
use kernel::{error::from_result, prelude::*};

/// Defines a function under its C name, and checks its type against the header.
macro_rules! export {
    (fn $name:ident($($arg:ident: $type:ty),* $(,)?) $(-> $result:ty)? $body:block) => {
        #[no_mangle]
        unsafe extern "C" fn $name($($arg: $type),*) $(-> $result)? $body

        const _: [unsafe extern "C" fn($($type),*) $(-> $result)?; 2] = [$name, bindings::$name];
    };
}

export! {
    fn nvmet_fc_register_targetport(
        info: *mut nvmet_fc_port_info,
        template: *mut nvmet_fc_target_template,
        device: *mut device,
        port: *mut *mut nvmet_fc_target_port,
    ) -> c_int {
        // SAFETY: The caller passes valid pointers, of which `device` may be null, and keeps the
        // template's functions usable until the port is deleted.
        let registered = unsafe { Adapter::register(&*info, &*template, device) };
        // SAFETY: The caller passes room for the result.
        unsafe { *port = registered.unwrap_or(ptr::null_mut()) };
        from_result(|| registered.map(|_| 0))
    }
}

export! {
    fn nvmet_fc_unregister_targetport(port: *mut nvmet_fc_target_port) -> c_int {
        // SAFETY: The caller unregisters a port once, and may sleep.
        unsafe { Adapter::unregister(port) };
        0
    }
}

export! {
    fn nvmet_fc_rcv_ls_req(
        port: *mut nvmet_fc_target_port,
        host: *mut c_void,
        exchange: *mut nvmefc_ls_rsp,
        payload: *mut c_void,
        len: u32,
    ) -> c_int {
        // SAFETY: The port is registered and the payload is valid during the call. On success the
        // caller lends `exchange` until its `done` is called, and `host` until it is released.
        let received = unsafe {
            LinkRequest::receive(Adapter::from_raw(port), host, exchange, bytes(payload, len))
        };
        from_result(|| received.map(|()| 0))
    }
}

export! {
    fn nvmet_fc_invalidate_host(port: *mut nvmet_fc_target_port, host: *mut c_void) {
        // SAFETY: The port is registered, and `host` is one of its handles.
        unsafe { Host::invalidate(Adapter::from_raw(port), host) };
    }
}

export! {
    fn nvmet_fc_rcv_fcp_req(
        port: *mut nvmet_fc_target_port,
        exchange: *mut nvmefc_tgt_fcp_req,
        payload: *mut c_void,
        len: u32,
    ) -> c_int {
        // SAFETY: The port is registered. The caller lends `exchange` until it is released, and
        // the payload during the call or, after `EOVERFLOW`, until `defer_rcv`.
        let received = unsafe {
            ReceiveRing::receive(Adapter::from_raw(port), exchange, bytes(payload, len))
        };
        from_result(|| received.map(|()| 0))
    }
}

export! {
    fn nvmet_fc_rcv_fcp_abort(_port: *mut nvmet_fc_target_port, exchange: *mut nvmefc_tgt_fcp_req) {
        // SAFETY: The caller keeps `exchange` valid during the call.
        unsafe { ReceiveRing::abort_received(exchange) };
    }
}

/// # Safety
///
/// Unless `len` is zero, `start` points to that many bytes which stay unchanged for `'a`.
unsafe fn bytes<'a>(start: *mut c_void, len: u32) -> &'a [u8] {
    match len {
        0 => &[],
        // SAFETY: As the caller promises.
        _ => unsafe { slice::from_raw_parts(start.cast(), len as usize) },
    }
}
