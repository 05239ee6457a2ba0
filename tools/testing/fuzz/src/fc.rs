// SPDX-License-Identifier: GPL-2.0

//! FC-NVMe: link services, the association that they make, and the commands of a connection.

use crate::input::{be, command, counted, put, until_nul, Input};
use nvme_proto::{
    capsule::Cqe,
    fc::{
        disconnect_request, Answer, Association, Binding, CommandUnit, Message, Owed, Pairing,
        Progress, QueueLimits, Ready, Reject, Request, Responder, Step,
    },
};
use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

const LIMITS: QueueLimits = QueueLimits {
    cntlid: 1,
    max_qid: 128,
    max_sqsize: 1023,
};

/// An association, and the one of its connections that was made last.
struct Link {
    association: Association<Duration>,
    queues: BTreeSet<u16>,
    steps: Vec<Step>,
    connection: Connection,
}

struct Connection {
    binding: Binding,
    responder: Responder,
    pairing: Pairing<usize, Duration>,
    arrived: usize,
    /// The commands that have yet to leave `pairing`, with their sequence numbers and FUSE bits.
    held: BTreeMap<usize, (u32, u8, Owed)>,
    extended: u64,
    short: u16,
    pairs: usize,
}

impl Connection {
    fn new(binding: Binding) -> Self {
        Self {
            binding,
            responder: Responder::new(binding.queue),
            pairing: Pairing::default(),
            arrived: 0,
            held: BTreeMap::new(),
            extended: 0,
            short: 0,
            pairs: 0,
        }
    }

    fn command(&mut self, bytes: &[u8; 96], now: Duration) {
        let Some(unit) = CommandUnit::decode(bytes) else {
            return;
        };
        let queue = self.binding.queue;
        if self.binding.allows_command(&unit.sqe) && unit.sqe.fctype() == Some(1) {
            let (cdw10, cdw11) = (unit.sqe.cdw10.get(), unit.sqe.cdw11.get());
            let fields = ((cdw10 >> 16) as u16, cdw11 as u16);
            assert!(cdw10 as u16 != 0 || fields == (queue.qid, queue.sqsize));
        }
        let mut owed = self.responder.arrive(unit);
        let verdict = |strict| {
            let valid = unit.has_valid_fields(queue.qid, 512, strict);
            unit.data_len(strict).ok().filter(|_| valid)
        };
        assert!(verdict(true).is_none() || verdict(true) == verdict(false));
        if let Some(len) = verdict(false) {
            assert_eq!(be(&bytes[20..24]), len.into());
            assert_eq!(unit.sqe.sgl.length.get(), len);
            owed.transferred = len;
        }
        self.arrived += 1;
        let (id, csn) = (self.arrived, unit.csn());
        self.held.insert(id, (csn, bytes[25] & 3, owed));
        match self.pairing.arrive(id, csn, unit.half(), || now) {
            Some(Ready::Single(id) | Ready::Orphan(id)) => self.complete(id),
            Some(Ready::Pair(first, second)) => {
                let (one, other) = (self.held[&first], self.held[&second]);
                assert_eq!((one.0.wrapping_add(1), one.1, other.1), (other.0, 1, 2));
                self.complete(first);
                self.complete(second);
                self.pairs += 1;
            }
            None => {}
        }
    }

    fn complete(&mut self, id: usize) {
        let (_, _, owed) = self.held.remove(&id).expect("a command came out twice");
        let response = self.responder.respond(owed, Cqe::new(0, 0, Ok(0)));
        let response = response.as_bytes();
        if response == [0; 12] {
            self.short += 1;
            assert!(self.short < self.binding.queue.ersp_ratio);
        } else {
            assert_eq!((response.len(), be(&response[4..8])), (32, self.extended));
            (self.extended, self.short) = (self.extended + 1, 0);
        }
    }

    /// No command is held without a deadline, or beyond it.
    fn expire(&mut self, now: Duration) {
        while let Some(id) = self.pairing.next_orphan(now) {
            self.complete(id);
        }
        let deadline = self.pairing.deadline();
        assert_eq!(deadline.is_none(), self.held.is_empty());
        assert!(deadline.is_none_or(|deadline| deadline > now));
    }
}

fn serve(link: &mut Option<Link>, payload: &[u8]) -> Message {
    let served = Request::decode(payload).and_then(|request| match (request, link.as_mut()) {
        (Request::CreateAssociation(request), _) => {
            let (names, queue) = (request.connect, request.queue);
            assert_eq!(names.host.nqn.as_bytes(), until_nul(&payload[80..336]));
            assert_eq!(names.subnqn.as_bytes(), until_nul(&payload[336..592]));
            assert_eq!((queue.qid, be(&payload[58..60])), (0, queue.sqsize.into()));
            let (association, binding) = Association::new(&request, 31, false)?;
            assert!((1..=31).contains(&queue.sqsize));
            *link = Some(Link {
                association,
                queues: BTreeSet::from([0]),
                steps: Vec::new(),
                connection: Connection::new(binding),
            });
            Ok(Message::association_created(payload, 1, 2))
        }
        (Request::CreateConnection(id, queue), Some(link)) => {
            assert_eq!(id, be(&payload[16..24]));
            let binding = link
                .association
                .add_connection(queue, Some(LIMITS), Ok::<_, Reject>)?;
            assert!(link.association.is_active() && link.queues.insert(queue.qid));
            assert!(queue.qid <= LIMITS.max_qid && queue.sqsize <= LIMITS.max_sqsize);
            assert!((1..=queue.sqsize).contains(&queue.ersp_ratio));
            link.connection = Connection::new(binding);
            Ok(Message::connection_created(payload, 3))
        }
        (Request::Disconnect(id), Some(link)) => {
            let ours = disconnect_request(id);
            assert_eq!(Request::decode(ours.as_bytes()), Ok(request));
            link.association.terminate();
            link.association.termination().unwrap().host_disconnected();
            Ok(Message::disconnected(payload))
        }
        (_, None) => Err(Reject::InvalidAssociation),
    });
    served.unwrap_or_else(|reject| Message::reject(payload, reject))
}

const SERVICE: u8 = 0;
const COMMAND: u8 = 1;
const WAIT: u8 = 2;
const CLOSE: u8 = 3;
const ANSWER: u8 = 4;

/// The input is a series of events. Deep: a fused pair ran, and its association then finished.
pub fn check(bytes: &[u8]) -> bool {
    let (mut input, mut link, mut now) = (Input(bytes), None, Duration::ZERO);
    while !input.is_empty() {
        match (
            input.pick(&[SERVICE, COMMAND, WAIT, CLOSE, ANSWER]),
            &mut link,
        ) {
            (SERVICE, link) => {
                let payload = input.counted();
                let answer = serve(link, payload);
                let answer = answer.as_bytes();
                assert_eq!(be(&answer[4..8]) + 8, answer.len() as u64);
                assert_eq!(answer[16..24], Input(Input(payload).take(4)).array::<8>());
            }
            (COMMAND, Some(link)) => link.connection.command(&input.array(), now),
            (WAIT, Some(link)) => {
                now += Duration::from_millis(input.u16().into());
                link.connection.expire(now);
            }
            (CLOSE, Some(link)) => {
                let progress = input.pick(&[Progress::Open, Progress::Aborted, Progress::Drained]);
                link.association.terminate();
                let termination = link.association.termination().unwrap();
                while let Some(step) = termination.next_step(progress, now) {
                    assert!(!link.steps.contains(&step) && !link.steps.contains(&Step::Forget));
                    let is_late = matches!(step, Step::AcceptDisconnect | Step::Forget);
                    assert!(!is_late || progress == Progress::Drained);
                    link.steps.push(step);
                }
                assert!(termination.deadline().is_none_or(|deadline| deadline > now));
            }
            (ANSWER, Some(link)) => {
                let answer = Answer::decode(input.counted());
                if let (Some(answer), Some(termination)) = (answer, link.association.termination())
                {
                    termination.answered(answer);
                }
            }
            _ => {}
        }
    }
    link.is_some_and(|link| link.connection.pairs > 0 && link.steps.contains(&Step::Forget))
}

fn service(code: u8, descriptors: &[(u32, &[u8])]) -> Vec<u8> {
    let framed = |word: u32, body: &[u8]| {
        [
            &word.to_be_bytes(),
            &(body.len() as u32).to_be_bytes(),
            body,
        ]
        .concat()
    };
    let list = descriptors
        .iter()
        .flat_map(|(tag, body)| framed(*tag, body));
    let payload = framed(u32::from(code) << 24, &list.collect::<Vec<_>>());
    [vec![SERVICE], counted(&payload)].concat()
}

fn unit(csn: u8, fuse: u8, sqe: [u8; 64]) -> Vec<u8> {
    let mut unit = [0; 96];
    put(&mut unit, 0, &[0xfd, 0x28, 0, 24, 0, 0, 0, 1]);
    put(&mut unit, 19, &[csn, 0, 0, sqe[33], sqe[32]]);
    put(&mut unit, 24, &sqe);
    unit[25] |= fuse;
    [&[COMMAND][..], &unit].concat()
}

/// The life of an association, with more and more halves that wait in vain.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut admin = [0; 576];
    put(&mut admin, 40, &[0xff, 0xff, 0, 31, 0, 0, 0, 0, 1]);
    put(&mut admin, 64, b"host");
    put(&mut admin, 320, b"subsystem");
    let mut io = [0; 48];
    io[1] = 4;
    put(&mut io, 40, &[0, 1, 0, 127]);
    let write = command(1, 1, 512, &[]);
    let seed = |orphans: u8| {
        [
            service(3, &[(3, &admin)]),
            service(4, &[(7, &[1; 8]), (4, &io)]),
            unit(0, 0, command(0x7f, 1, 1024, &[1 << 16, 127])),
            unit(1, 0, write),
            unit(3, 2, write),
            unit(2, 1, command(5, 1, 512, &[])),
            (0..orphans)
                .flat_map(|n| unit(9 + 3 * n, 1, write))
                .collect(),
            vec![WAIT, 0, 32],
            service(5, &[(7, &[1; 8]), (5, &[0; 16])]),
            vec![CLOSE, 0, CLOSE, 1, ANSWER],
            counted(Message::disconnected(&[5]).as_bytes()),
            vec![CLOSE, 2],
        ]
        .concat()
    };
    [0, 2, 33].map(seed).into()
}
