// SPDX-License-Identifier: GPL-2.0

//! Commands, the gate, and the small state machines of a controller.

use fastrand::Rng;
use nvme_proto::{
    capsule::Sqe,
    command::{
        nvm::Blocks,
        Command,
        QueueKind::{Admin, Discovery, Io},
    },
    connect::{ConnectData, Parameter},
    event::{Event, Events},
    flow::SubmissionQueue,
    gate::QueueState::{Disabled, Ready, Unconnected},
    log::{self, Page},
    nqn::Nqn,
    property::{csts, Phase, Registers},
    status::Status,
    text::Text,
};
use zerocopy::FromBytes;

/// Mostly zeroes, so that many commands get past their first checks.
fn random_sqe(rng: &mut Rng, opcode: u8) -> Sqe {
    let mut bytes = [0; 64];
    bytes.fill_with(|| if rng.u8(..4) == 0 { rng.u8(..) } else { 0 });
    (bytes[0], bytes[1]) = (opcode, 0x40);
    Sqe::read_from_bytes(&bytes).unwrap()
}

#[test]
fn the_gate_passes_only_what_belongs_to_the_state() {
    let mut rng = Rng::with_seed(1);
    for opcode in (0..=u8::MAX).cycle().take(256 * 200) {
        let sqe = random_sqe(&mut rng, opcode);
        assert_eq!(Unconnected.check(&sqe).is_ok(), sqe.fctype() == Some(1));
        assert!(Disabled(Io).admit(&sqe).is_err());
        for kind in [Admin, Discovery] {
            assert!(!matches!(
                Disabled(kind).admit(&sqe),
                Ok(Command::Admin(_) | Command::Nvm(_))
            ));
            assert!(!matches!(Ready(kind).admit(&sqe), Ok(Command::Nvm(_))));
        }
        assert!(!matches!(Ready(Io).admit(&sqe), Ok(Command::Admin(_))));
    }
}

#[test]
fn the_effects_log_lists_exactly_the_opcodes_that_decode() {
    let nvm = [log::COMMON_EFFECTS, log::NVM_EFFECTS].concat();
    for (kind, effects) in [(Admin, log::ADMIN_EFFECTS), (Io, &nvm)] {
        for opcode in (0..=u8::MAX).filter(|&opcode| opcode != 0x7f) {
            let decoded = Command::decode(&random_sqe(&mut Rng::with_seed(2), opcode), kind);
            let unknown = decoded.is_err_and(|error| error.status == Status::INVALID_OPCODE);
            assert_eq!(
                effects.iter().any(|(listed, _)| *listed == opcode),
                !unknown
            );
        }
    }
}

#[test]
fn a_block_range_is_valid_exactly_when_it_fits() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..100_000 {
        let (shift, size) = (rng.u8(9..=16), rng.u64(..) >> rng.u32(1..50));
        let near = [0, size >> shift, u64::MAX >> shift, u64::MAX][rng.usize(..4)];
        let blocks = Blocks {
            slba: near.wrapping_add_signed(rng.i64(-300..300)),
            count: rng.u32(1..300),
        };
        let start = u128::from(blocks.slba) << shift;
        let end = start + (u128::from(blocks.count) << shift);
        let expected = (end <= size.into()).then_some(start as u64..end as u64);
        assert_eq!(blocks.bytes(shift, size).ok(), expected);
    }
}

#[test]
fn connect_data_blames_the_bad_parameter() {
    let mut good = [0; 1024];
    good[0] = 1;
    good[256..259].copy_from_slice(b"sub");
    good[512..516].copy_from_slice(b"host");
    assert_eq!(
        ConnectData::decode(&good).unwrap().host.nqn.as_bytes(),
        b"host"
    );
    for (range, byte, blamed) in [
        (256..512, 0, Parameter::Subnqn),
        (256..512, b'x', Parameter::Subnqn),
        (512..768, b'x', Parameter::Hostnqn),
    ] {
        let mut bad = good;
        bad[range].fill(byte);
        assert_eq!(ConnectData::decode(&bad), Err(blamed.into()));
    }
}

#[test]
fn only_strictness_refuses_a_zero_identifier_or_a_bare_name() {
    const NQN: &str = "nqn.2026-01.org.example:a";
    let blamed = |id: u8, subnqn: &str, hostnqn: &str| {
        let mut data = [0; 1024];
        data[15] = id;
        data[256..][..subnqn.len()].copy_from_slice(subnqn.as_bytes());
        data[512..][..hostnqn.len()].copy_from_slice(hostnqn.as_bytes());
        let checked = ConnectData::decode(&data).unwrap().check_strictly();
        checked.err().map(|(parameter, _)| parameter)
    };
    assert_eq!(blamed(1, NQN, NQN), None);
    assert_eq!(blamed(0, NQN, NQN), Some(Parameter::Hostid));
    assert_eq!(blamed(1, "testnqn", NQN), Some(Parameter::Subnqn));
    assert_eq!(blamed(1, NQN, "node1"), Some(Parameter::Hostnqn));
    assert_eq!(blamed(1, NQN, ""), Some(Parameter::Hostnqn));
}

#[test]
fn the_syntax_of_an_nqn() {
    let is_well_formed = |name: &[u8]| Nqn::new(name).unwrap().is_well_formed();
    let of_length = |len: usize| format!("{:x<len$}", "nqn.2026-01.org.example:");
    for good in [
        "nqn.2014-08.org.nvmexpress.discovery",
        "nqn.2016-06.io.spdk:cnode1",
        "nqn.2026-12.org.my-site:disk 1:größe",
        "nqn.2014-08.org.nvmexpress:uuid:0C468c4d-a385-47e0-8299-6e95051277db",
        &of_length(223),
    ] {
        assert!(is_well_formed(good.as_bytes()), "{good}");
    }
    for bad in [
        "testnqn",
        "iqn.2026-01.org.example:a",
        "nqn.2026-01",
        "nqn.2026-01.:a",
        "nqn.2026-00.org.example:a",
        "nqn.2026-13.org.example:a",
        "nqn.26-01.org.example:a",
        "nqn.2026-01.org..example:a",
        "nqn.2014-08.org.nvmexpress:uuid:0c468c4d",
        "nqn.2014-08.org.nvmexpress:uuid:0c468c4d-a385-47e0-8299-6e95051277dx",
        &of_length(224),
    ] {
        assert!(!is_well_formed(bad.as_bytes()), "{bad}");
    }
    assert!(!is_well_formed(b"nqn.2026-01.org.example:\xff"));
}

#[test]
fn a_queue_holds_sqsize_commands_and_its_head_wraps() {
    let mut rng = Rng::with_seed(4);
    for sqsize in 1..40u16 {
        let mut queue = SubmissionQueue::default();
        queue.arrive().unwrap();
        assert_eq!(queue.complete_connect(sqsize, true), 1);
        let (mut outstanding, mut completed) = (0, 1);
        for _ in 0..1000 {
            if outstanding == 0 || rng.bool() {
                assert_eq!(queue.arrive().is_ok(), outstanding < sqsize);
                outstanding = sqsize.min(outstanding + 1);
            } else {
                (outstanding, completed) = (outstanding - 1, completed + 1);
                assert_eq!(queue.complete(), completed % (sqsize + 1));
            }
        }
    }
}

#[test]
fn without_flow_control_only_connect_reports_a_head() {
    let mut queue = SubmissionQueue::default();
    queue.arrive().unwrap();
    assert_eq!(queue.complete_connect(4, false), 0xffff);
    queue.arrive().unwrap();
    assert_eq!(queue.complete(), 0);
}

#[test]
fn reset_and_shutdown_are_reported_only_once_drained() {
    const ENABLE: u32 = 0x0046_0001;
    let mut registers = Registers::default();
    registers.configure(ENABLE | (1 << 7), false);
    assert_eq!(registers.status(false), csts::FATAL);
    registers.configure(0, false);
    registers.configure(ENABLE, false);
    assert_eq!(registers.phase(), Phase::Ready);

    registers.configure(ENABLE | (1 << 14), false);
    assert_eq!(registers.status(true) & 0xc, csts::SHUTDOWN_OCCURRING);
    assert_eq!(registers.status(false) & 0xc, csts::SHUTDOWN_COMPLETE);
    registers.configure(ENABLE, false);
    assert_eq!(registers.phase(), Phase::ShutDown);

    registers.configure(0, false);
    assert_eq!(
        (registers.status(true), registers.status(false)),
        (csts::READY, 0)
    );
}

#[test]
fn an_event_is_reported_once_until_its_log_is_read() {
    let mut events = Events::new(0);
    events.raise(Event::AnaChanged);
    assert_eq!(events.take(), None);
    events.enabled = Event::AnaChanged.bit();
    assert_eq!(events.take(), Some(Event::AnaChanged));
    events.raise(Event::AnaChanged);
    assert_eq!(events.take(), None);
    events.acknowledge(Page::Ana);
    assert_eq!(events.take(), None);
    events.raise(Event::AnaChanged);
    assert_eq!(events.take().map(Event::result), Some(0x0c_03_02));
}

#[test]
fn text_from_a_peer_cannot_forge_a_log_line() {
    let text = Text::<16>::new(b"a\nb\x1b[2J").unwrap();
    assert_eq!(text.to_string(), "a\\nb\\x1b[2J");
}
