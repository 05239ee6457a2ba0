// SPDX-License-Identifier: GPL-2.0

//! Where a connection stands, from its start to its end.
//!
//! ```text
//! Unconnected ──► Admin ───────────────────────────────────────► Closed
//!      ├────────► Io ──► Disconnecting ──► Disconnected ───────► Closed
//!      └► Joining ─┘
//! ```
//!
//! Any state may close at once. One whose host is owed a last completion is `Dismissed` first.

use super::{
    admission::Place, auth::Authentication, connect::Delay, events::EventRequests,
    keep_alive::Timer,
};
use crate::model::{
    controller::{Controller, ResetCount, Standing},
    request::Request,
};
use kernel::{fmt, prelude::*, sync::Arc};
use kernel_ext::{task::Next, time::Instant};
use nvme_proto::{command::QueueKind, gate::QueueState};

/// It only moves forward.
// A plain tag, since every command looks at it.
#[repr(u8)]
pub(super) enum State {
    Io(IoQueue),
    Admin(AdminQueue),
    /// No Connect has succeeded.
    Unconnected {
        place: Place,
        deadline: Instant,
        delay: Delay,
    },
    Joining(Joining),
    /// This Disconnect waits for the commands that are in a backend.
    Disconnecting {
        membership: Membership,
        request: Request,
    },
    /// The queue is deleted. The connection stays until the host closes it, or until `deadline`.
    Disconnected {
        membership: Membership,
        deadline: Instant,
    },
    /// The connection stays only until the host has its last completion.
    Dismissed {
        remains: Remains,
        check_at: Instant,
        deadline: Instant,
    },
    /// The connection is over, and the last commands are coming back.
    Closed(Remains),
}

/// Which queue of which controller a connection is.
#[derive(Clone)]
pub(crate) struct Membership {
    pub(crate) controller: Arc<Controller>,
    pub(crate) qid: u16,
}

pub(super) struct IoQueue {
    pub(super) membership: Membership,
    pub(super) standing: Standing,
    /// Set if the host has a key.
    pub(super) authentication: Option<KBox<Authentication>>,
}

/// It has its controller from Connect on, but the gate stays shut until it has authenticated.
pub(super) struct AdminQueue {
    pub(super) membership: Membership,
    /// Whether the controller is ready.
    pub(super) enabled: bool,
    /// Its copy of the controller's flag.
    pub(super) only_lingers: bool,
    /// Set if the host has a key.
    pub(super) authentication: Option<KBox<Authentication>>,
    pub(super) place: Place,
    pub(super) timer: Timer,
    pub(super) events: EventRequests,
}

/// An I/O queue that could be anybody's, so that its controller takes it only once it has
/// authenticated.
pub(super) struct Joining {
    pub(super) wanted: Membership,
    /// The controller's at the time of Connect.
    pub(super) resets: ResetCount,
    pub(super) authentication: KBox<Authentication>,
    pub(super) place: Place,
}

/// What a queue keeps until its last command has come back.
#[derive(Default)]
pub(super) struct Remains {
    pub(super) membership: Option<Membership>,
    pub(super) place: Place,
}

impl Membership {
    pub(super) fn kind(&self) -> QueueKind {
        match self.qid {
            0 => self.controller.kind,
            _ => QueueKind::Io,
        }
    }
}

impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_fmt(fmt!("queue {} of {}", self.qid, *self.controller))
    }
}

#[inline]
fn is_barred(authentication: &Option<KBox<Authentication>>) -> bool {
    authentication
        .as_deref()
        .is_some_and(Authentication::bars_commands)
}

fn gate_of(
    kind: QueueKind,
    ready: bool,
    authentication: &Option<KBox<Authentication>>,
) -> QueueState {
    if is_barred(authentication) {
        QueueState::Unauthenticated
    } else if ready {
        QueueState::Ready(kind)
    } else {
        QueueState::Disabled(kind)
    }
}

impl State {
    /// Returns what commands are checked against, or `None` if the queue takes no more.
    #[inline(always)]
    pub(super) fn gate(&self) -> Option<QueueState> {
        match self {
            Self::Io(io) if io.standing == Standing::Live && !is_barred(&io.authentication) => {
                Some(QueueState::Ready(QueueKind::Io))
            }
            _ => self.gate_slowly(),
        }
    }

    #[cold]
    #[inline(never)]
    fn gate_slowly(&self) -> Option<QueueState> {
        match self {
            // A controller deletes its I/O queues when it stops being ready.
            Self::Io(io) => Some(gate_of(
                QueueKind::Io,
                io.standing == Standing::Live,
                &io.authentication,
            )),
            Self::Admin(admin) => Some(gate_of(
                admin.membership.kind(),
                admin.enabled,
                &admin.authentication,
            )),
            Self::Unconnected { .. } => Some(QueueState::Unconnected),
            Self::Joining(_) => Some(QueueState::Unauthenticated),
            Self::Disconnecting { .. }
            | Self::Disconnected { .. }
            | Self::Dismissed { .. }
            | Self::Closed(_) => None,
        }
    }

    pub(super) fn is_unauthenticated(&self) -> bool {
        self.gate() == Some(QueueState::Unauthenticated)
    }

    /// Tells whether the host still gets completions.
    #[inline]
    pub(super) fn responds(&self) -> bool {
        !matches!(
            self,
            Self::Disconnected { .. } | Self::Dismissed { .. } | Self::Closed(_)
        )
    }

    #[inline]
    pub(super) fn membership(&self) -> Option<&Membership> {
        match self {
            Self::Io(io) => Some(&io.membership),
            _ => self.membership_slowly(),
        }
    }

    #[cold]
    #[inline(never)]
    fn membership_slowly(&self) -> Option<&Membership> {
        match self {
            Self::Io(IoQueue { membership, .. })
            | Self::Admin(AdminQueue { membership, .. })
            | Self::Disconnecting { membership, .. }
            | Self::Disconnected { membership, .. } => Some(membership),
            Self::Dismissed { remains, .. } | Self::Closed(remains) => remains.membership.as_ref(),
            Self::Unconnected { .. } | Self::Joining(_) => None,
        }
    }

    #[inline]
    pub(super) fn authentication(&mut self) -> Option<&mut Authentication> {
        match self {
            Self::Io(IoQueue { authentication, .. })
            | Self::Admin(AdminQueue { authentication, .. }) => authentication.as_deref_mut(),
            Self::Joining(joining) => Some(&mut joining.authentication),
            _ => None,
        }
    }

    pub(super) fn place(&mut self) -> Option<&mut Place> {
        match self {
            Self::Unconnected { place, .. }
            | Self::Admin(AdminQueue { place, .. })
            | Self::Joining(Joining { place, .. })
            | Self::Dismissed {
                remains: Remains { place, .. },
                ..
            }
            | Self::Closed(Remains { place, .. }) => Some(place),
            Self::Io(_) | Self::Disconnecting { .. } | Self::Disconnected { .. } => None,
        }
    }

    /// Returns when it has something to do at the latest.
    #[inline]
    pub(super) fn next_run(&self) -> Next {
        let of = |authentication: &Option<KBox<Authentication>>| {
            authentication
                .as_deref()
                .map_or(Next::OnWake, Authentication::next_run)
        };
        match self {
            Self::Io(io) => of(&io.authentication),
            Self::Admin(admin) => of(&admin.authentication)
                .earliest(admin.timer.deadline.map_or(Next::OnWake, Next::At)),
            Self::Joining(joining) => joining.authentication.next_run(),
            Self::Unconnected { deadline, .. } | Self::Disconnected { deadline, .. } => {
                Next::At(*deadline)
            }
            Self::Dismissed { check_at, .. } => Next::At(*check_at),
            Self::Disconnecting { .. } | Self::Closed(_) => Next::OnWake,
        }
    }

    /// Takes the state out, to build the next from it. It is closed meanwhile.
    pub(super) fn take(&mut self) -> Self {
        core::mem::replace(self, Self::Closed(Remains::default()))
    }

    /// Drops all else. The requests among that come back through the mailbox.
    pub(super) fn into_remains(self) -> Remains {
        let (membership, place) = match self {
            Self::Unconnected { place, .. } | Self::Joining(Joining { place, .. }) => (None, place),
            Self::Admin(admin) => (Some(admin.membership), admin.place),
            Self::Io(IoQueue { membership, .. })
            | Self::Disconnecting { membership, .. }
            | Self::Disconnected { membership, .. } => (Some(membership), Place::None),
            Self::Dismissed { remains, .. } | Self::Closed(remains) => return remains,
        };
        Remains { membership, place }
    }
}
