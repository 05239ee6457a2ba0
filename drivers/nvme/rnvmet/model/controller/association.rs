// SPDX-License-Identifier: GPL-2.0

//! What does not change during a controller's life.

use crate::model::{
    active_namespace::ActiveNamespace, backend::DriveFacts, barrier::WriteBarrier,
    endpoint::Endpoint, port::Port, psk::Psk, subsystem::Subsystem,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::nvme::trace;
use nvme_proto::{
    command::QueueKind, connect::HostIdentity, event::Event, nqn::Nqn, protection, text::Text,
};

/// What Connect settles for the whole association.
pub(crate) struct Association {
    pub(crate) id: u16,
    pub(crate) host: HostIdentity,
    /// The name that the host asked for; the discovery service has two.
    pub(crate) subnqn: Nqn,
    pub(crate) host_traddr: Text<64>,
    /// The address that the host used, if the port listens on many.
    pub(crate) local_traddr: Option<Text<64>>,
    pub(crate) subsystem: Arc<Subsystem>,
    pub(crate) endpoint: Arc<Endpoint>,
    /// That of the admin queue.
    pub(crate) kind: QueueKind,
    pub(crate) is_static: bool,
    pub(crate) max_qid: u16,
    /// Whether the association survives the loss of an I/O queue.
    pub(crate) queue_deletion: bool,
    /// The keep alive timeout that Connect asked for.
    pub(crate) default_kato: u32,
    /// Whether the host had a DH-HMAC-CHAP key then, so that its queues have to authenticate.
    pub(crate) has_key: bool,
    /// Whether it is a discovery controller for a host that may read the whole log.
    pub(crate) is_central: bool,
    /// What secures the admin queue's connection.
    pub(crate) psk: Option<Psk>,
    /// Whether both the port and the subsystem offer protection information.
    pub(crate) has_protection: bool,
    /// Set if the subsystem passes commands through.
    pub(crate) drive: Option<DriveFacts>,
    /// Shared with the host's other controllers in the subsystem.
    pub(crate) barrier: Arc<WriteBarrier>,
}

impl Association {
    pub(crate) fn is_discovery(&self) -> bool {
        self.kind == QueueKind::Discovery
    }

    /// Returns the protection information that the host sees on `namespace`.
    pub(crate) fn protection_of(&self, namespace: &ActiveNamespace) -> Option<protection::Type> {
        namespace.stored_protection.filter(|_| self.has_protection)
    }

    /// Returns the field MDTS.
    pub(crate) fn mdts(&self) -> u8 {
        let limits = [
            self.has_protection.then_some(protection::MDTS),
            self.drive.map(|drive| drive.mdts),
        ];
        let of_port = self.endpoint.mdts(self.is_discovery());
        limits.into_iter().flatten().fold(of_port, u8::min)
    }

    /// Marks a step of the controller's life for tracing.
    #[inline(never)]
    pub(crate) fn trace(&self, event: &CStr) {
        let [subnqn, hostnqn] =
            [&self.subnqn, &self.host.nqn].map(|n| Text::<255>::formatted(n).padded::<256>(0));
        let text = |field| CStr::from_bytes_until_nul(field).unwrap_or_default();
        trace::controller(self.id, event, text(&subnqn), text(&hostnqn));
    }

    pub(crate) fn is_on(&self, port: &Port) -> bool {
        core::ptr::eq(&*self.endpoint.port, port)
    }

    /// Returns the events that the controller can report (OAES).
    pub(crate) fn supported_events(&self) -> u32 {
        if self.is_discovery() {
            Event::DiscoveryChanged.bit()
        } else if self.drive.is_some() {
            // The drive reports its events to this machine.
            0
        } else {
            Event::NamespaceChanged.bit() | Event::AnaChanged.bit()
        }
    }

    /// A keep alive timeout asks a discovery controller for notices (NVMe-oF §5.4.1).
    pub(crate) fn default_events(&self) -> u32 {
        if self.is_discovery() && self.default_kato != 0 {
            self.supported_events()
        } else {
            0
        }
    }
}
