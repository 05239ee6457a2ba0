// SPDX-License-Identifier: GPL-2.0

//! Subsystems that several servers export.
//!
//! Each enabled namespace of such a subsystem has a [`Sharing`], which is all that commands and
//! configfs see. Its agent is a job that runs the protocol of [`nvme_proto::cluster`], so only
//! agents ever wait inside the lock manager. All of them use the server's one [`Membership`].

#[cfg(CONFIG_RNVMET_CLUSTER)]
mod agent;
#[cfg(CONFIG_RNVMET_CLUSTER)]
mod lock;
#[cfg(CONFIG_RNVMET_CLUSTER)]
mod membership;
mod proposals;
mod sharing;
mod writers;

#[cfg(CONFIG_RNVMET_CLUSTER)]
pub(super) use membership::Membership;
pub(crate) use sharing::Sharing;
pub(crate) use writers::Permit;

use super::{
    active_namespace::ActiveNamespace,
    backend::Storage,
    subsystem::{self, Subsystem},
    Target,
};
use crate::refusal::{refuse, Verdict};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    errno::EOPNOTSUPP,
    task::{Job, Task},
    time::{Duration, Instant},
};
use nvme_proto::cluster::MAX_REGISTRANTS;

/// For how long the administrator's call waits for the other servers.
const PATIENCE: Duration = Duration::from_secs(20);

/// An agent that is ready to start, so that starting cannot fail.
struct Prepared {
    namespace: Arc<ActiveNamespace>,
    sharing: Arc<Sharing>,
    task: Task,
    agent: KBox<dyn Job>,
}

impl Prepared {
    fn new(
        target: &Arc<Target>,
        subsystem: &Arc<Subsystem>,
        namespace: &Arc<ActiveNamespace>,
    ) -> Verdict<Self> {
        check(namespace)?;
        let task = Task::new(&target.backend_workers.lengthy)?;
        let sharing = Sharing::new(target, subsystem, namespace, task.waker())?;
        Ok(Self {
            namespace: namespace.clone(),
            agent: agent_for(&sharing)?,
            sharing,
            task,
        })
    }

    /// It needs the subsystem's lock, if hosts can see the namespace.
    fn start(self) {
        let namespace = self.namespace;
        namespace.set_ana_group(namespace.ana_group(), true);
        namespace.epochs.watch(self.task.waker());
        namespace.sharing.populate(self.sharing);
        self.task.start(self.agent);
    }
}

#[cfg(CONFIG_RNVMET_CLUSTER)]
fn agent_for(sharing: &Arc<Sharing>) -> Result<KBox<dyn Job>> {
    Ok(KBox::new(agent::Agent::new(sharing), GFP_KERNEL)?)
}

#[cfg(not(CONFIG_RNVMET_CLUSTER))]
fn agent_for(_: &Arc<Sharing>) -> Result<KBox<dyn Job>> {
    Err(EOPNOTSUPP)
}

fn check(namespace: &ActiveNamespace) -> Verdict {
    let registrants = |r: &Arc<super::reservation::Reservations>| r.table().registrants().len();
    let cause = if !matches!(namespace.backend.storage(), Storage::Device(_)) {
        "a cluster needs a block device without buffered_io, since a cache would hide the writes \
         of the other servers"
    } else if namespace.zones.is_some() {
        "a cluster cannot share a zoned device, since each server keeps its own write pointers"
    } else if namespace.reservations.as_ref().map_or(0, registrants) > MAX_REGISTRANTS {
        "a cluster can share no more than 128 registrants"
    } else {
        return Ok(());
    };
    refuse(EINVAL, cause)
}

/// Makes a subsystem a clustered one, or a server's own.
///
/// nvmetcli enables namespaces before it writes a subsystem's attributes, so those join now.
pub(crate) fn set_clustered(target: &Arc<Target>, subsystem: &Arc<Subsystem>, on: bool) -> Verdict {
    let mut state = subsystem.lock();
    if on == state.is_clustered {
        return Ok(());
    }
    if !cfg!(CONFIG_RNVMET_CLUSTER) {
        return refuse(EOPNOTSUPP, "the module was built without clusters");
    }
    if state.drive().is_some() {
        return refuse(
            EINVAL,
            "passthru is enabled, and the drive has its own state",
        );
    }
    if !state.endpoints.is_empty() || state.controllers().next().is_some() {
        return refuse(EBUSY, "it is linked to a port, or still has controllers");
    }
    let mut agents = KVec::new();
    for namespace in state.namespaces.enabled() {
        if !on {
            return refuse(EBUSY, "a namespace is enabled");
        }
        let prepared = Prepared::new(target, subsystem, namespace.as_arc())?;
        agents.push(prepared, GFP_KERNEL)?;
    }
    agents.into_iter().for_each(Prepared::start);
    state.is_clustered = on;
    Ok(())
}

/// Comes before a change of what the other servers have checked, and has that checked again.
pub(crate) fn renegotiate(subsystem: &subsystem::State) -> Verdict {
    if subsystem.is_clustered && !subsystem.endpoints.is_empty() {
        return refuse(EBUSY, "it is clustered, and linked to a port");
    }
    let shared = subsystem.namespaces.enabled().filter_map(|n| n.sharing());
    shared.for_each(|sharing| sharing.doubt());
    Ok(())
}

/// Has a namespace that is about to be enabled join its cluster, if it has one.
///
/// It is refused if the other servers say so in time. If they are silent, it joins when it can.
pub(super) fn join(
    target: &Arc<Target>,
    subsystem: &Arc<Subsystem>,
    namespace: &Arc<ActiveNamespace>,
) -> Verdict {
    if !subsystem.lock().is_clustered {
        return Ok(());
    }
    let prepared = Prepared::new(target, subsystem, namespace)?;
    let sharing = prepared.sharing.clone();
    prepared.start();
    sharing.await_verdict(deadline(target))
}

/// Takes a namespace that has no command left out of its cluster, if it has one.
pub(super) fn leave(namespace: &ActiveNamespace) {
    if let Some(sharing) = namespace.sharing() {
        sharing.detach();
        #[cfg(CONFIG_RNVMET_CLUSTER)]
        sharing.target.cluster.await_departure(sharing);
    }
}

/// Many calls in a row wait no longer for a cluster that is down than one does.
#[cfg_attr(not(CONFIG_RNVMET_CLUSTER), expect(unused_variables))]
fn deadline(target: &Target) -> Instant {
    #[cfg(CONFIG_RNVMET_CLUSTER)]
    if let Some(since) = target.cluster.down_since() {
        return since.saturating_add(PATIENCE);
    }
    Instant::now().saturating_add(PATIENCE)
}
