// SPDX-License-Identifier: GPL-2.0

//! The entries of all targets, in the order of their subsystems. What one host sees is then a few
//! ranges of them, which cost nothing to keep.

use super::zones::Zones;
use nvme_proto::{
    discovery::{
        parse_ip, trimmed, without_zone, AddressFamily, Entry, SubsystemType, TransportType,
    },
    nqn::Nqn,
    text::Text,
};
use serde::{Deserialize, Serialize};
use std::{cmp::Ordering, net::IpAddr, ops::Range, rc::Rc};
use zerocopy::FromZeros;

/// A way to a subsystem. The fields are those of an entry, and part of the state file.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Path {
    pub subnqn: Box<str>,
    trtype: u8,
    adrfam: u8,
    traddr: Box<str>,
    trsvcid: Box<str>,
    cntlid: u16,
    treq: u8,
    portid: u16,
    asqsz: u16,
    tsas: [u8; 16],
}

impl Path {
    /// Returns `None` for an entry that is of no use to hosts. A referral is one, since its service
    /// knows nothing of the zones.
    pub fn of(entry: &Entry, target: IpAddr) -> Option<Self> {
        let text = |bytes| std::str::from_utf8(bytes).ok().map(Box::<str>::from);
        let is = |kind: TransportType| entry.trtype == kind as u8;
        let (mut traddr, mut adrfam) = (text(without_zone(trimmed(&entry.traddr)))?, entry.adrfam);
        let is_ip = [AddressFamily::Ipv4 as u8, AddressFamily::Ipv6 as u8].contains(&adrfam);
        if is(TransportType::Tcp) || (is(TransportType::Rdma) && is_ip) {
            let ip = parse_ip(traddr.as_bytes())?;
            if ip.is_unspecified() && (ip.is_ipv6() || target.is_ipv4()) {
                (traddr, adrfam) = (target.to_string().into(), AddressFamily::of(target) as u8);
            } else if ip.is_unspecified() || (ip.is_loopback() && !target.is_loopback()) {
                return None;
            }
        } else if !is(TransportType::Rdma) && !is(TransportType::Fc) {
            return None;
        }
        (entry.subtype == SubsystemType::Nvm as u8).then_some(Self {
            subnqn: text(Nqn::from_field(&entry.subnqn)?.as_bytes())?,
            trtype: entry.trtype,
            adrfam,
            traddr,
            trsvcid: text(trimmed(&entry.trsvcid))?,
            cntlid: entry.cntlid.get(),
            treq: entry.treq,
            portid: entry.portid.get(),
            asqsz: entry.asqsz.get(),
            tsas: entry.tsas,
        })
    }

    pub fn entry(&self) -> Entry {
        let mut entry = Entry::new_zeroed();
        (entry.trtype, entry.adrfam, entry.treq) = (self.trtype, self.adrfam, self.treq);
        (entry.subtype, entry.tsas) = (SubsystemType::Nvm as u8, self.tsas);
        [entry.portid, entry.cntlid, entry.asqsz] =
            [self.portid, self.cntlid, self.asqsz].map(Into::into);
        entry.subnqn = Text::<255>::truncated(self.subnqn.as_bytes()).padded(0);
        entry.traddr = Text::<256>::truncated(self.traddr.as_bytes()).padded(b' ');
        entry.trsvcid = Text::<32>::truncated(self.trsvcid.as_bytes()).padded(b' ');
        entry
    }

    /// What a log has only one entry for.
    fn key(&self) -> (&str, u8, u8, &str, &str, u16) {
        (
            &self.subnqn,
            self.trtype,
            self.adrfam,
            &self.traddr,
            &self.trsvcid,
            self.cntlid,
        )
    }

    fn is_local(&self) -> bool {
        parse_ip(self.traddr.as_bytes()).is_some_and(|ip| ip.is_loopback())
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listed {
    pub path: Rc<Path>,
    /// Whether no target that lists it can be reached.
    pub is_cut_off: bool,
}

/// Who asks.
#[derive(Clone)]
pub struct Viewer {
    pub nqn: String,
    /// Whether it is on this machine.
    pub is_local: bool,
}

#[derive(Default)]
pub struct Catalog {
    all: Vec<Listed>,
    /// Without loopback addresses.
    public: Vec<Listed>,
}

impl Catalog {
    pub fn new(mut all: Vec<Listed>) -> Self {
        all.sort_by(|a, b| (a.path.key(), a.is_cut_off).cmp(&(b.path.key(), b.is_cut_off)));
        all.dedup_by(|later, earlier| later.path.key() == earlier.path.key());
        Self::of_sorted(all)
    }

    fn of_sorted(all: Vec<Listed>) -> Self {
        let public = all
            .iter()
            .filter(|each| !each.path.is_local())
            .cloned()
            .collect();
        Self { all, public }
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Returns the entries that only one of the two has.
    pub fn difference(&self, other: &Self) -> Self {
        let (mut ours, mut theirs) = (self.all.iter().peekable(), other.all.iter().peekable());
        let mut differing = Vec::new();
        while let Some((our, their)) = ours.peek().zip(theirs.peek()) {
            match our.cmp(their) {
                Ordering::Less => differing.extend(ours.next().cloned()),
                Ordering::Greater => differing.extend(theirs.next().cloned()),
                Ordering::Equal => drop((ours.next(), theirs.next())),
            }
        }
        differing.extend(ours.chain(theirs).cloned());
        Self::of_sorted(differing)
    }

    fn list_for(&self, viewer: &Viewer) -> &[Listed] {
        match viewer.is_local {
            true => &self.all,
            false => &self.public,
        }
    }

    /// Returns the parts of the list that `viewer` sees, in order. None is empty or touches another.
    pub fn view(&self, zones: &Zones, viewer: &Viewer) -> Vec<Range<usize>> {
        let list = self.list_for(viewer);
        let mut ranges = match zones.subsystems_of(&viewer.nqn) {
            None => Vec::from_iter(std::iter::once(0..list.len())),
            Some(patterns) => Vec::from_iter(patterns.map(|pattern| {
                let start = list.partition_point(|each| *each.path.subnqn < *pattern.text);
                start
                    ..start
                        + list[start..].partition_point(|each| pattern.matches(&each.path.subnqn))
            })),
        };
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            if touches {
                earlier.end = earlier.end.max(later.end);
            }
            touches
        });
        ranges
    }

    /// Returns the entries of a view, without its first `skipped`.
    pub fn entries<'a>(
        &'a self,
        viewer: &Viewer,
        view: &'a [Range<usize>],
        mut skipped: usize,
    ) -> impl Iterator<Item = &'a Listed> {
        let list = self.list_for(viewer);
        view.iter().flat_map(move |range| {
            let here = skipped.min(range.len());
            skipped -= here;
            &list[range.start + here..range.end]
        })
    }
}
