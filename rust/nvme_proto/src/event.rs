// SPDX-License-Identifier: GPL-2.0

//! Asynchronous events.

use crate::log::Page;

/// Something that a controller can tell its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A namespace came, went or changed.
    NamespaceChanged,
    /// The ANA log changed.
    AnaChanged,
    /// The discovery log changed.
    DiscoveryChanged,
    /// The Reservation Notification log has an entry.
    ReservationLogged,
}

impl Event {
    const ALL: [Self; 4] = [
        Self::NamespaceChanged,
        Self::AnaChanged,
        Self::DiscoveryChanged,
        Self::ReservationLogged,
    ];

    /// Returns its bit in the Asynchronous Event Configuration feature and in OAES.
    pub const fn bit(self) -> u32 {
        match self {
            Self::NamespaceChanged => 1 << 8,
            Self::AnaChanged => 1 << 11,
            Self::DiscoveryChanged => 1 << 31,
            // It is always enabled, so it has no bit there. This one is reserved.
            Self::ReservationLogged => 1 << 30,
        }
    }

    /// Returns the log that tells more.
    const fn page(self) -> Page {
        match self {
            Self::NamespaceChanged => Page::ChangedNamespaces,
            Self::AnaChanged => Page::Ana,
            Self::DiscoveryChanged => Page::Discovery,
            Self::ReservationLogged => Page::ReservationNotification,
        }
    }

    /// Returns dword 0 of the completion that reports it.
    pub const fn result(self) -> u32 {
        const NOTICE: u32 = 2;
        const COMMAND_SET_SPECIFIC: u32 = 6;
        let (kind, information) = match self {
            Self::NamespaceChanged => (NOTICE, 0x00),
            Self::AnaChanged => (NOTICE, 0x03),
            Self::DiscoveryChanged => (NOTICE, 0xf0),
            Self::ReservationLogged => (COMMAND_SET_SPECIFIC, 0x00),
        };
        kind | (information << 8) | ((self.page() as u32) << 16)
    }
}

/// The events of one controller.
///
/// An event is reported once, and then masked until the host has read its log. One that happens
/// before the host enables it is kept, so that nothing is lost while a host starts up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Events {
    /// The value of the Asynchronous Event Configuration feature.
    pub enabled: u32,
    pending: u32,
    masked: u32,
}

impl Events {
    /// Starts with nothing to report.
    pub fn new(enabled: u32) -> Self {
        Self {
            enabled,
            ..Self::default()
        }
    }

    /// Notes that `event` happened.
    pub fn raise(&mut self, event: Event) {
        self.pending |= event.bit();
    }

    /// Returns an event to report, and masks it.
    pub fn take(&mut self) -> Option<Event> {
        let enabled = self.enabled | Event::ReservationLogged.bit();
        let due = self.pending & enabled & !self.masked;
        let event = Event::ALL.into_iter().find(|e| due & e.bit() != 0)?;
        self.pending &= !event.bit();
        self.masked |= event.bit();
        Some(event)
    }

    /// Notes that the host is about to read `page`, without retaining its event.
    pub fn acknowledge(&mut self, page: Page) {
        for event in Event::ALL.into_iter().filter(|e| e.page() == page) {
            self.pending &= !event.bit();
            self.masked &= !event.bit();
        }
    }
}
