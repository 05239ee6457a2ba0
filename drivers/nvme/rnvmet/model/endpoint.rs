// SPDX-License-Identifier: GPL-2.0

//! A port as its connections see it, from its start to its stop.

use super::{
    notifier::Notifier,
    object_counts::{Counted, Kind},
    port::{Port, Settings},
    transport::Capabilities,
    Target,
};
use kernel::{
    new_mutex,
    prelude::*,
    rbtree::RBTree,
    sync::{
        atomic::{Acquire, AtomicFlag, Release},
        Arc, Mutex,
    },
};
use kernel_ext::{
    errno::ESHUTDOWN,
    time::{Duration, Instant},
};
use nvme_proto::text::Text;

/// The most entries that an admin queue may have.
pub(crate) const ADMIN_QUEUE_SIZE: u16 = 256;

/// For how long after its start a port is taken to be still being configured.
const SETUP_TIME: Duration = Duration::from_secs(3);

const MIN_QUEUE_SIZE: i32 = 16;
const MAX_QUEUE_SIZE: i32 = 1024;

/// MDTS counts in these bytes, as a power of two.
const MDTS_UNIT: u32 = 4096;
/// 4 MiB, the size at which Linux splits I/O for nvmet, which states no limit. A host that comes from
/// nvmet resends its commands before it applies ours.
const DEFAULT_MDTS: u8 = 10;
/// 16 MiB, which a queue must be able to buffer.
const MAX_MDTS: u8 = 12;
/// 4 MiB, since hosts read the whole discovery log with one command.
const DISCOVERY_MDTS: u8 = 10;

/// What only the transport knows about a connection.
pub(crate) struct Peer {
    /// The host's address.
    pub(crate) host_traddr: Text<64>,
    /// The address that the host used, if the port listens on many.
    pub(crate) local_traddr: Option<Text<64>>,
}

#[pin_data]
pub(crate) struct Endpoint {
    pub(crate) target: Arc<Target>,
    pub(crate) port: Arc<Port>,
    /// The port's settings, with the defaults filled in.
    pub(crate) settings: Settings,
    pub(crate) capabilities: Capabilities,
    started: Instant,
    closed: AtomicFlag,
    /// Every queue, connected or not, by the address of its notifier.
    #[pin]
    queues: Mutex<RBTree<usize, Arc<Notifier>>>,
    _counted: Counted,
}

impl Endpoint {
    pub(super) fn new(
        target: &Arc<Target>,
        port: &Arc<Port>,
        settings: &Settings,
        capabilities: Capabilities,
    ) -> Result<Arc<Self>> {
        let or = |value: i32, default| if value < 0 { default } else { value };
        let settings = Settings {
            inline_data_size: or(settings.inline_data_size, capabilities.default_inline_data)
                .min(capabilities.max_inline_data),
            max_queue_size: or(settings.max_queue_size, capabilities.default_queue_size)
                .clamp(MIN_QUEUE_SIZE, MAX_QUEUE_SIZE)
                .min(capabilities.max_queue_size),
            mdts: or(settings.mdts, 0),
            ..*settings
        };
        let endpoint = pin_init!(Self {
            target: target.clone(),
            port: port.clone(),
            settings,
            capabilities,
            started: Instant::now(),
            closed: AtomicFlag::new(false),
            queues <- new_mutex!(RBTree::new()),
            _counted: Counted::new(Kind::Endpoint),
        });
        Arc::pin_init(endpoint, GFP_KERNEL)
    }

    /// Returns one less than the most entries that an I/O queue may have.
    pub(crate) fn mqes(&self) -> u16 {
        (self.settings.max_queue_size as u16).saturating_sub(1)
    }

    /// Returns MDTS for a controller of either type.
    pub(crate) fn mdts(&self, discovery: bool) -> u8 {
        let wanted = match self.settings.mdts {
            _ if discovery => DISCOVERY_MDTS,
            0 => DEFAULT_MDTS,
            mdts => mdts as u8,
        };
        wanted.min(MAX_MDTS).min(self.capabilities.max_mdts)
    }

    /// Returns what [`Self::mdts`] means in bytes.
    pub(crate) fn max_transfer(&self, discovery: bool) -> u32 {
        MDTS_UNIT.wrapping_shl(self.mdts(discovery).into())
    }

    /// Returns how much data the capsule of an I/O command may hold. IOCCSZ counts in 16 bytes.
    pub(crate) fn inline_data_len(&self) -> u32 {
        let len = self.settings.inline_data_size.unsigned_abs();
        len.min(self.max_transfer(false)) & !15
    }

    pub(crate) fn is_new(&self) -> bool {
        Instant::now() < self.started.saturating_add(SETUP_TIME)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Acquire)
    }

    pub(super) fn close(&self) {
        let queues = self.queues.lock();
        self.closed.store(true, Release);
        queues.values().for_each(|notifier| notifier.notify());
    }

    pub(crate) fn add_queue(&self, notifier: &Arc<Notifier>) -> Result {
        let mut queues = self.queues.lock();
        if self.is_closed() {
            return Err(ESHUTDOWN);
        }
        queues.try_create_and_insert(Arc::as_ptr(notifier).addr(), notifier.clone(), GFP_KERNEL)?;
        Ok(())
    }

    pub(crate) fn remove_queue(&self, notifier: &Arc<Notifier>) {
        self.queues.lock().remove(&Arc::as_ptr(notifier).addr());
    }
}
