// SPDX-License-Identifier: GPL-2.0

//! Counts of what is alive, in `rnvmet/objects` in debugfs, so that a leak shows.
//!
//! A count changes when memory is allocated or freed, and so not for a command that a queue serves
//! from its pools. `rnvmet/buffers` beside it shows how the total for buffers stands.

use super::memory::Memory;
use core::convert::Infallible;
use kernel::{
    debugfs::{Dir, File},
    fmt::{self, Formatter},
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

/// In the order of [`COUNTS`].
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Port,
    Endpoint,
    Referral,
    Host,
    Subsystem,
    Namespace,
    ActiveNamespace,
    Controller,
    Queue,
    Request,
}

static COUNTS: [(&str, Atomic<u64>); 10] = [
    ("ports", Atomic::new(0)),
    ("listeners", Atomic::new(0)),
    ("referrals", Atomic::new(0)),
    ("hosts", Atomic::new(0)),
    ("subsystems", Atomic::new(0)),
    ("namespaces", Atomic::new(0)),
    ("backends", Atomic::new(0)),
    ("controllers", Atomic::new(0)),
    ("queues", Atomic::new(0)),
    ("requests", Atomic::new(0)),
];

/// Counts the object that it is a field of. It may be dropped in any context.
pub(crate) struct Counted(Kind);

impl Counted {
    pub(crate) fn new(kind: Kind) -> Self {
        if let Some((_, count)) = COUNTS.get(kind as usize) {
            count.add(1, Relaxed);
        }
        Self(kind)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        if let Some((_, count)) = COUNTS.get(self.0 as usize) {
            count.fetch_sub(1, Relaxed);
        }
    }
}

/// Dropping it removes the files and their directory.
pub(crate) struct DebugFiles {
    _objects: Pin<KBox<File<()>>>,
    _buffers: Pin<KBox<File<Arc<Memory>>>>,
}

impl DebugFiles {
    /// The directory is not `nvmet`, where every name could be a subsystem's.
    pub(crate) fn new(memory: &Arc<Memory>) -> Result<Self> {
        let directory = Dir::new(c"rnvmet");
        let file = directory.read_callback_file(c"objects", (), &show);
        let _objects = KBox::pin_init::<Infallible>(file, GFP_KERNEL)?;
        let file = directory.read_callback_file(c"buffers", memory.clone(), &show_buffers);
        let _buffers = KBox::pin_init::<Infallible>(file, GFP_KERNEL)?;
        Ok(Self { _objects, _buffers })
    }
}

fn show_buffers(memory: &Arc<Memory>, f: &mut Formatter<'_>) -> fmt::Result {
    let usage = memory.usage();
    writeln!(f, "limit_bytes {}", usage.total)?;
    writeln!(f, "granted_bytes {}", usage.granted)?;
    writeln!(f, "users {}", usage.users)
}

fn show(_: &(), f: &mut Formatter<'_>) -> fmt::Result {
    for (name, count) in &COUNTS {
        writeln!(f, "{name} {}", count.load(Relaxed))?;
    }
    writeln!(f, "pages {}", kernel_ext::page::count())
}
