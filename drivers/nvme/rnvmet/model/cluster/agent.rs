// SPDX-License-Identifier: GPL-2.0

//! The job that runs the protocol for one namespace.

use super::{lock::Lock, writers::Commands, Membership, Sharing};
use crate::model::reservation::{self, Table};
use core::{future::Future, task};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};
use kernel_ext::{
    dlm::Lockspace,
    task::{Job, Next},
    time::{Duration, Instant},
};
use nvme_proto::{
    cluster::{
        description::Description,
        replica::{self, Change, Locks, Replica, Standing},
        stripes::{self, Stripe, Stripes},
        value::Update,
        Node, Nodes,
    },
    reservation::{HostId, Registrant},
    status,
};
use zerocopy::FromZeros;

/// After this time it asks again to join, or for what it could not have.
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Agent {
    sharing: Arc<Sharing>,
    is_user: bool,
    protocol: Option<Protocol>,
}

struct Protocol {
    /// `None` once it has left.
    replica: Option<Pin<KBox<dyn Future<Output = ()> + Send>>>,
    stripes: Stripes,
    locks: KVec<Stripe<Lock>>,
}

impl Protocol {
    fn new(
        sharing: &Arc<Sharing>,
        lockspace: &Arc<Lockspace<Membership>>,
        node: Node,
    ) -> Result<Self> {
        let lock = |has_value| Lock::new(lockspace, sharing, has_value);
        let mut locks = KVec::with_capacity(stripes::COUNT, GFP_KERNEL)?;
        for _ in 0..stripes::COUNT {
            locks.push(Stripe::new(lock(false)?), GFP_KERNEL)?;
        }
        let own = Locks {
            token: lock(false)?,
            slots: (lock(true)?, lock(true)?),
            own_record: lock(true)?,
            other_record: lock(true)?,
        };
        let server = Server {
            sharing: sharing.clone(),
            next_attempt: Instant::BOOT,
        };
        let lineage = sharing.state.lock().lineage;
        let mut replica = KBox::new(Replica::new(server, own, node, lineage), GFP_KERNEL)?;
        let replica: KBox<dyn Future<Output = ()> + Send> =
            KBox::new(async move { replica.run().await }, GFP_KERNEL)?;
        Ok(Self {
            replica: Some(replica.into()),
            stripes: Stripes::default(),
            locks,
        })
    }

    /// Returns whether it has left, and holds no lock.
    fn poll(&mut self, sharing: &Arc<Sharing>) -> bool {
        // Whatever it waits for wakes the job.
        let context = &mut task::Context::from_waker(task::Waker::noop());
        (self.replica).take_if(|replica| replica.as_mut().poll(context).is_ready());
        if sharing.is_detached() {
            return Stripes::leave(&mut self.locks, &Commands(sharing)) && self.replica.is_none();
        }
        self.stripes.poll(&mut self.locks, &mut Commands(sharing));
        false
    }
}

impl Agent {
    pub(super) fn new(sharing: &Arc<Sharing>) -> Self {
        Self {
            sharing: sharing.clone(),
            is_user: false,
            protocol: None,
        }
    }

    /// Starts the protocol, if the server is in the lockspace by now.
    fn prepare(&mut self) -> Result {
        let membership = &self.sharing.target.cluster;
        if !self.is_user {
            Membership::add(membership, &self.sharing)?;
            self.is_user = true;
        }
        if let Some((lockspace, node)) = membership.lockspace() {
            self.protocol = Some(Protocol::new(&self.sharing, &lockspace, node)?);
        }
        Ok(())
    }
}

impl Job for Agent {
    fn run(&mut self) -> Next {
        let is_idle = self.protocol.is_none() && self.sharing.is_detached();
        let failed = self.protocol.is_none() && !is_idle && self.prepare().is_err();
        let has_left = self.protocol.as_mut().map(|own| own.poll(&self.sharing));
        if has_left.unwrap_or(is_idle) {
            self.protocol = None;
            self.sharing.target.cluster.remove(&self.sharing);
            return Next::Done;
        }
        match self.sharing.wants_timer.xchg(false, Relaxed) || failed {
            true => Next::At(Instant::now().saturating_add(RETRY)),
            false => Next::OnWake,
        }
    }
}

/// What the replica sees of the namespace.
struct Server {
    sharing: Arc<Sharing>,
    next_attempt: Instant,
}

impl replica::Server for Server {
    type Slots = KVVec<Registrant>;

    fn nodes(&self) -> Nodes {
        self.sharing.target.cluster.nodes()
    }

    fn describe(&self) -> Option<Description> {
        self.sharing.with_namespace(|namespace| {
            let subsystem = self.sharing.subsystem.lock();
            let reservations = namespace.reservations.as_ref();
            Description {
                size: namespace.backend.size().into(),
                serial: subsystem.identity.serial,
                model: subsystem.identity.model.padded(b' '),
                uuid: namespace.uuid,
                nguid: namespace.nguid,
                eui64: namespace.eui64,
                cntlid_min: subsystem.controllers.ids.min.into(),
                cntlid_max: subsystem.controllers.ids.max.into(),
                block_shift: namespace.block_shift,
                protection: namespace.stored_protection.map_or(0, |kind| kind as u8),
                rescap: reservations.map_or(0, |r| r.capabilities),
                ..Description::new_zeroed()
            }
        })
    }

    fn allocate(&self, count: usize) -> Option<Self::Slots> {
        reservation::slots(count).ok()
    }

    fn draft(&self) -> Option<Table> {
        self.sharing
            .with_namespace(|namespace| match &namespace.reservations {
                Some(reservations) => reservations.table().draft(reservation::slots).ok(),
                None => Some(Table::default()),
            })?
    }

    fn save(&mut self, table: &Table) -> bool {
        let saved = self.sharing.with_namespace(|namespace| {
            let reservations = namespace.reservations.as_ref();
            reservations.is_none_or(|reservations| reservations.save(table).is_ok())
        });
        saved == Some(true)
    }

    fn enforce(&mut self, update: Update<Self::Slots>) {
        let (sharing, lineage) = (&self.sharing, update.table.lineage);
        sharing.with_namespace(|namespace| {
            if let Some(reservations) = &namespace.reservations {
                let newer = sharing.state.lock().proposals.notice_mask;
                reservations.set_notice_mask(newer.unwrap_or(update.notice_mask));
                reservations.enforce(&update.origin, update.table, update.notices);
            }
            namespace.resize(&sharing.subsystem, || update.size);
        });
        sharing.state.lock().lineage = lineage;
    }

    fn begin_drain(&mut self) -> u64 {
        self.sharing.begin_drain()
    }

    fn is_drained(&self, mark: u64) -> bool {
        self.sharing.is_drained(mark)
    }

    fn set_standing(&mut self, standing: Standing) {
        self.next_attempt = Instant::now().saturating_add(RETRY);
        self.sharing.update(|state| state.standing = standing);
    }

    fn has_change(&self) -> bool {
        !self.sharing.state.lock().proposals.is_empty()
    }

    fn take_change(&mut self) -> Option<(HostId, Change)> {
        self.sharing.state.lock().proposals.take()
    }

    fn finish_change(&mut self, outcome: Result<(), status::Error>) {
        self.sharing.state.lock().proposals.finish(outcome);
        self.sharing.changed.notify_all();
    }

    fn take_doubt(&mut self) -> bool {
        self.sharing.take_doubt()
    }

    fn may_retry(&mut self) -> bool {
        self.sharing.wants_timer.store(true, Relaxed);
        self.sharing.take_doubt() || Instant::now() >= self.next_attempt
    }

    fn is_forced(&self) -> bool {
        self.sharing.state.lock().is_forced
    }

    fn is_leaving(&self) -> bool {
        self.sharing.is_detached()
    }
}
