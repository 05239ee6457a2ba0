// SPDX-License-Identifier: GPL-2.0

//! Reading and writing the memory of a host that is on this machine, without a buffer of ours.

use super::Queue;
use crate::model::{
    backend::Usage,
    request::{Request, Slot},
    subsystem::DRIVE,
};
use nvme_proto::{
    command::{nvm::Nvm, Command},
    passthru::Passthru,
    zoned::Zoned,
};

impl Queue {
    /// As [`Self::submit`], for a command whose `pages` the transport has filled in. If its backend
    /// cannot use them, they are given back, and the command goes on with a buffer.
    #[inline]
    pub(crate) fn submit_in_place(&mut self, mut request: Request, len: u32) {
        if self.takes_pages(&request).is_none() {
            request.pages.give_back();
            return self.submit(request, len);
        }
        match self.check_length(&mut request, len) {
            Ok(()) => self.execute(request),
            Err(error) => self.fail(request, error),
        }
    }

    #[inline]
    fn takes_pages(&mut self, request: &Slot) -> Option<()> {
        let nsid = request.sqe.nsid.get();
        let (nsid, usage) = match request.command.ok()? {
            Command::Nvm(Nvm::Read { .. }) => (nsid, Usage::Read),
            Command::Nvm(Nvm::Write { .. }) => (nsid, Usage::Write),
            Command::Nvm(Nvm::Zoned(Zoned::Append { .. })) => (nsid, Usage::Append),
            Command::Passthru(Passthru::Io(_)) => (DRIVE, Usage::Write),
            _ => return None,
        };
        let controller = &self.state.membership()?.controller;
        let namespace = self.namespaces.get(nsid, controller, &self.notifier).ok()?;
        let is_plain = !controller.has_protection && request.sqe.half().is_none();
        (is_plain && !request.pages.is_empty() && namespace.backend.takes(&request.pages, usage))
            .then_some(())
    }
}
