// SPDX-License-Identifier: GPL-2.0

//! `top`: rates by namespace and by host, the busiest first.

use super::{
    counters::{percentile, Counters, INFINITE},
    Snapshot,
};
use crate::{
    cli::Top,
    output::{print, table},
    target::{self, controllers::NO_DEBUGFS},
};
use anyhow::{ensure, Result};
use rustix::termios::tcgetwinsize;
use std::{cmp::Reverse, collections::BTreeMap, fs, io, thread, time::Instant};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

/// A terminal with fewer columns would have no room for the names beside all the figures.
const WIDE: u16 = 110;

/// The columns of a table that such a terminal gets.
const NARROW: [usize; 10] = [0, 1, 3, 4, 6, 7, 8, 9, 11, 12];

pub fn top(options: &Top) -> Result<()> {
    let (mut earlier, mut then) = (Snapshot::take()?, Instant::now());
    ensure!(target::name() == "rnvmet", "nvmet has no counters");
    for _ in 0..options.count.unwrap_or(u64::MAX) {
        thread::sleep(options.interval);
        let (later, now) = (Snapshot::take()?, Instant::now());
        let terminal = tcgetwinsize(io::stdout());
        let is_narrow = terminal.is_ok_and(|size| size.ws_col < WIDE);
        let tables = tables(&earlier, &later, (now - then).as_secs_f64(), is_narrow);
        print(&match terminal {
            Ok(size) => CLEAR_SCREEN.to_owned() + &fit(&tables, size.ws_row, size.ws_col),
            Err(_) => tables.join("\n") + "\n",
        })?;
        (earlier, then) = (later, now);
    }
    Ok(())
}

/// Cuts the tables down to a terminal. A serial one reports its size as zero.
pub(super) fn fit(tables: &[String; 2], rows: u16, columns: u16) -> String {
    let or_else = |size: u16, usual| usize::from(if size == 0 { usual } else { size });
    let room = or_else(rows, 24).saturating_sub(2);
    let second = tables[1].lines().count().min(room / 2);
    let first = tables[0].lines().take(room - second).chain([""]);
    let lines = first.chain(tables[1].lines()).take(room + 1);
    let lines = lines.map(|line| line.get(..or_else(columns, 80)).unwrap_or(line));
    lines.flat_map(|line| [line, "\n"]).collect()
}

pub(super) fn tables(
    earlier: &Snapshot,
    later: &Snapshot,
    seconds: f64,
    is_narrow: bool,
) -> [String; 2] {
    let namespaces = later.namespaces.iter().map(|(place, now)| {
        let device = later
            .config
            .at(place)
            .map_or("", |node| node.get("device_path"));
        let (nsid, nqn) = (place.nsid(), &place.subsystem.name);
        let name = format!("{} {nsid} {nqn}", short_name(device));
        (name, now.since(earlier.namespaces.get(place)))
    });
    let hosts = match later.controllers {
        Some(_) => rates("HOST", by_host(earlier, later), seconds, is_narrow),
        None => format!("({NO_DEBUGFS})\n"),
    };
    [
        rates("DEVICE, NAMESPACE", namespaces, seconds, is_narrow),
        hosts,
    ]
}

/// A lasting name may be wider than the terminal.
fn short_name(device: &str) -> String {
    let is_long = device.starts_with("/dev/disk/");
    let node = fs::canonicalize(device).ok().filter(|_| is_long);
    let name = node.as_ref().and_then(|node| {
        let name = node.file_name()?.to_str()?;
        fs::read_to_string(format!("/sys/block/{name}/dm/name")).ok()
    });
    match (name, node) {
        (Some(name), _) => format!("/dev/mapper/{}", name.trim()),
        (None, Some(node)) => node.display().to_string(),
        (None, None) => device.to_owned(),
    }
}

fn by_host(earlier: &Snapshot, later: &Snapshot) -> BTreeMap<String, Counters> {
    let before = earlier.counted_controllers();
    let before: BTreeMap<_, _> = before
        .map(|(c, old)| ((&c.subsystem, c.id, &c.host), old))
        .collect();
    let mut hosts = BTreeMap::<_, Counters>::new();
    for (new, now) in later.counted_controllers() {
        let old = before.get(&(&new.subsystem, new.id, &new.host));
        let sum = hosts.entry(new.host.clone()).or_default();
        sum.add(&now.since(old.copied()));
    }
    hosts
}

fn rates(
    title: &str,
    all: impl IntoIterator<Item = (String, Counters)>,
    seconds: f64,
    is_narrow: bool,
) -> String {
    let mut all: Vec<_> = all.into_iter().collect();
    all.sort_by_key(|(_, counters)| Reverse(counters.latency.values().sum::<u64>()));
    let rows = all.into_iter().map(|(name, counters)| {
        let rate = |name| counters.total(name) as f64 / seconds;
        let response = Some(&counters.response).filter(|times| !times.is_empty());
        let response = response.unwrap_or(&counters.latency);
        let held = (counters.total("throttled_sum_us")).checked_div(response.values().sum());
        [
            format!("{:.0}", rate("read_commands")),
            format!("{:.0}", rate("write_commands")),
            format!("{:.0}", rate("other_commands")),
            format!("{:.1}", rate("read_bytes") / 1e6),
            format!("{:.1}", rate("write_bytes") / 1e6),
            latency(percentile(response, 50)),
            latency(percentile(response, 99)),
            counters.in_flight.to_string(),
            counters.total("errors").to_string(),
            latency(percentile(&counters.latency, 50)),
            counters.throttled.to_string(),
            latency(held.filter(|micros| *micros != 0)),
            name,
        ]
    });
    let heading = [
        ">READ/s", ">WRITE/s", ">OTHER/s", ">R-MB/s", ">W-MB/s", ">P50", ">P99", ">BUSY", ">ERR",
        ">DISK", ">HELD", ">WAIT", title,
    ];
    match is_narrow {
        true => table(
            NARROW.map(|at| heading[at]),
            rows.map(|row| NARROW.map(|at| row[at].clone())),
        ),
        false => table(heading, rows),
    }
}

/// Rounds up, since the figure is a bound.
fn latency(bound: Option<u64>) -> String {
    match bound {
        None => "-".into(),
        Some(INFINITE) => "slow".into(),
        Some(micros @ ..=9999) => format!("{micros}us"),
        Some(micros) => format!("{}ms", micros.div_ceil(1000)),
    }
}
