// SPDX-License-Identifier: GPL-2.0

//! What we use of QEMU's plugin interface.

use std::ffi::{c_int, c_uint, c_void};

/// That of QEMU 10.0. A QEMU that does not support it refuses the plugin.
pub const VERSION: c_int = 4;
pub const NO_REGISTERS: c_int = 0;
pub const READS_AND_WRITES: c_int = 3;

pub type Id = u64;
pub type Access = u32;
pub type Opaque = *mut c_void;

unsafe extern "C" {
    /// Drops the plugin's callbacks and all translated code, and then calls `done`.
    pub fn qemu_plugin_reset(id: Id, done: extern "C" fn(Id));
    pub fn qemu_plugin_register_vcpu_idle_cb(id: Id, idle: extern "C" fn(Id, c_uint));
    pub fn qemu_plugin_register_vcpu_tb_trans_cb(id: Id, made: unsafe extern "C" fn(Id, Opaque));
    pub fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    pub fn qemu_plugin_tb_get_insn(block: Opaque, index: usize) -> Opaque;
    pub fn qemu_plugin_insn_vaddr(instruction: Opaque) -> u64;
    pub fn qemu_plugin_register_vcpu_mem_cb(
        instruction: Opaque,
        accessed: unsafe extern "C" fn(c_uint, Access, u64, Opaque),
        registers: c_int,
        kinds: c_int,
        context: Opaque,
    );
    pub fn qemu_plugin_mem_is_store(access: Access) -> bool;
    pub fn qemu_plugin_get_hwaddr(access: Access, address: u64) -> Opaque;
    pub fn qemu_plugin_hwaddr_phys_addr(place: Opaque) -> u64;
}
