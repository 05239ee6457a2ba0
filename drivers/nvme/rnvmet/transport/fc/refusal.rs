// SPDX-License-Identifier: GPL-2.0

//! Why a link service is rejected, and the line in the log that says so.

use super::address_of;
use crate::model::endpoint::Endpoint;
use kernel_ext::nvme::fc::Names;
use nvme_proto::{fc::Reject, text::Text};

pub(super) struct Refusal {
    pub(super) reject: Reject,
    /// `None` if it has been logged where it arose.
    pub(super) cause: Option<&'static str>,
}

impl Refusal {
    /// The host may try again.
    pub(super) fn unable(cause: &'static str) -> Self {
        Self {
            reject: Reject::Unable,
            cause: Some(cause),
        }
    }
}

impl From<Reject> for Refusal {
    fn from(reject: Reject) -> Self {
        Self {
            reject,
            cause: Some(reject.cause()),
        }
    }
}

/// Names the configfs port if the caller knows of one, and else the adapter's. Never sleeps.
pub(super) fn log(endpoint: Option<&Endpoint>, adapter: Names, host: Option<Names>, cause: &str) {
    let unknown = || Text::<64>::truncated(b"a host");
    let host = host.map(address_of).map_or_else(unknown, Text::formatted);
    match endpoint {
        Some(endpoint) => host_warn!("port {} refuses {host}: {cause}", endpoint.port.id),
        None => host_warn!("adapter {} refuses {host}: {cause}", address_of(adapter)),
    }
}
