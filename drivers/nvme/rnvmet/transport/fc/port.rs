// SPDX-License-Identifier: GPL-2.0

//! The job of an adapter's port: it answers link services (§8) and sees associations out.

use super::{
    address_of,
    association::Association,
    directory::{AdapterEntry, Directory},
    refusal::{self, Refusal},
};
use crate::model::notifier::Notifier;
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    nvme::fc::{LinkRequest, TargetPort},
    task::{Job, Next, Task, Waker},
    time::Instant,
    util,
    workqueue::Handle,
};
use nvme_proto::fc::{CreateAssociation, Message, Reject, Request};

/// How many link services are answered before other work has its turn.
const BUDGET: usize = 16;
/// How many ended associations may wait for their hosts. They count in no quota of a port.
const MAX_LINGERING: usize = 1024;

/// The fields are dropped in this order, so that the address is free when the adapter goes on.
struct Port {
    associations: KVVec<KBox<Association>>,
    entry: AdapterEntry,
    waker: Waker,
    adapter: TargetPort,
}

pub(super) fn start(directory: &Arc<Directory>, workers: &Handle, adapter: TargetPort) -> Result {
    let task = Task::new(workers)?;
    adapter.set_waker(task.waker());
    let port = Port {
        associations: KVVec::new(),
        entry: AdapterEntry::new(
            directory,
            address_of(adapter.names()),
            Notifier::new(task.waker()),
        )?,
        waker: task.waker(),
        adapter,
    };
    task.start(KBox::new(port, GFP_KERNEL)?);
    Ok(())
}

impl Job for Port {
    fn run(&mut self) -> Next {
        // A host sends its own Disconnect before it answers ours. So the answers are read first,
        // and that Disconnect still finds its association.
        self.associations.iter_mut().for_each(|a| a.heed_answer());
        let mut next = Next::Soon;
        for _ in 0..BUDGET {
            let Some(request) = self.adapter.next_request() else {
                next = Next::OnWake;
                break;
            };
            self.serve(request);
        }
        // Only now, so that no association is missed whose Create Association was waiting.
        let leaving = self.adapter.is_leaving();
        if leaving || self.adapter.take_host_lost() {
            let cut_off = self.associations.iter_mut();
            cut_off
                .filter(|a| leaving || a.host.is_lost())
                .for_each(|a| a.cut_off());
        }
        let lingering = self.associations.iter_mut().filter(|a| a.lingers());
        lingering
            .rev()
            .skip(MAX_LINGERING)
            .for_each(|a| a.cut_off());
        let now = Instant::now();
        self.associations
            .retain(|association| match association.advance(&self.waker, now) {
                Next::Done => false,
                due => {
                    next = next.earliest(due);
                    true
                }
            });
        if leaving && self.associations.is_empty() {
            return Next::Done;
        }
        if self.entry.notifier.take() {
            self.adapter.announce_change();
        }
        next
    }
}

impl Port {
    fn serve(&mut self, request: LinkRequest) {
        let payload = request.payload();
        let answer = match Request::decode(payload) {
            Ok(Request::CreateAssociation(create)) => self.create_association(&request, &create),
            Ok(Request::CreateConnection(id, queue)) => find(&mut self.associations, &request, id)
                .and_then(|association| association.add_connection(&self.adapter, queue))
                .map(|connection| Message::connection_created(payload, connection)),
            Ok(Request::Disconnect(id)) => match find(&mut self.associations, &request, id) {
                Ok(association) => {
                    if let Some(first) = association.disconnect(request) {
                        self.reject(first, Refusal::unable("it has repeated its Disconnect"));
                    }
                    return;
                }
                Err(refusal) => Err(refusal),
            },
            Err(reject) => Err(reject.into()),
        };
        match answer {
            Ok(accept) => request.respond(accept.as_bytes()),
            Err(refusal) => self.reject(request, refusal),
        }
    }

    fn reject(&self, request: LinkRequest, Refusal { reject, cause }: Refusal) {
        if let Some(cause) = cause {
            let (endpoint, host) = (self.entry.endpoint(), request.host_names());
            refusal::log(endpoint.as_deref(), self.adapter.names(), host, cause);
        }
        let message = Message::reject(request.payload(), reject);
        request.respond(message.as_bytes());
    }

    fn create_association(
        &mut self,
        request: &LinkRequest,
        create: &CreateAssociation,
    ) -> Result<Message, Refusal> {
        let endpoint = self.entry.endpoint();
        let endpoint =
            endpoint.ok_or(Refusal::unable("no port has that address and a subsystem"))?;
        if self.adapter.is_leaving() {
            return Err(Refusal::unable("the adapter is going away"));
        }
        if request.host().is_lost() {
            return Err(Refusal::unable("it has logged out"));
        }
        if self.associations.reserve(1, GFP_KERNEL).is_err() {
            return Err(Reject::InsufficientResources.into());
        }
        let id = self.unused_id();
        let (association, admin) =
            Association::new(id, request, create, endpoint, &self.adapter, &self.waker)?;
        // Cannot fail: the room was reserved above.
        let _ = self.associations.push_within_capacity(association);
        Ok(Message::association_created(request.payload(), id, admin))
    }

    /// Random, so that an identifier is not used again while frames may still bear it (§4.3.4).
    fn unused_id(&self) -> u64 {
        loop {
            let mut random = [0; 8];
            util::fill_random(&mut random);
            let id = u64::from_ne_bytes(random);
            // To the Linux host, 0 means that it has no association.
            if id != 0 && self.associations.iter().all(|other| other.id != id) {
                return id;
            }
        }
    }
}

/// Finds an association, which only the host that created it may name.
fn find<'a>(
    associations: &'a mut [KBox<Association>],
    request: &LinkRequest,
    id: u64,
) -> Result<&'a mut Association, Refusal> {
    let found = associations
        .iter_mut()
        .find(|a| a.id == id && a.host == *request.host());
    found
        .map(|association| &mut **association)
        .ok_or(Reject::InvalidAssociation.into())
}
