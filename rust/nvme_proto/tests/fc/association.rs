// SPDX-License-Identifier: GPL-2.0

use crate::{for_all, link::create_association, put, unit::command};
use nvme_proto::fc::{Binding, CommandUnit, QueueLimits, QueueRequest, Reject, Request};
use std::{collections::HashSet, time::Duration};

type Association = nvme_proto::fc::Association<Duration>;

const LIMITS: QueueLimits = QueueLimits {
    cntlid: 9,
    max_qid: 130,
    max_sqsize: 127,
};

fn create(sqsize: u16) -> Result<(Association, Binding), Reject> {
    serve(&create_association(1008, 1, 0xffff, sqsize), false)
}

fn serve(payload: &[u8], strict: bool) -> Result<(Association, Binding), Reject> {
    match Request::decode(payload)? {
        Request::CreateAssociation(request) => Association::new(&request, 31, strict),
        other => panic!("{other:?}"),
    }
}

fn queue(qid: u16, sqsize: u16) -> QueueRequest {
    QueueRequest {
        qid,
        sqsize,
        ersp_ratio: 1,
    }
}

#[test]
fn the_admin_queue_has_a_limit() {
    assert!(create(31).is_ok());
    assert_eq!(create(32).err(), Some(Reject::InvalidQueueSize));
}

#[test]
fn only_a_strict_port_minds_the_reserved_end_and_a_zero_host_identifier() {
    let with_len = |len| create_association(len, 1, 0xffff, 31);
    let mut anonymous = with_len(1008);
    put(&mut anonymous, 64, &[0; 16]);
    for (payload, expected) in [
        (with_len(1008), None),
        (with_len(576), Some(Reject::InvalidLength)),
        (with_len(1016), Some(Reject::InvalidLength)),
        (anonymous, Some(Reject::InvalidHostId)),
    ] {
        assert_eq!(serve(&payload, false).err(), None);
        assert_eq!(serve(&payload, true).err(), expected);
    }
}

#[test]
fn a_connection_is_made_exactly_for_a_free_queue_of_an_active_association() {
    for_all(|rng| {
        let (mut association, _) = create(31).unwrap();
        let (mut made, mut active) = (HashSet::new(), true);
        for _ in 0..200 {
            if rng.u8(..) == 0 {
                association.terminate();
                active = false;
            }
            let (qid, sqsize) = (rng.u16(0..140), rng.u16(120..130));
            let (enabled, has_memory) = (rng.u8(..) > 16, rng.u8(..) > 16);
            let expected = if !active {
                Err(Reject::InvalidAssociation)
            } else if !enabled || qid == 0 || qid > 130 || made.contains(&qid) {
                Err(Reject::InvalidQueueId)
            } else if sqsize > 127 {
                Err(Reject::InvalidQueueSize)
            } else if !has_memory {
                Err(Reject::InsufficientResources)
            } else {
                made.insert(qid);
                Ok(qid)
            };
            let create = |binding: Binding| {
                has_memory
                    .then_some(binding.queue.qid)
                    .ok_or(Reject::InsufficientResources)
            };
            let limits = enabled.then_some(LIMITS);
            assert_eq!(
                association.add_connection(queue(qid, sqsize), limits, create),
                expected
            );
            assert_eq!(association.is_active(), active);
            assert_eq!(association.termination().is_none(), active);
        }
    });
}

#[test]
fn connect_must_repeat_what_the_link_services_said() {
    for_all(|rng| {
        let (mut association, admin) = create(31).unwrap();
        let io = association
            .add_connection(queue(3, 15), Some(LIMITS), Ok::<_, Reject>)
            .unwrap();
        let choices = [(admin, 0u16, 31u16, 0xffffu16), (io, 3, 15, 9)];
        let (binding, qid, sqsize, cntlid) = rng.choice(choices).unwrap();
        let mut unit = command(0x7f, 1, 1024);
        unit[28] = 1;
        put(&mut unit, 24 + 42, &qid.to_le_bytes());
        put(&mut unit, 24 + 44, &sqsize.to_le_bytes());
        let mut data = [0; 1024];
        put(&mut data, 0, &[7; 16]);
        put(&mut data, 16, &cntlid.to_le_bytes());
        put(&mut data, 256, b"sub");
        put(&mut data, 512, b"host");
        let allowed = |unit: &[u8; 96], data: &[u8]| {
            let sqe = &CommandUnit::decode(unit).unwrap().sqe;
            binding.allows_command(sqe) && binding.allows_data(sqe, data)
        };
        // The attributes, the timeout and what follows a name are not part of the promise.
        rng.fill(&mut unit[24 + 46..24 + 52]);
        rng.fill(&mut data[260..512]);
        assert!(allowed(&unit, &data));

        let flip = 1 << rng.u32(0..8);
        match rng.u8(0..4) {
            0 => unit[24 + rng.usize(42..46)] ^= flip,
            1 => data[rng.usize(0..18)] ^= flip,
            2 => data[rng.usize(256..260)] ^= flip,
            _ => data[rng.usize(512..517)] ^= flip,
        }
        assert!(!allowed(&unit, &data));
        unit[28] = 4;
        assert!(allowed(&unit, &data), "only Connect is bound");
    });
}
