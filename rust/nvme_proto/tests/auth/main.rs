// SPDX-License-Identifier: GPL-2.0

//! DH-HMAC-CHAP transactions, and the texts of secrets and PSK identities.

mod peer;

use nvme_proto::auth::{
    Channel, Failure, Group, Hash, Progress, PskIdentity, PskKind, ReceiveError, SecretText,
    SecureChannel, MAX_ANSWER,
};
use peer::{failure2, mix, negotiate, offer_all, success2, Answer, Queue, T_ID};

const DONE: Progress = Progress::Succeeded(SecureChannel::None);

/// `message` fails the transaction, the host learns why, and nothing revives the session.
#[track_caller]
fn assert_fails(queue: &mut Queue, message: &[u8], failure: Failure) {
    assert_eq!(queue.send(message), Progress::Failing(failure));
    assert_eq!(queue.send(&offer_all(0)), Progress::Continues);
    let (answer, progress) = queue.receive();
    assert_eq!(progress, Progress::Failed);
    assert_eq!(answer[..4], [0, 0xf1, 0, 0]);
    assert_eq!(answer[6..], [1, failure as u8]);
    assert_eq!(queue.send(&offer_all(0)), Progress::Failed);
    assert_eq!(queue.keys.published.len(), 0);
}

#[track_caller]
fn assert_reply_fails(change: impl FnOnce(Answer) -> Vec<u8>, failure: Failure) {
    let mut queue = Queue::plain();
    let reply = change(queue.start(&offer_all(0)));
    assert_fails(&mut queue, &reply, failure);
}

fn with(mut message: Vec<u8>, at: usize, byte: u8) -> Vec<u8> {
    message[at] = byte;
    message
}

/// A queue after `steps` of a two-way transaction, and every message of the host.
fn queue_after(steps: usize) -> (Queue, [Vec<u8>; 3]) {
    // Every queue draws the same random numbers, so a rehearsal gives the right reply.
    let reply = Queue::plain().start(&offer_all(0)).two_way().reply();
    let (mut queue, messages) = (Queue::plain(), [offer_all(0), reply, success2()]);
    for step in 0..steps {
        let progress = match step % 2 {
            0 => queue.send(&messages[step / 2]),
            _ => queue.receive().1,
        };
        assert_eq!(progress == DONE, step == 4);
    }
    (queue, messages)
}

#[test]
fn every_hash_and_group_works_one_way_and_then_two_way() {
    for (hash, group) in Hash::ALL.iter().flat_map(|h| Group::ALL.map(|g| (*h, g))) {
        let mut queue = Queue::new(hash, group, Channel::Fixed);
        let answer = queue.start(&offer_all(0));
        assert_eq!(answer.challenge[8..10], [hash as u8, group as u8]);
        assert_eq!(answer.public_value.len(), group.value_len());
        assert_eq!(queue.send(&answer.reply()), Progress::Continues);
        let mut success1 = vec![1, 3, 0, 0, T_ID[0], T_ID[1], hash.digest_len() as u8];
        success1.resize(16, 0);
        assert_eq!(queue.receive(), (success1.clone(), DONE));

        let again = queue.start(&offer_all(0)).two_way();
        assert_ne!(again.challenge[12..], answer.challenge[12..]);
        assert_eq!(queue.send(&again.reply()), Progress::Continues);
        let success1 = [with(success1, 8, 1), again.controller_response()].concat();
        assert_eq!(queue.receive(), (success1, Progress::Continues));
        assert_eq!(queue.send(&success2()), DONE);
        assert!(queue.session.is_idle() && queue.keys.published.is_empty());
    }
}

#[test]
fn a_host_can_raise_the_algorithms_but_not_lower_them() {
    let queue = || Queue::new(Hash::Sha384, Group::Ffdhe3072, Channel::Fixed);
    let answer = queue().start(&negotiate(0, &[9, 1, 3], &[0, 5, 3, 1, 77]));
    assert_eq!(answer.challenge[8..10], [3, 3]);
    for (hashes, groups, failure) in [
        (&[1, 4][..], &[2][..], Failure::HashUnusable),
        (&[], &[2], Failure::HashUnusable),
        (&[2], &[0, 1, 6], Failure::GroupUnusable),
        (&[2], &[], Failure::GroupUnusable),
    ] {
        assert_fails(&mut queue(), &negotiate(0, hashes, groups), failure);
    }
}

#[test]
fn negotiate_is_checked() {
    for (at, byte, failure) in [
        (7, 0, Failure::IncorrectPayload),
        (7, 2, Failure::IncorrectPayload),
        (8, 2, Failure::ProtocolUnusable),
        (10, 31, Failure::IncorrectPayload),
        (11, 31, Failure::IncorrectPayload),
        (6, 1, Failure::ConcatenationMismatch),
        (6, 4, Failure::ConcatenationMismatch),
    ] {
        assert_fails(&mut Queue::plain(), &with(offer_all(0), at, byte), failure);
    }
    let offer = with(offer_all(0), 7, 2);
    let second_of_two = [&offer[..8], &[9; 64], &offer[8..]].concat();
    assert_eq!(Queue::plain().start(&second_of_two).hash(), Hash::Sha256);
}

#[test]
fn every_message_must_have_its_exact_length() {
    for step in [0, 2, 4] {
        let right = queue_after(step).1[step / 2].len();
        for len in (0..right + 70).filter(|len| *len != right) {
            let (mut queue, messages) = queue_after(step);
            let mut message = messages[step / 2].clone();
            message.resize(len, 0);
            assert_fails(&mut queue, &message, Failure::IncorrectPayload);
        }
    }
}

#[test]
fn every_message_out_of_turn_fails() {
    for step in 0..=5 {
        let due = [Some(0), None, Some(1), None, Some(2), Some(0)][step];
        for index in (0..3).filter(|index| Some(*index) != due) {
            let (mut queue, messages) = queue_after(step);
            assert_fails(&mut queue, &messages[index], Failure::IncorrectMessage);
        }
        for kind in [[0, 0xf1], [1, 0], [1, 1], [1, 3], [0, 2], [2, 2]] {
            let message = [&kind, &success2()[2..]].concat();
            assert_fails(
                &mut queue_after(step).0,
                &message,
                Failure::IncorrectMessage,
            );
        }
    }
}

#[test]
fn a_receive_out_of_turn_fails_and_a_short_one_changes_nothing() {
    for step in [2, 4] {
        let failure1 = vec![0, 0xf1, 0, 0, T_ID[0], T_ID[1], 1, 7];
        assert_eq!(queue_after(step).0.receive(), (failure1, Progress::Failed));
    }
    for step in [0, 5] {
        let received = queue_after(step).0.session.receive(&mut [0; MAX_ANSWER]);
        assert_eq!(received, Err(ReceiveError::NoTransaction));
    }
    for step in [1, 3] {
        let (mut queue, whole) = (queue_after(step).0, queue_after(step).0.receive());
        let received = queue.session.receive(&mut vec![0; whole.0.len() - 1]);
        assert_eq!(received, Err(ReceiveError::NoRoom));
        assert_eq!(queue.receive(), whole);
    }
}

#[test]
fn the_host_may_give_up_at_any_step() {
    for step in 1..=4 {
        let (mut queue, messages) = queue_after(step);
        assert_eq!(queue.send(&failure2()), Progress::Abandoned);
        assert_eq!(queue.send(&messages[step / 2]), Progress::Failed);
    }
}

#[test]
fn a_wrong_response_fails() {
    let key = b"another secret";
    assert_reply_fails(|answer| Answer { key, ..answer }.reply(), Failure::Failed);
    assert_reply_fails(
        |answer| Answer { sc_c: 2, ..answer }.reply(),
        Failure::Failed,
    );
    // The response, and the public value that it vouches for.
    for at in (16..48).chain([80, 335]) {
        let flip = |reply: Vec<u8>| with(reply.clone(), at, reply[at] ^ 1);
        assert_reply_fails(|answer| flip(answer.reply()), Failure::Failed);
    }
}

#[test]
fn a_replayed_reply_and_a_reflected_challenge_fail() {
    let (mut queue, messages) = queue_after(5);
    queue.start(&messages[0]);
    assert_fails(&mut queue, &messages[1], Failure::Failed);

    let reflect = |mut answer: Answer| {
        (answer.own_challenge, answer.seqnum) = (Some(answer.c1().into()), 1);
        answer.reply()
    };
    assert_reply_fails(reflect, Failure::Failed);
}

#[test]
fn the_fields_of_a_reply_and_of_success2_are_checked() {
    // T_ID, HL, CVALID and DHVLEN.
    for (at, byte) in [(4, 0), (6, 48), (6, 0), (8, 2), (11, 0), (10, 1)] {
        assert_reply_fails(|a| with(a.reply(), at, byte), Failure::IncorrectPayload);
    }
    let (mut queue, _) = queue_after(4);
    assert_fails(
        &mut queue,
        &with(success2(), 5, 0),
        Failure::IncorrectPayload,
    );
}

#[test]
fn a_missing_or_degenerate_public_value_fails() {
    let zero = vec![0; 256];
    for public_value in [vec![], with(zero.clone(), 255, 1), zero, vec![0xff; 256]] {
        let reply = |answer| {
            Answer {
                public_value,
                ..answer
            }
            .reply()
        };
        assert_reply_fails(reply, Failure::IncorrectPayload);
    }
}

#[test]
fn two_way_needs_a_controller_key() {
    let mut queue = Queue::plain();
    queue.keys.controller_key = None;
    let reply = queue.start(&offer_all(0)).two_way().reply();
    assert_fails(&mut queue, &reply, Failure::Failed);
}

#[test]
fn a_psk_is_generated_only_where_the_channel_allows_it() {
    for channel in [Channel::Fixed, Channel::Upgradable, Channel::Generated] {
        for sc_c in [SecureChannel::NewPsk, SecureChannel::ReplacePsk] {
            let mut queue = Queue::new(Hash::Sha384, Group::Null, channel);
            let offer = offer_all(sc_c as u8);
            if !matches!(
                (channel, sc_c),
                (Channel::Upgradable, SecureChannel::NewPsk)
                    | (Channel::Generated, SecureChannel::ReplacePsk)
            ) {
                assert_fails(&mut queue, &offer, Failure::ConcatenationMismatch);
                continue;
            }
            let mut answer = queue.start(&offer).two_way();
            assert_eq!(answer.challenge[9], Group::Ffdhe2048 as u8);
            answer.seqnum = 0;
            queue.send(&answer.reply());
            assert_eq!(queue.receive().1, Progress::Succeeded(sc_c));
            let psk = mix(48, &answer.session_key(), &[answer.c1(), &[0x5a; 48]]);
            assert_eq!(queue.keys.published, [psk]);
        }
    }
}

#[test]
fn no_psk_comes_of_a_transaction_that_cannot_give_one() {
    let queue = |hash| Queue::new(hash, Group::Null, Channel::Upgradable);
    let null_only = negotiate(2, &[1], &[0]);
    assert_fails(&mut queue(Hash::Sha256), &null_only, Failure::GroupUnusable);
    assert_fails(
        &mut queue(Hash::Sha512),
        &offer_all(2),
        Failure::HashUnusable,
    );

    let mut unchallenged = queue(Hash::Sha256);
    let reply = unchallenged.start(&offer_all(2)).reply();
    assert_fails(&mut unchallenged, &reply, Failure::IncorrectPayload);

    let mut stranger = queue(Hash::Sha256);
    let mut answer = stranger.start(&offer_all(2)).two_way();
    answer.key = b"a guess";
    assert_fails(&mut stranger, &answer.reply(), Failure::Failed);
}

#[test]
fn mutated_transactions_never_succeed_without_the_right_response() {
    let mut generator = fastrand::Rng::with_seed(5);
    let (_, messages) = queue_after(0);
    for _ in 0..5000 {
        let (mut queue, mut proven) = (Queue::plain(), false);
        for step in 0..8 {
            let turn = if generator.u8(..8) == 0 {
                generator.usize(..5)
            } else {
                step % 5
            };
            let progress = if turn % 2 == 1 {
                let received = queue.session.receive(&mut [0; MAX_ANSWER]);
                received.map_or(Progress::Continues, |(_, progress)| progress)
            } else {
                let mut message = messages[turn / 2].clone();
                if generator.u8(..3) == 0 {
                    let at = generator.usize(..message.len());
                    message[at] = generator.u8(..);
                }
                proven |= turn == 2 && message[16..48] == messages[1][16..48];
                queue.send(&message)
            };
            assert!(proven || !matches!(progress, Progress::Succeeded(_)));
        }
    }
}

#[test]
fn psk_identities_are_unambiguous() {
    for (text, kind) in [
        ("NVMe1R01 host subsystem ZGlnZXN0", PskKind::Retained),
        ("NVMe1G02 host subsystem ZGlnZXN0", PskKind::Generated),
        ("NVMe0R02 host subsystem", PskKind::Retained),
    ] {
        let identity = PskIdentity::parse(text.as_bytes()).unwrap();
        assert_eq!(identity.kind, kind);
        assert_eq!(
            [identity.hostnqn, identity.subnqn],
            [&b"host"[..], b"subsystem"]
        );
    }
    for text in [
        "",
        "NVMe1R01 host subsystem",
        "NVMe1R01 host subsystem ",
        "NVMe1R01  subsystem ZGlnZXN0",
        "NVMe1R01 a host subsystem ZGlnZXN0",
        "NVMe0R01 a host subsystem",
        "NVMe2R01 host subsystem ZGlnZXN0",
        "NVMe1X01 host subsystem ZGlnZXN0",
        "NVMe1R03 host subsystem ZGlnZXN0",
        "NVMe1R011 host subsystem ZGlnZXN0",
    ] {
        assert_eq!(PskIdentity::parse(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn the_prefix_of_a_secret_names_its_transformation() {
    let secret = SecretText::parse(b"DHHC-1:03:c2VjcmV0:").unwrap();
    assert_eq!(
        (secret.transformation, secret.encoded),
        (3, &b"c2VjcmV0:"[..])
    );
    assert_eq!(SecretText::parse(b"DHHC-1:0").unwrap().encoded, b"");
    for text in ["", "DHHC-1:", "DHHC-1:04:c2VjcmV0:", "DHHC-2:00:c2VjcmV0:"] {
        assert!(SecretText::parse(text.as_bytes()).is_none(), "{text}");
    }
}
