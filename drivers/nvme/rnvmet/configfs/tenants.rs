// SPDX-License-Identifier: GPL-2.0

//! The attributes that list hosts.
//!
//! A list is one line of words, so that tools which save and restore attributes keep it. A write
//! cannot be empty, so `-` stands for a list of none.

use super::value::{self, Value};
use crate::{
    model::{limit::Limiter, subsystem::Mask},
    refusal::{refuse, Refusal, Verdict},
};
use kernel::{fmt::Write, page::PAGE_SIZE, prelude::*, sync::Arc};
use kernel_ext::configfs::Text;
use nvme_proto::{nqn::Nqn, rate::Rates, setting};

type HostLimiters = KVVec<(Nqn, Arc<Limiter>)>;

/// Returns the words of a list.
fn words(value: Value<'_>) -> Verdict<impl Iterator<Item = &[u8]>> {
    // configfs passes on no more than this at a time, and would hand us the rest as a new list.
    if value.bytes().len() >= PAGE_SIZE - 1 {
        return refuse(E2BIG, "the list is too long");
    }
    setting::list(value.bytes()).ok_or(Refusal::new(EINVAL, "the list is empty; write - for none"))
}

fn show_list<T>(
    page: &mut Text<'_>,
    items: &[T],
    show: impl Fn(&mut Text<'_>, &T) -> Result,
) -> Result {
    for (index, item) in items.iter().enumerate() {
        page.push(if index == 0 { b"" } else { b" " })?;
        show(page, item)?;
    }
    page.line(if items.is_empty() { "-" } else { "" })
}

/// Reads `*`, or a list of NQNs.
pub(super) fn parse_mask(value: Value<'_>) -> Verdict<Mask> {
    if value.bytes().trim_ascii() == b"*" {
        return Ok(Mask(None));
    }
    parse_hosts(value).map(|hosts| Mask(Some(hosts)))
}

pub(super) fn parse_hosts(value: Value<'_>) -> Verdict<KVVec<Nqn>> {
    let mut hosts = KVVec::new();
    for word in words(value)? {
        if word == b"*" || word == b"-" {
            return refuse(EINVAL, "* and - cannot be in a list of hosts");
        }
        hosts.push(value::nqn(word)?, GFP_KERNEL)?;
    }
    Ok(hosts)
}

pub(super) fn show_hosts(page: &mut Text<'_>, hosts: &[Nqn]) -> Result {
    show_list(page, hosts, |page, nqn| page.push(nqn.as_bytes()))
}

pub(super) fn show_mask(page: &mut Text<'_>, mask: &Mask) -> Result {
    match &mask.0 {
        Some(hosts) => show_hosts(page, hosts),
        None => page.line("*"),
    }
}

/// Reads a list of `NQN=IOPS/BYTES`.
pub(super) fn parse_limits(value: Value<'_>) -> Verdict<HostLimiters> {
    let mut limiters = HostLimiters::new();
    for word in words(value)? {
        let (nqn, commands, bytes) = setting::host_limit(word)
            .ok_or(Refusal::new(EINVAL, "not a list of NQN=IOPS/BYTES"))?;
        if limiters.iter().any(|(other, _)| *other == nqn) {
            return refuse(EINVAL, "a host is listed twice");
        }
        if let Some(limiter) = Limiter::new(Rates { commands, bytes })? {
            limiters.push((nqn, limiter), GFP_KERNEL)?;
        }
    }
    Ok(limiters)
}

pub(super) fn show_limits(page: &mut Text<'_>, limiters: &HostLimiters) -> Result {
    show_list(page, limiters, |page, (nqn, limiter)| {
        page.push(nqn.as_bytes())?;
        Ok(write!(
            page,
            "={}/{}",
            limiter.rates.commands, limiter.rates.bytes
        )?)
    })
}
