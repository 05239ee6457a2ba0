// SPDX-License-Identifier: GPL-2.0

//! A QEMU plugin that writes a line to QEMU's log for every 101 instructions of the guest.
//!
//! The trace events of devices go to the same log, so the lines between two events count the
//! instructions between them. Each is a dot and the address of the code that ran. It is for a guest
//! with one CPU.

use std::ffi::{c_char, c_int, c_uint, c_void, CString};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A prime, so as not to keep step with a loop.
const PERIOD: usize = 101;
const NO_REGISTERS: c_int = 0;

type Id = u64;
type Opaque = *mut c_void;

unsafe extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(id: Id, made: unsafe extern "C" fn(Id, Opaque));
    fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    fn qemu_plugin_tb_vaddr(block: Opaque) -> u64;
    fn qemu_plugin_register_vcpu_tb_exec_cb(
        block: Opaque,
        runs: extern "C" fn(c_uint, Opaque),
        registers: c_int,
        context: Opaque,
    );
    /// Does nothing unless the log has `plugin` among its items.
    fn qemu_plugin_outs(text: *const c_char);
}

static SINCE_TICK: AtomicUsize = AtomicUsize::new(0);

/// That of QEMU 10.0. A QEMU that does not support it refuses the plugin.
#[no_mangle]
#[allow(non_upper_case_globals)]
static qemu_plugin_version: c_int = 4;

#[no_mangle]
extern "C" fn qemu_plugin_install(id: Id, _: Opaque, _: c_int, _: *const *const c_char) -> c_int {
    // SAFETY: The identifier is ours.
    unsafe { qemu_plugin_register_vcpu_tb_trans_cb(id, translated) };
    0
}

/// # Safety
///
/// QEMU is translating `block`.
unsafe extern "C" fn translated(_id: Id, block: Opaque) {
    // SAFETY: The block is valid during this call.
    unsafe {
        // An address has 48 bits that count, which leaves 16 for the length.
        let both = ((qemu_plugin_tb_vaddr(block) as usize) << 16) | qemu_plugin_tb_n_insns(block);
        qemu_plugin_register_vcpu_tb_exec_cb(block, runs, NO_REGISTERS, both as Opaque);
    }
}

extern "C" fn runs(_cpu: c_uint, both: Opaque) {
    let count = SINCE_TICK.load(Relaxed) + (both.addr() & 0xffff);
    SINCE_TICK.store(count % PERIOD, Relaxed);
    for _ in 0..count / PERIOD {
        let address = both.addr() as isize >> 16;
        let line = CString::new(format!(".{address:x}\n")).unwrap_or_default();
        // SAFETY: The text is terminated.
        unsafe { qemu_plugin_outs(line.as_ptr()) };
    }
}
