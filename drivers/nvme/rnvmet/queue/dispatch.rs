// SPDX-License-Identifier: GPL-2.0

//! Running a command: the queue asks its handler, and carries out the answer.

use super::Queue;
use crate::{
    command::{admin, nvm, Action, Context, Turn},
    model::{
        namespace_ref::NamespaceRef,
        ranges::{Grant, RangeLocks},
        request::{Request, Slot},
    },
};
use nvme_proto::{
    cluster::stripes::Access,
    command::{admin::Admin, Command},
    passthru::Passthru,
    status::{Error, Status},
};

impl Queue {
    #[inline(always)]
    pub(super) fn run(&mut self, mut request: Request) {
        // The state may have changed since the command arrived.
        self.check_notifier();
        let Some(gate) = self.state.gate() else {
            return self.finish(request, Err(Status::ABORTED_SQ_DELETION.into()));
        };
        if let Some(status) = self.away.untrack(&mut request) {
            return self.fail(request, status.into());
        }
        if let Err(error) = gate.check(&request.sqe) {
            return self.fail(request, error);
        }
        if let Err(error) = request.command {
            return self.fail(request, error);
        }
        if request.sqe.half().is_some() && request.partner.is_none() {
            match self.meet(request) {
                Some(pair) => request = pair,
                None => return,
            }
        }
        match request.command {
            Ok(Command::Nvm(command)) => {
                let action = self.ask(|context| nvm::execute(context, command, &mut request));
                self.carry_out(action, request);
            }
            Ok(Command::Admin(command)) => self.run_admin(command, request),
            Ok(Command::Passthru(command)) => self.run_passthru(command, request),
            Ok(Command::Fabrics(command)) => self.run_fabrics(command, request),
            Err(error) => self.finish(request, Err(error)),
        }
    }

    #[inline(never)]
    fn run_admin(&mut self, command: Admin, mut request: Request) {
        // Any command shows that the host is alive, as Identify says (TBKAS).
        self.restart_timer();
        let action = self.ask(|context| admin::execute(context, command, &mut request));
        self.carry_out_slowly(action, request);
    }

    #[cfg(CONFIG_RNVMET_PASSTHRU)]
    #[inline(never)]
    fn run_passthru(&mut self, command: Passthru, request: Request) {
        self.restart_timer();
        let action = self.ask(|context| crate::command::passthru::execute(context, command));
        self.carry_out(action, request);
    }

    #[cfg(not(CONFIG_RNVMET_PASSTHRU))]
    fn run_passthru(&mut self, _: Passthru, request: Request) {
        self.finish(request, Err(Status::INVALID_OPCODE.into()));
    }

    /// Spares the host sending data for a command that cannot succeed.
    #[inline(never)]
    pub(super) fn check_before_fetch(&mut self, request: &Slot) -> Result<(), Error> {
        match (request.command, self.context()) {
            (Ok(Command::Nvm(command)), Some(context)) => {
                nvm::check_before_fetch(context, command, request)
            }
            _ => Ok(()),
        }
    }

    /// Calls a handler, which only a queue with a controller may do.
    #[inline]
    fn ask(&mut self, handler: impl FnOnce(Context<'_>) -> Action) -> Action {
        match self.context() {
            Some(context) => handler(context),
            None => Action::Complete(Err(Status::COMMAND_SEQUENCE_ERROR.into())),
        }
    }

    #[inline]
    fn context(&mut self) -> Option<Context<'_>> {
        Some(Context {
            controller: &self.state.membership()?.controller,
            port: &self.endpoint.port,
            peer: &self.peer,
            namespaces: &mut self.namespaces,
            notifier: &self.notifier,
        })
    }

    #[inline(always)]
    fn carry_out(&mut self, action: Action, request: Request) {
        match action {
            Action::Submit(namespace, transfer) => self.start(request, namespace, transfer),
            action => self.carry_out_slowly(action, request),
        }
    }

    #[inline(never)]
    fn carry_out_slowly(&mut self, action: Action, mut request: Request) {
        match action {
            Action::Complete(outcome) => {
                if request.due.is_some_and(|due| due > self.now) {
                    self.refund(&mut request);
                }
                self.finish(request, outcome);
            }
            Action::Submit(namespace, transfer) => self.start(request, namespace, transfer),
            Action::Offload(namespace, operation) => self.offload(request, namespace, operation),
            Action::AwaitTurn(namespace, turn) => {
                if let Some(mut request) = self.await_turn(request, &namespace, &turn) {
                    // It has had its turn, so this does not come here again.
                    let action = turn.proceed(namespace, &mut request);
                    self.carry_out_slowly(action, request);
                }
            }
            Action::Propose(sharing, host, change) => {
                if let Some(request) = sharing.propose(request, host, change) {
                    self.postponed.push_back(request);
                }
            }
            Action::Retry => self.postponed.push_back(request),
            Action::AwaitEvent => self.await_event(request),
            Action::ForwardAbort { qid } => {
                if let Some(membership) = self.membership() {
                    membership.controller.forward_abort(request, qid);
                }
            }
        }
    }

    /// Returns `request` unless this server or another keeps it back.
    fn await_turn(
        &mut self,
        mut request: Request,
        namespace: &NamespaceRef,
        turn: &Turn,
    ) -> Option<Request> {
        // Other servers must not wait for whatever it waits for here.
        let permit = request.permit.take();
        let mut request = self.await_local_turn(request, namespace, turn)?;
        if let Some(sharing) = namespace.sharing().filter(|_| turn.writes) {
            request = sharing.admit(request, Access::to(&turn.bytes, turn.exclusive))?;
            request.permit = permit;
        }
        Some(request)
    }

    /// Returns `request` unless its zone, the write barrier, a rate limit or a fused operation
    /// keeps it back.
    #[inline]
    fn await_local_turn(
        &mut self,
        mut request: Request,
        namespace: &NamespaceRef,
        turn: &Turn,
    ) -> Option<Request> {
        if self.zone_order.holds_back(&request) && request.sqe.half().is_none() {
            self.dependents.push_back(request);
            return None;
        }
        if turn.writes && namespace.holds_writes() {
            // Other hosts would wait for its blocks.
            request.claim = None;
            self.held_back.push_back(request);
            return None;
        }
        let request = self.pace(request, namespace)?;
        if !(turn.exclusive || (turn.writes && namespace.claims_ranges)) {
            return Some(request);
        }
        match RangeLocks::claim(
            &namespace.ranges,
            request,
            turn.bytes.clone(),
            turn.exclusive,
        ) {
            Grant::Now(request) => return Some(request),
            Grant::Later => {}
            Grant::AfterEpoch(request) => {
                namespace.renew_references(namespace.subsystem(), Some(request));
            }
            Grant::NoMemory(request) => self.postponed.push_back(request),
        }
        None
    }
}
