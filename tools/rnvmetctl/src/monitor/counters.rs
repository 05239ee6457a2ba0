// SPDX-License-Identifier: GPL-2.0

//! A `stats` file of rnvmet.

use std::{collections::BTreeMap, fs, path::Path};

/// The bound of the last bucket.
pub const INFINITE: u64 = u64::MAX;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counters {
    totals: BTreeMap<String, u64>,
    pub in_flight: u64,
    /// Commands that wait for a rate limit.
    pub throttled: u64,
    /// The time in the backend.
    pub latency: Histogram,
    /// The time from arrival to response. The first release has none.
    pub response: Histogram,
}

/// Commands, by the bound of their time in microseconds.
pub type Histogram = BTreeMap<u64, u64>;

/// Returns the lowest bound within which `percent` of the commands stayed.
pub fn percentile(histogram: &Histogram, percent: u64) -> Option<u64> {
    let all: u64 = histogram.values().sum();
    let mut seen = 0;
    let mut buckets = histogram.iter().filter(|(_, count)| **count > 0);
    let (bound, _) = buckets.find(|(_, count)| {
        seen += **count;
        seen * 100 >= all * percent
    })?;
    Some(*bound)
}

impl Counters {
    pub fn read(path: &Path) -> Option<Self> {
        fs::read_to_string(path).ok().map(|text| Self::parse(&text))
    }

    pub fn parse(text: &str) -> Self {
        let mut counters = Self::default();
        for (name, value) in text.lines().filter_map(|line| line.split_once(' ')) {
            let Ok(value) = value.parse() else { continue };
            let bucket = name
                .split_once("_us_")
                .and_then(|(histogram, bound)| match bound {
                    "inf" => Some((histogram, INFINITE)),
                    _ => Some((histogram, bound.parse().ok()?)),
                });
            match (name, bucket) {
                ("in_flight", _) => counters.in_flight = value,
                ("throttled", _) => counters.throttled = value,
                (_, Some(("latency", bound))) => drop(counters.latency.insert(bound, value)),
                (_, Some(("response", bound))) => drop(counters.response.insert(bound, value)),
                _ => drop(counters.totals.insert(name.to_owned(), value)),
            }
        }
        counters
    }

    pub fn total(&self, name: &str) -> u64 {
        self.totals.get(name).copied().unwrap_or(0)
    }

    /// Returns what was counted after `earlier`. If any counter fell, all have started again.
    pub fn since(&self, earlier: Option<&Self>) -> Self {
        let difference = earlier.and_then(|earlier| {
            Some(Self {
                totals: subtract(&self.totals, &earlier.totals)?,
                in_flight: self.in_flight,
                throttled: self.throttled,
                latency: subtract(&self.latency, &earlier.latency)?,
                response: subtract(&self.response, &earlier.response)?,
            })
        });
        difference.unwrap_or_else(|| self.clone())
    }

    pub fn add(&mut self, other: &Self) {
        add(&mut self.totals, &other.totals);
        add(&mut self.latency, &other.latency);
        add(&mut self.response, &other.response);
        self.in_flight += other.in_flight;
        self.throttled += other.throttled;
    }
}

type Counts<K> = BTreeMap<K, u64>;

fn subtract<K: Clone + Ord>(now: &Counts<K>, earlier: &Counts<K>) -> Option<Counts<K>> {
    let differences = now.iter().map(|(key, count)| {
        let before = earlier.get(key).copied().unwrap_or(0);
        Some((key.clone(), count.checked_sub(before)?))
    });
    differences.collect()
}

fn add<K: Clone + Ord>(sum: &mut Counts<K>, more: &Counts<K>) {
    for (key, count) in more {
        *sum.entry(key.clone()).or_default() += count;
    }
}
