// SPDX-License-Identifier: GPL-2.0

//! The protocol's locks, on the kernel's lock manager.

use super::{Membership, Sharing};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};
use kernel_ext::dlm::{self, Lockspace, Queueing};
use nvme_proto::cluster::lock::{self, Mode, Resource, Step};

/// A step that the lock manager fails is tried again, so the protocol sees no errors.
pub(super) struct Lock {
    lock: dlm::Lock<Membership>,
    sharing: Arc<Sharing>,
    /// The step that has not ended, and whether the lock manager has it.
    step: Option<(Resource, Step, bool)>,
    was_granted: bool,
}

impl Lock {
    pub(super) fn new(
        lockspace: &Arc<Lockspace<Membership>>,
        sharing: &Arc<Sharing>,
        has_value: bool,
    ) -> Result<Self> {
        Ok(Self {
            lock: dlm::Lock::new(lockspace, has_value, sharing.agent.clone())?,
            sharing: sharing.clone(),
            step: None,
            was_granted: false,
        })
    }

    fn submit(&mut self, resource: Resource, step: Step) {
        self.step = Some((resource, step, false));
        // The call would sleep. The agent is woken when the lock manager goes on.
        if !self.sharing.target.cluster.is_running() {
            return;
        }
        let name = resource.name(&self.sharing.subsystem.nqn, self.sharing.nsid);
        let mut request = |mode, queueing| self.lock.request(name.as_bytes(), mode, queueing);
        let submitted = match step {
            Step::Convert(mode) => request(translate(mode), Queueing::InTurn),
            Step::Try => request(dlm::Mode::Exclusive, Queueing::Never),
            Step::Nudge => request(dlm::Mode::Exclusive, Queueing::NeverButTell),
            Step::Unlock => self.lock.unlock(),
        };
        match submitted {
            Ok(()) => self.step = Some((resource, step, true)),
            Err(error) => self.complain(error),
        }
    }

    fn complain(&self, error: Error) {
        let (nsid, nqn) = (self.sharing.nsid, &self.sharing.subsystem.nqn);
        host_warn!("namespace {nsid} of {nqn}: the lock manager fails a request ({error:?})");
        self.sharing.wants_timer.store(true, Relaxed);
    }
}

fn translate(mode: Mode) -> dlm::Mode {
    match mode {
        Mode::Null => dlm::Mode::Null,
        Mode::ConcurrentRead => dlm::Mode::ConcurrentRead,
        Mode::ConcurrentWrite => dlm::Mode::ConcurrentWrite,
        Mode::ProtectedRead => dlm::Mode::ProtectedRead,
        Mode::ProtectedWrite => dlm::Mode::ProtectedWrite,
        Mode::Exclusive => dlm::Mode::Exclusive,
    }
}

impl lock::Lock for Lock {
    fn start(&mut self, resource: Resource, step: Step) {
        self.submit(resource, step);
    }

    fn outcome(&mut self) -> Option<bool> {
        match self.step {
            None => return Some(self.was_granted),
            Some((resource, step, false)) => self.submit(resource, step),
            Some((resource, step, true)) => match self.lock.poll()? {
                answer @ (Ok(()) | Err(EAGAIN)) => {
                    (self.step, self.was_granted) = (None, answer.is_ok());
                    return Some(self.was_granted);
                }
                Err(error) => {
                    self.step = Some((resource, step, false));
                    self.complain(error);
                }
            },
        }
        None
    }

    fn is_wanted(&self) -> bool {
        self.lock.is_wanted()
    }

    fn read(&self, offset: usize, into: &mut [u8]) -> bool {
        self.lock.read(offset, into)
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.lock.write(offset, bytes);
    }
}
