// SPDX-License-Identifier: GPL-2.0

//! Capsules: the gate, the commands, the data of Connect, the properties and flow control.

use crate::input::{command, counted, le, put, until_nul, Input};
use nvme_proto::{
    capsule::{Cqe, Direction, Sqe},
    command::{admin::Admin, fabrics::Fabrics, nvm::Nvm, Command, DataLen, QueueKind},
    connect::ConnectData,
    flow::SubmissionQueue,
    gate::QueueState,
    property::{csts, Phase, Registers},
};

struct Queue {
    kind: QueueKind,
    state: QueueState,
    must_authenticate: bool,
    registers: Registers,
    flow: SubmissionQueue,
    sqsize: u16,
    outstanding: u16,
}

impl Queue {
    fn open(&mut self) {
        self.state = match (self.kind, self.registers.phase()) {
            (QueueKind::Io, _) | (_, Phase::Ready) => QueueState::Ready(self.kind),
            _ => QueueState::Disabled(self.kind),
        };
    }

    /// Nothing gets past the gate that the state forbids.
    fn check_admitted(&self, command: &Command) {
        use {Fabrics as F, QueueKind as K, QueueState as S};
        let allowed = match (self.state, command) {
            (state, Command::Fabrics(F::Connect(_))) => state == S::Unconnected,
            (state, Command::Fabrics(F::Authenticate(_))) => state != S::Unconnected,
            (S::Unconnected | S::Unauthenticated, _) => false,
            (_, Command::Fabrics(F::Disconnect)) => self.kind == K::Io,
            (_, Command::Fabrics(_)) => self.kind != K::Io,
            (S::Disabled(_), _) => false,
            (S::Ready(kind), Command::Admin(_)) => kind != K::Io,
            (S::Ready(kind), Command::Nvm(_)) => kind == K::Io,
            (_, Command::Passthru(_)) => false,
        };
        assert!(allowed, "{command:?} in {:?}", self.state);
    }

    fn execute(&mut self, command: Command, sqe: &[u8; 64], data: &[u8]) {
        match command {
            Command::Fabrics(Fabrics::Connect(connect)) => {
                assert_eq!(le(&sqe[42..44]), connect.qid.into());
                assert_eq!(le(&sqe[44..46]), connect.sqsize.into());
                assert_ne!(connect.sqsize, 0);
                if is_connect_data(data) {
                    let flow_control = !connect.disable_flow_control;
                    let head = self.flow.complete_connect(connect.sqsize, flow_control);
                    assert_eq!(head, if flow_control { 1 } else { u16::MAX });
                    (self.sqsize, self.outstanding) = (connect.sqsize, self.outstanding - 1);
                    self.state = QueueState::Unauthenticated;
                    if !self.must_authenticate {
                        self.open();
                    }
                }
            }
            Command::Fabrics(Fabrics::Authenticate(len)) => {
                assert!((1..=8192).contains(&len));
                self.open();
            }
            Command::Fabrics(Fabrics::Configure(cc)) => {
                let discovery = self.kind == QueueKind::Discovery;
                self.registers.configure(cc, discovery);
                let ready = self.registers.phase() == Phase::Ready;
                assert!(!ready || (cc & 1 == 1 && self.registers.status(false) == csts::READY));
                assert_eq!(self.registers.status(true) & csts::SHUTDOWN_COMPLETE, 0);
                self.open();
            }
            Command::Admin(Admin::GetLogPage(log)) => {
                let dwords = le(&sqe[42..46]) + 1;
                assert_eq!((log.offset, log.len), (le(&sqe[48..56]), 4 * dwords));
                assert_eq!(log.offset % 4, 0);
            }
            Command::Nvm(nvm) => check_blocks(&nvm, sqe, Input(data)),
            _ => {}
        }
    }
}

fn is_connect_data(data: &[u8]) -> bool {
    let Ok(decoded) = ConnectData::decode(data) else {
        return false;
    };
    assert_eq!(decoded.host.id, data[..16]);
    assert!(decoded.check_strictly().is_err() || decoded.host.id != [0; 16]);
    for (nqn, offset) in [(decoded.subnqn, 256), (decoded.host.nqn, 512)] {
        assert_eq!(nqn.as_bytes(), until_nul(&data[offset..]));
        assert!(nqn.as_bytes().len() < 256);
    }
    assert!(!decoded.subnqn.as_bytes().is_empty());
    true
}

/// The bytes of a command lie in the namespace exactly if wide arithmetic says so.
fn check_blocks(nvm: &Nvm, sqe: &[u8; 64], mut namespace: Input<'_>) {
    let Some(blocks) = nvm.blocks() else {
        return;
    };
    assert_eq!(nvm.modifies(), matches!(sqe[0], 0x01 | 0x08 | 0x7d));
    let (shift, size) = (9 + namespace.u8() % 8, le(namespace.take(8)));
    let start = u128::from(le(&sqe[40..48])) << shift;
    let end = start + (u128::from(le(&sqe[48..50]) + 1) << shift);
    let expected = (end <= size.into()).then_some(start as u64..end as u64);
    assert_eq!(blocks.bytes(shift, size).ok(), expected);
    assert_eq!(u128::from(blocks.len(shift)), end - start);
}

/// The input is the kind of queue, and commands with their data and a number of completions.
/// Deep: a ready controller took a command.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let mut queue = Queue {
        kind: input.pick(&[QueueKind::Admin, QueueKind::Discovery, QueueKind::Io]),
        state: QueueState::Unconnected,
        must_authenticate: input.pick(&[false, true]),
        registers: Registers::default(),
        flow: SubmissionQueue::default(),
        sqsize: 8,
        outstanding: 0,
    };
    let mut deep = false;
    while !input.is_empty() {
        let (raw, data): ([u8; 64], _) = (input.array(), input.counted());
        let sqe: Sqe = zerocopy::transmute!(raw);
        let fits = queue.outstanding < queue.sqsize;
        assert_eq!(queue.flow.arrive().is_ok(), fits);
        if !fits {
            break;
        }
        queue.outstanding += 1;
        match queue.state.admit(&sqe) {
            Ok(command) => {
                queue.check_admitted(&command);
                if let DataLen::Exactly(len @ 1..) = command.data_len() {
                    assert_ne!(sqe.direction(), Direction::None);
                    let described = sqe.sgl.length.get();
                    let agrees = command.data_len().check(described).is_ok();
                    assert_eq!(agrees, len == described.into());
                }
                queue.execute(command, &raw, data);
                deep |= sqe.fctype().is_none();
            }
            Err(error) => assert_ne!(Cqe::new(0, 0, Err(error)).status.get() & 0x0ffe, 0),
        }
        for _ in 0..queue.outstanding.min(input.u8().into()) {
            assert!(queue.flow.complete() <= queue.sqsize);
            queue.outstanding -= 1;
        }
    }
    deep
}

/// For each command, a queue that is brought up and then gets it.
pub fn seeds() -> Vec<Vec<u8>> {
    let step = |sqe: [u8; 64], data: &[u8]| [&sqe[..], &counted(data), &[1]].concat();
    let mut names = [1; 768];
    put(&mut names, 256, b"subsystem\0");
    put(&mut names, 512, b"host\0");
    let seed = |kind: u8, opcode, cdws: &[u32]| {
        let cc = if kind == 1 { 1 } else { 0x46_0001 };
        [
            vec![kind, 1],
            step(command(0x7f, 1, 1024, &[0, 3]), &names),
            step(command(0x7f, 5, 72, &[0xe901_0100, 72]), &[]),
            step(command(0x7f, 0, 0, &[0, 0x14, cc]), &[]),
            step(command(0x7f, 4, 0, &[0, 0x1c]), &[]),
            step(command(opcode, 1, 4096, cdws), &[3, 0, 0, 0, 1]),
        ]
        .concat()
    };
    let admin = [(2, 2), (6, 1), (8, 0), (9, 7), (10, 7), (12, 0), (24, 0)];
    let admin = admin.map(|(opcode, cdw10)| seed(0, opcode, &[cdw10]));
    let discovery = [(2, 0x70), (6, 1)].map(|(opcode, cdw10)| seed(1, opcode, &[cdw10]));
    let io = [0, 1, 2, 5, 8, 9, 12, 13, 14, 17, 21, 25].map(|opcode| seed(2, opcode, &[0x100, 1]));
    [&admin[..], &discovery, &io].concat()
}
