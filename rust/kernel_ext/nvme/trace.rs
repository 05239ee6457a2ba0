// SPDX-License-Identifier: GPL-2.0

//! The module's tracepoints.
//!
//! They are defined in C, because `declare_trace!` sees only the kernel's own bindings.

use kernel::prelude::*;

/// A command has arrived.
#[inline]
pub fn command(cntlid: u16, qid: u16, sqe: &[u8; 64]) {
    // SAFETY: The tracepoint reads no further than the 64 bytes.
    unsafe { bindings::trace_command(cntlid, qid, sqe.as_ptr()) }
}

/// A command has completed.
#[inline]
pub fn completion(cntlid: u16, qid: u16, cid: u16, status: u16) {
    // SAFETY: The tracepoint takes plain values.
    unsafe { bindings::trace_completion(cntlid, qid, cid, status) }
}

/// Something has happened to a controller.
pub fn controller(cntlid: u16, event: &CStr, subnqn: &CStr, hostnqn: &CStr) {
    let [event, subnqn, hostnqn] = [event, subnqn, hostnqn].map(|text| text.as_char_ptr());
    // SAFETY: The strings are terminated, and the tracepoint copies them.
    unsafe { bindings::trace_controller(cntlid, event, subnqn, hostnqn) }
}
