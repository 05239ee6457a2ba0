// SPDX-License-Identifier: GPL-2.0

//! The discovery log (NVMe-oF §5.3).
//!
//! Hosts read it four records at a time. So that this costs no more than one pass, a controller
//! keeps a [`Bookmark`] for as long as the log does not change.

use super::window::Window;
use crate::model::{
    address::Address,
    controller::{Bookmark, Controller},
    endpoint::{Peer, ADMIN_QUEUE_SIZE},
    subsystem::Subsystem,
};
use kernel::sync::Arc;
use nvme_proto::{
    connect::{ANY_DYNAMIC_CONTROLLER, ANY_STATIC_CONTROLLER},
    discovery::{self, Entry, Header, SubsystemType, TransportType, RECORD_LEN},
    fc,
    nqn::Nqn,
};
use zerocopy::FromZeros;

/// The header and the entry of the discovery service itself come first.
const FIRST_SUBSYSTEM: usize = 2;

/// Writes what the controller's host may reach through its port, and returns the log's length.
#[inline(never)]
pub(super) fn log(controller: &Controller, peer: &Peer, log: &mut Window<'_>) -> usize {
    let (endpoint, host) = (&controller.endpoint, &controller.host.nqn);
    let topology = endpoint.target.topology.lock();
    let members = endpoint.port.members();
    let kept = controller.lock().bookmark;
    let admits = members.subsystems.iter().map(|s| s.admits(host).into());
    let mut bookmark = kept
        .filter(|bookmark| bookmark.generation == topology.generation)
        .unwrap_or_else(|| Bookmark {
            generation: topology.generation,
            admitted: admits.fold(0, usize::saturating_add),
            record: FIRST_SUBSYSTEM,
            member: 0,
        });

    let mut records = Records {
        log,
        entry: Entry::new_zeroed(),
    };
    set_address(&mut records.entry, &endpoint.settings.address);
    records.entry.treq |= discovery::TREQ_FLOW_CONTROL_OPTIONAL;
    if let Some(traddr) = &peer.local_traddr {
        records.entry.traddr = traddr.padded(b' ');
    }
    let own_name = &topology.discovery_nqn;
    records.put(1, SubsystemType::Current, own_name, ANY_DYNAMIC_CONTROLLER);
    records.put_subsystems(&members.subsystems, host, &mut bookmark);
    controller.lock().bookmark = Some(bookmark);

    let mut count = FIRST_SUBSYSTEM.saturating_add(bookmark.admitted);
    let referrals = members.referrals.iter();
    for referral in referrals.filter(|r| r.trtype != Some(TransportType::Pci)) {
        if records.wants(count) {
            set_address(&mut records.entry, referral);
            let name = Nqn::discovery();
            records.put(
                count,
                SubsystemType::Referral,
                &name,
                ANY_DYNAMIC_CONTROLLER,
            );
        }
        count = count.saturating_add(1);
    }

    let header = Header {
        genctr: topology.generation.into(),
        numrec: (count.saturating_sub(1) as u64).into(),
        recfmt: 0.into(),
    };
    log.put(0, &header);
    count.saturating_mul(RECORD_LEN)
}

/// The log as numbered records, of which the header is the first.
struct Records<'a, 'b> {
    log: &'a mut Window<'b>,
    /// It has the address for the next record.
    entry: Entry,
}

impl Records<'_, '_> {
    fn first_wanted(&self) -> usize {
        self.log.start() / RECORD_LEN
    }

    fn wants(&self, record: usize) -> bool {
        (self.first_wanted()..self.log.end().div_ceil(RECORD_LEN)).contains(&record)
    }

    fn put(&mut self, record: usize, kind: SubsystemType, nqn: &Nqn, cntlid: u16) {
        if self.wants(record) {
            self.entry.subtype = kind as u8;
            self.entry.subnqn = nqn.to_field();
            self.entry.cntlid = cntlid.into();
            self.log.put(record.saturating_mul(RECORD_LEN), &self.entry);
        }
    }

    /// Leaves `bookmark` where a read that follows this one starts.
    fn put_subsystems(&mut self, members: &[Arc<Subsystem>], host: &Nqn, bookmark: &mut Bookmark) {
        if bookmark.record > self.first_wanted() {
            (bookmark.record, bookmark.member) = (FIRST_SUBSYSTEM, 0);
        }
        let end = FIRST_SUBSYSTEM.saturating_add(bookmark.admitted);
        let end = end.min(self.log.end().div_ceil(RECORD_LEN));
        let rest = members.get(bookmark.member..).unwrap_or_default();
        let rest = (bookmark.member..members.len()).zip(rest);
        let admitted = rest.filter(|(_, subsystem)| subsystem.admits(host));
        for (record, (member, subsystem)) in (bookmark.record..end).zip(admitted) {
            let cntlid = if subsystem.lock().controllers.is_static() {
                ANY_STATIC_CONTROLLER
            } else {
                ANY_DYNAMIC_CONTROLLER
            };
            self.put(record, SubsystemType::Nvm, &subsystem.nqn, cntlid);
            (bookmark.record, bookmark.member) = (record, member);
        }
    }
}

fn set_address(entry: &mut Entry, address: &Address) {
    entry.trtype = address.trtype.map_or(u8::MAX, |trtype| trtype as u8);
    entry.adrfam = address.adrfam.map_or(u8::MAX, |adrfam| adrfam as u8);
    entry.treq = address.secure_channel as u8;
    entry.portid = address.portid.into();
    entry.asqsz = ADMIN_QUEUE_SIZE.into();
    entry.trsvcid = address.trsvcid.padded(b' ');
    entry.traddr = address.traddr.padded(b' ');
    entry.tsas = address.tsas();
    if address.trtype == Some(TransportType::Fc) {
        fc::complete_discovery_entry(entry, address.traddr.as_bytes());
    }
}
