// SPDX-License-Identifier: GPL-2.0

//! Which hosts see which subsystems.

use std::collections::{BTreeSet, HashMap};

/// An NQN, or all that start alike.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    pub text: String,
    pub is_prefix: bool,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let stem = text.strip_suffix('*').unwrap_or(text);
        match text {
            "" => Err("is empty"),
            _ if text.len() > 255 => Err("is longer than an NQN can be"),
            _ if text
                .contains(|c: char| c.is_whitespace() || c.is_control() || c == '\u{feff}') =>
            {
                Err("holds a space or a control character; give each name a string of its own")
            }
            _ if stem.contains('*') => Err("has a * that is not at its end"),
            _ => Ok(Self {
                text: stem.to_owned(),
                is_prefix: stem != text,
            }),
        }
    }

    pub fn matches(&self, name: &str) -> bool {
        name == self.text || (self.is_prefix && name.starts_with(&self.text))
    }
}

#[derive(Default)]
pub struct Zones {
    /// Of each zone.
    subsystems: Vec<Vec<Pattern>>,
    /// The zones of the hosts that are named in full, which are most.
    by_host: HashMap<String, Vec<usize>>,
    by_prefix: Vec<(Pattern, usize)>,
}

impl Zones {
    pub fn add(&mut self, hosts: Vec<Pattern>, subsystems: Vec<Pattern>) {
        let zone = self.subsystems.len();
        self.subsystems.push(subsystems);
        for host in hosts {
            match host.is_prefix {
                true => self.by_prefix.push((host, zone)),
                false => self.by_host.entry(host.text).or_default().push(zone),
            }
        }
    }

    pub fn count(&self) -> usize {
        self.subsystems.len()
    }

    pub fn of<'a>(&'a self, host: &'a str) -> impl Iterator<Item = usize> + 'a {
        let matching = self
            .by_prefix
            .iter()
            .filter(|(pattern, _)| pattern.matches(host));
        let named = self.by_host.get(host).into_iter().flatten();
        named.chain(matching.map(|(_, zone)| zone)).copied()
    }

    /// Returns `None` if there are no zones, so that the host sees all.
    pub fn subsystems_of<'a>(&'a self, host: &'a str) -> Option<impl Iterator<Item = &'a Pattern>> {
        (self.count() != 0).then(|| self.of(host).flat_map(|zone| &self.subsystems[zone]))
    }

    /// Returns a test for the hosts that share a zone with `host`.
    pub fn neighbours_of<'a>(&'a self, host: &'a str) -> impl Fn(&str) -> bool + 'a {
        let own = BTreeSet::from_iter(self.of(host));
        move |other| self.count() == 0 || self.of(other).any(|zone| own.contains(&zone))
    }
}
