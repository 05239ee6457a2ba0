// SPDX-License-Identifier: GPL-2.0

//! The flushes of a normal shutdown, which the admin queue starts once the I/O queues have drained.

use super::Queue;
use crate::model::{
    controller::Controller,
    namespace_ref::{Denied, NamespaceRef},
    offload::Batch,
    operation::Operation,
    request::Request,
};
use kernel::sync::Arc;

impl Queue {
    pub(super) fn start_shutdown_flushes(&mut self, controller: &Arc<Controller>) {
        let next = || {
            let mut state = controller.lock();
            state
                .is_due_to_flush()
                .then(|| state.unflushed.begin_flush())?
        };
        while let Some(nsid) = next() {
            let Err(denied) = self.start_shutdown_flush(nsid, controller) else {
                continue;
            };
            let unflushed = &mut controller.lock().unflushed;
            unflushed.end_flush(false);
            match denied {
                // The namespace has gone, and disabling flushes it.
                Denied::Error(_) => {}
                // The host's next look at CSTS brings us back.
                Denied::Later => return unflushed.add(nsid),
            }
        }
    }

    fn start_shutdown_flush(
        &mut self,
        nsid: u32,
        controller: &Arc<Controller>,
    ) -> Result<(), Denied> {
        let namespace = NamespaceRef::for_flush(nsid, controller, &self.notifier)?;
        let mut request = self.buffers.take_slot(&self.mailbox)?;
        self.in_backend = self.in_backend.saturating_add(1);
        request.enter_backend(namespace, Operation::ShutdownFlush, self.now);
        // It is no command that could be aborted, or run again.
        request.begun = true;
        self.defer(request, &mut Batch::default());
        Ok(())
    }

    #[cold]
    pub(super) fn end_shutdown_flush(&mut self, mut request: Request) {
        if let Some(membership) = self.membership().filter(|_| !self.notifier.is_stopped()) {
            // The association stays: Linux would wait a minute for its last look at CSTS.
            let (controller, failed) = (&*membership.controller, request.outcome.is_err());
            if failed {
                host_warn!("{controller} failed: the flush for its shutdown failed");
            }
            controller.lock().unflushed.end_flush(failed);
        }
        request.namespace = None;
        self.recycle(request);
    }
}
