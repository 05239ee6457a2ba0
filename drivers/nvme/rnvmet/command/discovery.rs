// SPDX-License-Identifier: GPL-2.0

//! The discovery log (NVMe-oF §5.3).

use super::window::Window;
use crate::target::{
    address::Address, controller::Controller, endpoint::ADMIN_QUEUE_SIZE, queue::Peer,
};
use nvme_proto::{
    connect::{ANY_DYNAMIC_CONTROLLER, ANY_STATIC_CONTROLLER},
    discovery::{self, Entry, Header, SubsystemType, TransportType, RECORD_LEN},
    fc,
    nqn::Nqn,
};
use zerocopy::FromZeros;

/// Writes what the controller's host may reach through its port, and returns the log's length.
#[inline(never)]
pub(super) fn log(controller: &Controller, peer: &Peer, log: &mut Window<'_>) -> usize {
    let endpoint = &controller.endpoint;
    let topology = endpoint.target.topology.lock();
    let members = endpoint.port.members();
    let mut len = RECORD_LEN;
    let mut append = |entry: &mut Entry, kind: SubsystemType, nqn: &Nqn, cntlid: u16| {
        entry.subtype = kind as u8;
        entry.subnqn = nqn.to_field();
        entry.cntlid = cntlid.into();
        log.put(len, entry);
        len = len.saturating_add(RECORD_LEN);
    };

    let mut entry = Entry::new_zeroed();
    set_address(&mut entry, &endpoint.settings.address);
    entry.treq |= discovery::TREQ_FLOW_CONTROL_OPTIONAL;
    if let Some(traddr) = &peer.local_traddr {
        entry.traddr = traddr.padded(b' ');
    }
    let own_name = &topology.discovery_nqn;
    append(
        &mut entry,
        SubsystemType::Current,
        own_name,
        ANY_DYNAMIC_CONTROLLER,
    );
    for subsystem in &members.subsystems {
        let state = subsystem.lock();
        if state.access.admits(&controller.host.nqn) {
            let cntlid = if state.controllers.is_static() {
                ANY_STATIC_CONTROLLER
            } else {
                ANY_DYNAMIC_CONTROLLER
            };
            append(&mut entry, SubsystemType::Nvm, &subsystem.nqn, cntlid);
        }
    }
    for referral in members
        .referrals
        .iter()
        .filter(|r| r.trtype != Some(TransportType::Pci))
    {
        set_address(&mut entry, referral);
        append(
            &mut entry,
            SubsystemType::Referral,
            &Nqn::discovery(),
            ANY_DYNAMIC_CONTROLLER,
        );
    }

    let header = Header {
        genctr: topology.generation.into(),
        numrec: ((len / RECORD_LEN).saturating_sub(1) as u64).into(),
        recfmt: 0.into(),
    };
    log.put(0, &header);
    len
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
