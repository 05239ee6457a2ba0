// SPDX-License-Identifier: GPL-2.0

//! The discovery log (NVMe-oF §5.3, figures 38 and 39).

use crate::{assert_fields, nqn, piece, read, spaced};
use fastrand::Rng;
use nvme_proto::{
    connect::HostIdentity,
    discovery::{
        Address, AddressFamily, Bookmark, Log, Scope, SecureChannel, Subsystem, TransportType,
    },
    nqn::Nqn,
    text::Text,
};
use std::cell::Cell;

const WELL_KNOWN: &str = "nqn.2014-08.org.nvmexpress.discovery";

struct Linked {
    nqn: Nqn,
    /// The only host that it admits, if it does not admit all.
    only: Option<Nqn>,
    is_static: bool,
    /// Its ports beside the one that is asked.
    others: Vec<Address>,
    /// How often it was asked something that takes its lock in the driver.
    questions: Cell<usize>,
}

impl Subsystem for Linked {
    fn nqn(&self) -> &Nqn {
        &self.nqn
    }

    fn admits(&self, host: &Nqn) -> bool {
        self.questions.set(self.questions.get() + 1);
        self.only.is_none_or(|only| only == *host)
    }

    fn paths(&self, _: &HostIdentity, each: &mut dyn FnMut(&Address, u16)) {
        self.questions.set(self.questions.get() + 1);
        for port in [&Address::new(0x0304)].into_iter().chain(&self.others) {
            each(port, 0xffff - u16::from(self.is_static));
        }
    }
}

struct Port {
    generation: u64,
    scope: Scope,
    address: Address,
    local_traddr: Option<Text<64>>,
    subsystems: Vec<Linked>,
    referrals: Vec<Address>,
}

impl Port {
    /// Its subsystems are "s0", "s1" and so on. Those that are `hidden` admit another host.
    fn new(subsystems: usize, hidden: impl Fn(usize) -> bool) -> Self {
        let linked = |index| Linked {
            nqn: nqn(&format!("s{index}")),
            only: hidden(index).then(|| nqn("another")),
            is_static: false,
            others: Vec::new(),
            questions: Cell::new(0),
        };
        Self {
            generation: 0x0102,
            scope: Scope::Port,
            address: address(TransportType::Tcp, AddressFamily::Ipv4, "192.0.2.1", "4420"),
            local_traddr: None,
            subsystems: (0..subsystems).map(linked).collect(),
            referrals: Vec::new(),
        }
    }

    fn read(&self, bookmark: &mut Option<Bookmark>, offset: u64, len: usize) -> (Vec<u8>, usize) {
        let log = Log {
            generation: self.generation,
            host: &HostIdentity {
                nqn: nqn("host"),
                id: [1; 16],
            },
            scope: self.scope,
            own_name: &nqn("own"),
            address: &self.address,
            local_traddr: self.local_traddr.as_ref(),
            admin_queue_size: 32,
            subsystems: &Vec::from_iter(&self.subsystems),
            referrals: &Vec::from_iter(&self.referrals),
        };
        read(offset, len, |window| log.write(bookmark, window))
    }

    /// Returns what a new controller gets with one read.
    fn whole(&self) -> Vec<u8> {
        let room = 1024 * (4 * self.subsystems.len() + self.referrals.len() + 3);
        let (mut whole, len) = self.read(&mut None, 0, room);
        assert_fields(&whole.split_off(len), &[]);
        let numrec = u64::from_le_bytes(whole[8..16].try_into().unwrap());
        assert_eq!(len as u64, 1024 * (numrec + 1));
        whole
    }

    fn take_questions(&self) -> usize {
        self.subsystems.iter().map(|s| s.questions.take()).sum()
    }
}

fn address(trtype: TransportType, adrfam: AddressFamily, traddr: &str, trsvcid: &str) -> Address {
    Address {
        trtype: Some(trtype),
        adrfam: Some(adrfam),
        traddr: Text::truncated(traddr.as_bytes()),
        trsvcid: Text::truncated(trsvcid.as_bytes()),
        ..Address::new(0x0304)
    }
}

fn referral() -> Address {
    address(TransportType::Rdma, AddressFamily::Ipv6, "::7", "8009")
}

fn record(log: &[u8], number: usize) -> &[u8] {
    &log[1024 * number..][..1024]
}

fn names(log: &[u8]) -> Vec<&str> {
    let fields = log.chunks(1024).skip(1).map(|entry| &entry[256..512]);
    let names = fields.map(|field| std::str::from_utf8(field).unwrap());
    names.map(|name| name.trim_end_matches('\0')).collect()
}

#[test]
fn the_service_itself_comes_first_and_then_the_subsystems() {
    let mut port = Port::new(2, |_| false);
    port.subsystems[1].is_static = true;
    let log = port.whole();
    // GENCTR and NUMREC.
    assert_fields(record(&log, 0), &[(0, &[2, 1]), (8, &[3])]);
    for (number, subtype, cntlid, name) in [
        (1, 3, 0xffff_u16, "own"),
        (2, 2, 0xffff, "s0"),
        (3, 2, 0xfffe, "s1"),
    ] {
        assert_fields(
            record(&log, number),
            &[
                (0, &[3, 1, subtype, 0b100]),        // TRTYPE, ADRFAM, SUBTYPE, TREQ
                (4, &[4, 3]),                        // PORTID
                (6, &cntlid.to_le_bytes()),          // CNTLID
                (8, &[32, 0]),                       // ASQSZ
                (10, &[2 * u8::from(subtype == 3)]), // EFLAGS
                (32, &spaced("4420", 32)),           // TRSVCID
                (256, name.as_bytes()),              // SUBNQN
                (512, &spaced("192.0.2.1", 256)),    // TRADDR
            ],
        );
    }
}

#[test]
fn a_referral_has_nothing_of_the_port() {
    let mut port = Port::new(1, |_| false);
    (port.address.tls, port.address.secure_channel) = (true, SecureChannel::Required);
    port.local_traddr = Some(Text::truncated(b"192.0.2.9"));
    let mut pci = referral();
    pci.trtype = Some(TransportType::Pci);
    port.referrals = vec![pci, referral(), Address::new(0)];
    let log = port.whole();
    assert_eq!(names(&log), ["own", "s0", WELL_KNOWN, WELL_KNOWN]);
    assert_fields(
        record(&log, 3),
        &[
            (0, &[1, 2, 1, 0]),
            (4, &[4, 3, 0xff, 0xff, 32, 0]),
            (32, &spaced("8009", 32)),
            (256, WELL_KNOWN.as_bytes()),
            (512, &spaced("::7", 256)),
            (768, &[1, 1, 1]), // RDMA_QPTYPE, RDMA_PRTYPE, RDMA_CMS
        ],
    );
    // What the administrator has not set.
    assert_fields(&record(&log, 4)[..6], &[(0, &[0xff, 0xff, 1])]);
    assert_fields(&record(&log, 4)[768..], &[]);
}

#[test]
fn a_port_on_many_addresses_reports_the_one_in_use() {
    let mut port = Port::new(1, |_| false);
    port.local_traddr = Some(Text::truncated(b"::9"));
    for entry in port.whole().chunks(1024).skip(1) {
        assert_eq!(entry[512..768], spaced("::9", 256));
    }
}

fn other_port(trtype: TransportType, traddr: &str) -> Address {
    Address {
        portid: 9,
        ..address(trtype, AddressFamily::Ipv6, traddr, "1")
    }
}

#[test]
fn another_port_is_listed_only_as_the_host_can_reach_it() {
    use TransportType::{Loop, Rdma, Tcp};
    for (used, trtype, traddr, expected) in [
        ("192.0.2.1", Rdma, "198.51.100.1", "198.51.100.1"),
        ("192.0.2.1", Tcp, "fe80::1%eth0", "fe80::1"),
        ("fe80::2%eth0", Tcp, "::", "fe80::2"),
        ("192.0.2.1", Tcp, "0.0.0.0", "192.0.2.1"),
        ("::ffff:192.0.2.1", Tcp, "0.0.0.0", "192.0.2.1"),
        ("2001:db8::1", Tcp, "0.0.0.0", ""),
        ("192.0.2.1", Tcp, "127.0.0.9", ""),
        ("192.0.2.1", Tcp, "127.0.0.01", ""),
        ("192.0.2.1", Rdma, "::ffff:127.0.0.1", ""),
        ("192.0.2.1", Loop, "name", ""),
        ("127.0.0.1", Tcp, "::1", "::1"),
        ("127.0.0.1", Loop, "name", "name"),
    ] {
        let mut port = Port::new(1, |_| false);
        port.address.traddr = Text::truncated(used.as_bytes());
        port.subsystems[0].others.push(other_port(trtype, traddr));
        assert_eq!(names(&port.whole()), ["own", "s0"]);
        port.scope = Scope::AllPorts;
        let log = port.whole();
        assert!(!log.contains(&b'%'));
        let listed = log.get(3 * 1024 + 512..3 * 1024 + 768).unwrap_or_default();
        assert_eq!(
            listed.trim_ascii_end(),
            expected.as_bytes(),
            "{traddr} from {used}"
        );
    }
}

#[test]
fn a_central_controller_sees_what_does_not_admit_it() {
    let mut port = Port::new(2, |_| true);
    port.subsystems[1]
        .others
        .push(other_port(TransportType::Tcp, "::9"));
    port.scope = Scope::Everything;
    assert_eq!(names(&port.whole()), ["own", "s0", "s1", "s1"]);
}

#[test]
fn tls_shows_in_treq_and_sectype() {
    let mut port = Port::new(1, |_| false);
    port.address.tls = true;
    for (channel, treq) in [
        (SecureChannel::Required, 0b101),
        (SecureChannel::NotRequired, 0b110),
    ] {
        port.address.secure_channel = channel;
        let log = port.whole();
        assert_eq!(record(&log, 2)[3], treq);
        assert_fields(&record(&log, 2)[768..], &[(0, &[2])]);
    }
}

#[test]
fn a_fibre_channel_address_gets_its_standard_form() {
    let mut port = Port::new(1, |_| false);
    let traddr = "nn-20000090FA000001:pn-10000090FA000001";
    port.address = address(TransportType::Fc, AddressFamily::Fc, traddr, "");
    let log = port.whole();
    let (entry, traddr) = (
        record(&log, 2),
        "nn-0x20000090fa000001:pn-0x10000090fa000001",
    );
    assert_eq!(entry[..2], [2, 4]);
    assert_eq!(entry[32..64], spaced("none", 32));
    assert_eq!(entry[512..768], spaced(traddr, 256));
}

#[test]
fn a_host_sees_only_the_subsystems_that_admit_it() {
    let mut port = Port::new(5, |index| index != 1);
    port.subsystems[3].only = Some(nqn("host"));
    assert_eq!(names(&port.whole()), ["own", "s1", "s3"]);
    assert_eq!(names(&Port::new(5, |_| true).whole()), ["own"]);
}

#[test]
fn pieces_in_any_order_follow_each_change() {
    let (mut rng, mut bookmark) = (Rng::with_seed(1), None);
    for generation in 0..100 {
        let hidden = rng.u32(..);
        let mut port = Port::new(rng.usize(..20), |index| (hidden >> index) & 1 != 0);
        (port.generation, port.scope) = (generation, Scope::AllPorts);
        for subsystem in &mut port.subsystems {
            subsystem.others = vec![other_port(TransportType::Tcp, "::9"); rng.usize(..4)];
        }
        port.referrals = vec![referral(); rng.usize(..3)];
        let whole = port.whole();
        let mut offset = 0;
        for _ in 0..40 {
            if offset > whole.len() || rng.bool() {
                offset = rng.usize(..whole.len() + 2048) & !3;
            }
            let len = [4, 1024, 1536, 4096, rng.usize(4..8192) & !3][rng.usize(..5)];
            let expected = (piece(&whole, offset, len), whole.len());
            let found = port.read(&mut bookmark, offset as u64, len);
            assert!(
                found == expected,
                "{len} bytes at {offset} of generation {generation}"
            );
            offset += len;
        }
    }
}

#[test]
fn a_read_far_past_the_end_gets_zeroes_and_the_length() {
    let port = Port::new(3, |_| false);
    for offset in [1 << 32, u64::MAX - 3] {
        assert_eq!(port.read(&mut None, offset, 8), (vec![0; 8], 5 * 1024));
    }
}

#[test]
fn reading_in_order_costs_one_pass() {
    for (hidden, step) in [(0, 4096), (2, 4096), (0, 1536), (0, 100_004)] {
        let port = Port::new(1024, |index| index % 3 < hidden);
        let whole = port.whole();
        assert_eq!(names(&whole).last(), Some(&["s1023", "s1022"][hidden / 2]));
        let one_read = port.take_questions();
        assert!(one_read <= 4 * 1024);

        // As nvme-cli does: the header, the entries, and the header again.
        let entries = (1024..whole.len()).step_by(step).map(|at| (at, step));
        let reads = [vec![(0, 20)], entries.collect(), vec![(0, 20)]].concat();
        let mut bookmark = None;
        for &(offset, len) in &reads {
            assert!(port.read(&mut bookmark, offset as u64, len).0 == piece(&whole, offset, len));
        }
        // Each read starts with the last subsystem of the one before.
        assert!(port.take_questions() <= one_read + 2 * reads.len());
    }
}

#[test]
fn reading_the_header_again_asks_no_subsystem() {
    let (port, mut bookmark) = (Port::new(100, |_| false), None);
    port.read(&mut bookmark, 0, 1024);
    assert_eq!(port.take_questions(), 200);
    port.read(&mut bookmark, 0, 1024);
    assert_eq!(port.take_questions(), 0);
}
