// SPDX-License-Identifier: GPL-2.0

//! A QEMU plugin that counts the cache lines which the guest's kernel moves between CPUs.
//!
//! It listens on the abstract socket that its argument `socket=NAME` names. Each line of input
//! turns the counting on or off, and is answered by a line of `ADDRESS:COUNT`, one for each
//! instruction that has found its line taken since the last answer. While off, it costs nothing.

mod line;
mod qemu;

use line::{Line, MAX_CPUS};
use qemu::*;
use std::collections::BTreeMap;
use std::ffi::{c_char, c_int, c_uint, CStr};
use std::io::{self, BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;
use std::{iter, mem, thread};

const LINE_SIZE: usize = 64;
const GUEST_MEMORY: usize = 2 << 30;
const KERNEL_START: u64 = 1 << 63;

/// By physical address.
static LINES: LazyLock<Vec<Line>> = LazyLock::new(|| {
    let lines = iter::repeat_with(Line::default);
    lines.take(GUEST_MEMORY / LINE_SIZE).collect()
});
/// By the address of the instruction.
static TRANSFERS: Mutex<BTreeMap<usize, u64>> = Mutex::new(BTreeMap::new());
static SWITCH_WANTED: AtomicBool = AtomicBool::new(false);
static COUNTING: AtomicBool = AtomicBool::new(false);

#[no_mangle]
#[allow(non_upper_case_globals)]
static qemu_plugin_version: c_int = VERSION;

/// # Safety
///
/// `arguments` points to `count` strings.
#[no_mangle]
unsafe extern "C" fn qemu_plugin_install(
    id: Id,
    _qemu: Opaque,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    // SAFETY: There is one string.
    let argument = (count == 1).then(|| unsafe { CStr::from_ptr(*arguments) }.to_bytes());
    let Some(name) = argument.and_then(|text| text.strip_prefix(b"socket=")) else {
        eprintln!("cache model: the one argument is socket=NAME");
        return 1;
    };
    match SocketAddr::from_abstract_name(name).and_then(|at| UnixListener::bind_addr(&at)) {
        Ok(listener) => {
            thread::spawn(move || listener.incoming().try_for_each(|client| serve(&client?)));
            register(id);
            0
        }
        Err(error) => {
            eprintln!("cache model: cannot listen: {error}");
            1
        }
    }
}

fn serve(mut client: &UnixStream) -> io::Result<()> {
    for request in BufReader::new(client).lines() {
        request?;
        LazyLock::force(&LINES);
        let before = COUNTING.load(SeqCst);
        SWITCH_WANTED.store(true, SeqCst);
        while COUNTING.load(SeqCst) == before {
            thread::sleep(Duration::from_millis(10));
        }
        for (address, count) in mem::take(&mut *TRANSFERS.lock().unwrap()) {
            write!(client, "{address}:{count} ")?;
        }
        writeln!(client)?;
    }
    Ok(())
}

fn register(id: Id) {
    // SAFETY: The identifier is ours.
    unsafe { qemu_plugin_register_vcpu_idle_cb(id, idle) };
}

/// Only a CPU's own thread can have the code translated anew.
extern "C" fn idle(id: Id, _cpu: c_uint) {
    if SWITCH_WANTED.swap(false, SeqCst) {
        // SAFETY: The identifier is ours.
        unsafe { qemu_plugin_reset(id, switch) };
    }
}

extern "C" fn switch(id: Id) {
    register(id);
    if !COUNTING.fetch_not(SeqCst) {
        // SAFETY: The identifier is ours.
        unsafe { qemu_plugin_register_vcpu_tb_trans_cb(id, translated) };
    }
}

/// # Safety
///
/// QEMU is translating `block`.
unsafe extern "C" fn translated(_id: Id, block: Opaque) {
    // SAFETY: The block and its instructions are valid during this call.
    unsafe {
        for index in 0..qemu_plugin_tb_n_insns(block) {
            let instruction = qemu_plugin_tb_get_insn(block, index);
            let address = qemu_plugin_insn_vaddr(instruction);
            if address >= KERNEL_START {
                qemu_plugin_register_vcpu_mem_cb(
                    instruction,
                    accessed,
                    NO_REGISTERS,
                    READS_AND_WRITES,
                    address as Opaque,
                );
            }
        }
    }
}

/// # Safety
///
/// QEMU calls it after `access`.
unsafe extern "C" fn accessed(cpu: c_uint, access: Access, address: u64, instruction: Opaque) {
    // SAFETY: The access can be asked about during this call.
    let (physical, writes) = unsafe {
        let place = qemu_plugin_get_hwaddr(access, address);
        if place.is_null() || cpu >= MAX_CPUS {
            return;
        }
        let physical = qemu_plugin_hwaddr_phys_addr(place) as usize;
        (physical, qemu_plugin_mem_is_store(access))
    };
    let line = LINES.get(physical / LINE_SIZE);
    if line.is_some_and(|line| line.access(cpu, writes)) {
        let mut transfers = TRANSFERS.lock().unwrap();
        *transfers.entry(instruction.addr()).or_default() += 1;
    }
}
