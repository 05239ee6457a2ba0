// SPDX-License-Identifier: GPL-2.0

//! A namespace's own workers, for what may have to wait for the backend.
//!
//! Each kind of operation has a pool to itself, so none waits for a worker that another kind holds.
//! Reads and writes have pools for each CPU. Their workers share the threads of the queues' jobs,
//! so handing a batch over costs no context switch unless the backend does sleep.

mod backlog;
mod pool;

pub(crate) use pool::Pool;

use super::{
    backend::Storage,
    namespace_ref::NamespaceRef,
    operation::{Operation, Protected},
    request::{Request, Slot},
};
use kernel::{
    alloc::AllocError,
    cpu::CpuId,
    new_mutex,
    prelude::*,
    rbtree::RBTree,
    sync::{Arc, Mutex},
};
use kernel_ext::{
    owned::List,
    workqueue::{Handle, Kind, Workqueue},
};
use nvme_proto::zoned::Zoned;
use pool::Wakeup;

// A namespace has at most 16 workers on one CPU of one workqueue, which runs 2,048 there.
/// For the reads, and for the writes, of a backend that returns only when they are over.
const SYNCHRONOUS_WORKERS: u8 = 16;
const FLUSH_WORKERS: u8 = 4;
const ERASE_WORKERS: u8 = 3;
const SCAN_WORKERS: u8 = 8;
const RESERVATION_WORKERS: u8 = 1;

/// What a worker calls to carry out the operation of a request that has waited in a pool.
pub(crate) type Run = fn(&Pool, Request);

/// Where the workers of all namespaces run.
pub(crate) struct Workqueues {
    run: Run,
    bios: Handle,
    file_reads: Handle,
    file_writes: Handle,
    pub(super) lengthy: Handle,
}

impl Workqueues {
    /// Also returns their owners.
    pub(crate) fn new(run: Run) -> Result<([Workqueue; 4], Self)> {
        let (first, bios) = Workqueue::new(c"rnvmet_bio", Kind::Urgent)?;
        let (second, file_reads) = Workqueue::new(c"rnvmet_read", Kind::UrgentFileIo)?;
        let (third, file_writes) = Workqueue::new(c"rnvmet_write", Kind::UrgentFileIo)?;
        let (fourth, lengthy) = Workqueue::new(c"rnvmet_backend", Kind::Lengthy)?;
        let handles = Self {
            run,
            bios,
            file_reads,
            file_writes,
            lengthy,
        };
        Ok(([first, second, third, fourth], handles))
    }
}

/// The pools for the reads and writes of the queues on one CPU.
#[derive(Clone)]
pub(super) struct LocalPools {
    reads: Arc<Pool>,
    writes: Arc<Pool>,
}

#[pin_data]
pub(crate) struct Offload {
    run: Run,
    for_reads: Handle,
    for_writes: Handle,
    /// By CPU, each from its first namespace reference on.
    #[pin]
    local: Mutex<RBTree<u32, LocalPools>>,
    flushes: Arc<Pool>,
    /// Deallocate, Write Zeroes and Zone Management Send.
    erasures: Arc<Pool>,
    /// Verify, Compare, Copy, zone reports, and a drive's admin commands.
    scans: Arc<Pool>,
    reservations: Arc<Pool>,
}

impl Offload {
    pub(super) fn new(queues: &Workqueues, storage: Storage<'_>) -> Result<impl PinInit<Self>> {
        let [for_reads, for_writes, for_flushes] = match storage {
            Storage::Device(_) => [&queues.bios; 3],
            Storage::File(_) => [&queues.file_reads, &queues.file_writes, &queues.lengthy],
            #[cfg(CONFIG_RNVMET_PASSTHRU)]
            Storage::Drive(_) => [&queues.bios, &queues.bios, &queues.lengthy],
        }
        .map(Handle::clone);
        let run = queues.run;
        let flushes = Pool::new(&for_flushes, run)?;
        let erasures = Pool::new(&queues.lengthy, run)?;
        let scans = Pool::new(&queues.lengthy, run)?;
        let reservations = Pool::new(&queues.lengthy, run)?;
        Ok(pin_init!(Self {
            run,
            for_reads,
            for_writes,
            local <- new_mutex!(RBTree::new()),
            flushes,
            erasures,
            scans,
            reservations,
        }))
    }

    /// Returns the pools of this CPU. A queue that moves keeps them, and with them its order.
    pub(super) fn local_pools(&self) -> Result<LocalPools, AllocError> {
        let (mut local, cpu) = (self.local.lock(), CpuId::current().as_u32());
        if let Some(pools) = local.get(&cpu) {
            return Ok(pools.clone());
        }
        let pools = LocalPools {
            reads: Pool::new(&self.for_reads, self.run)?,
            writes: Pool::new(&self.for_writes, self.run)?,
        };
        let inserted = local.try_create_and_insert(cpu, pools.clone(), GFP_KERNEL);
        inserted.map(|_| pools).map_err(|_| AllocError)
    }

    /// Takes back the waiting commands that are `wanted`, from the pools of all CPUs.
    pub(crate) fn withdraw(&self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        let local = self.local.lock();
        self.withdraw_from(local.values(), wanted)
    }

    /// As [`Self::withdraw`], from the pools that all CPUs share and from `local`.
    pub(super) fn withdraw_from<'a>(
        &'a self,
        local: impl IntoIterator<Item = &'a LocalPools>,
        wanted: impl Fn(&Slot) -> bool,
    ) -> List<Slot> {
        let local = local
            .into_iter()
            .flat_map(|pools| [&pools.reads, &pools.writes]);
        let shared = [
            &self.flushes,
            &self.erasures,
            &self.scans,
            &self.reservations,
        ];
        let mut withdrawn = List::default();
        for pool in Iterator::chain(local, shared) {
            withdrawn.append(pool.withdraw(&wanted));
        }
        withdrawn
    }
}

/// Puts off the workers for reads and writes until it is dropped, so that they find a whole batch.
///
/// One could otherwise start on the first command, since it outranks the jobs of RDMA.
#[derive(Default)]
pub(crate) struct Batch {
    reads: Option<Wakeup>,
    writes: Option<Wakeup>,
}

/// Has the operation of `request`, which holds `namespace`, run where it may sleep.
///
/// Reads and writes take turns by queue, as they would for a device's tags, and the rest by host.
pub(crate) fn push(namespace: &NamespaceRef, mut request: Request, batch: &mut Batch) {
    let (shared, host) = (&namespace.offload, namespace.host_key());
    let mut at_once = None;
    let mut wakeup = &mut at_once;
    let (pool, workers, flow) = match request.operation {
        Operation::Transfer(transfer) => {
            let pool;
            (pool, wakeup) = local_pool(namespace, &request.operation, batch);
            // One worker keeps the order, and is enough to fill a device that it need not wait for.
            let synchronous = namespace.backend.is_synchronous(transfer.direction);
            let workers = if synchronous { SYNCHRONOUS_WORKERS } else { 1 };
            (pool, workers, namespace.queue_key())
        }
        Operation::Zoned(Zoned::Append { .. })
        | Operation::Protected(
            Protected::Read | Protected::Send | Protected::Receive | Protected::Write,
        ) => {
            let pool;
            (pool, wakeup) = local_pool(namespace, &request.operation, batch);
            (pool, 1, namespace.queue_key())
        }
        Operation::Flush | Operation::ShutdownFlush => (&shared.flushes, FLUSH_WORKERS, host),
        Operation::Deallocate(_)
        | Operation::Zero(_)
        | Operation::Protected(Protected::Zero { .. })
        | Operation::Zoned(Zoned::Manage(_)) => (&shared.erasures, ERASE_WORKERS, host),
        Operation::Verify(_)
        | Operation::Protected(Protected::Verify(_))
        | Operation::Copy(_)
        | Operation::Execute => (&shared.scans, SCAN_WORKERS, host),
        // Hosts lock with the first and wait for the others, so none queues behind their copies.
        Operation::Compare(_)
        | Operation::Protected(Protected::Compare)
        | Operation::Zoned(Zoned::Report(_))
        | Operation::ExplainZoneFailure(_) => (&shared.scans, SCAN_WORKERS, host.wrapping_add(1)),
        Operation::ChangeReservation(_) | Operation::PersistReservations(_) => {
            (&shared.reservations, RESERVATION_WORKERS, host)
        }
    };
    request.flow = flow;
    Pool::push(pool, request, workers, wakeup);
}

/// Returns the pool for a read or write, and its part of `batch`.
#[inline]
fn local_pool<'a, 'b>(
    namespace: &'a NamespaceRef,
    operation: &Operation,
    batch: &'b mut Batch,
) -> (&'a Arc<Pool>, &'b mut Option<Wakeup>) {
    if operation.is_read() {
        (&namespace.pools.reads, &mut batch.reads)
    } else {
        (&namespace.pools.writes, &mut batch.writes)
    }
}
