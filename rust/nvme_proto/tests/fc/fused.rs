// SPDX-License-Identifier: GPL-2.0

use crate::for_all;
use nvme_proto::fc::{Half, Pairing, Ready, FUSED_TIMEOUT};
use std::time::Duration;

const START: Duration = Duration::from_millis(100);

/// Any sequence of commands, with gaps, across the wrap and reordered by the fabric.
#[test]
fn halves_pair_exactly_when_their_numbers_are_adjacent() {
    for_all(|rng| {
        let mut csn = rng.choice([0, 1, u32::MAX - 20]).unwrap();
        let kinds = [None, Some(Half::First), Some(Half::Second)];
        let sent: Vec<_> = (0..30)
            .map(|_| {
                csn = csn.wrapping_add(1 + u32::from(rng.u8(..) < 32));
                (csn, rng.choice(kinds).unwrap())
            })
            .collect();
        let other = |i: usize| match sent[i] {
            (csn, Some(Half::First)) => sent.iter().position(|s| s.0 == csn.wrapping_add(1)),
            (csn, _) => sent.iter().position(|s| s.0 == csn.wrapping_sub(1)),
        };
        let mut order: Vec<usize> = (0..sent.len()).collect();
        order
            .chunks_mut(rng.usize(1..30))
            .for_each(|part| rng.shuffle(part));

        let mut pairing = Pairing::default();
        let mut fate = vec![None; sent.len()];
        let mut settle = |ready| {
            let (Ready::Single(a) | Ready::Orphan(a) | Ready::Pair(a, _)) = ready;
            assert_eq!(Option::replace(&mut fate[a], ready), None);
            if let Ready::Pair(_, b) = ready {
                assert_eq!(Option::replace(&mut fate[b], ready), None);
            }
        };
        for &i in &order {
            let ready = pairing.arrive(i, sent[i].0, sent[i].1, || START);
            assert!(sent[i].1.is_some() || ready == Some(Ready::Single(i)));
            ready.into_iter().for_each(&mut settle);
            while let Some(orphan) = pairing.next_orphan(START) {
                settle(Ready::Orphan(orphan));
            }
        }
        assert_eq!(
            pairing.next_orphan(START + FUSED_TIMEOUT - Duration::from_nanos(1)),
            None
        );
        while let Some(deadline) = pairing.deadline() {
            assert_eq!(deadline, START + FUSED_TIMEOUT);
            let orphan = pairing.next_orphan(deadline).unwrap();
            assert_eq!(
                other(orphan),
                None,
                "it waited although its neighbour had arrived"
            );
            settle(Ready::Orphan(orphan));
        }

        for i in 0..sent.len() {
            let expected = match (sent[i].1, other(i).map(|j| (j, sent[j].1))) {
                (None, _) => Ready::Single(i),
                (Some(Half::First), Some((j, Some(Half::Second)))) => Ready::Pair(i, j),
                (Some(Half::Second), Some((j, Some(Half::First)))) => Ready::Pair(j, i),
                _ => Ready::Orphan(i),
            };
            assert_eq!(fate[i], Some(expected));
        }
    });
}

/// A host may repeat numbers, and send more halves than can wait.
#[test]
fn every_command_comes_out_once_whatever_its_number() {
    for_all(|rng| {
        let mut pairing = Pairing::default();
        let (range, mut out) = (rng.choice([4, 1 << 20]).unwrap(), Vec::new());
        for i in 0..100 {
            let half = rng
                .choice([None, Some(Half::First), Some(Half::Second)])
                .unwrap();
            match pairing.arrive(i, rng.u32(..range), half, || Duration::ZERO) {
                Some(Ready::Single(a) | Ready::Orphan(a)) => out.push(a),
                Some(Ready::Pair(a, b)) => out.extend([a, b]),
                None => {}
            }
        }
        out.extend(std::iter::from_fn(|| pairing.next_orphan(FUSED_TIMEOUT)));
        out.sort();
        assert_eq!(out, (0..100).collect::<Vec<_>>());
        assert_eq!(pairing.deadline(), None);
    });
}
