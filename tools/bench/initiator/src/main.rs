// SPDX-License-Identifier: GPL-2.0

//! An NVMe/TCP load generator that checks every completion.
//!
//! It shares no code with the target that it measures.

#![forbid(unsafe_code)]

mod command;
mod connection;
mod control_plane;
mod controller;
mod load;
mod stream;

use anyhow::{ensure, Context, Result};
use connection::Digests;
use controller::{Controller, Endpoint};
use load::{Queue, Workload};
use pico_args::Arguments;
use std::time::{Duration, Instant};
use std::{io, panic, thread};
use stream::{Psk, Stream};

const USAGE: &str = "\
Usage: bench-initiator --address HOST:PORT --nqn NQN [OPTION...]
       bench-initiator STEP --address HOST:PORT ...

  --nsid N          namespace (1)
  --namespaces N    use so many in turn, from that one on; all alike (1)
  --writes N        make N of 100 commands writes, which destroy the data (0)
  --write           the same as --writes 100
  --size BYTES      size of an I/O (4096)
  --depth N         commands in flight on each queue (32)
  --bursts          send so many at once, and wait for all of them
  --think US        the same, with a pause of so many microseconds between bursts
  --queues N        I/O queues, each with its own thread (1)
  --header-digest   use and check header digests
  --data-digest     use and check data digests
  --tls-identity S  use TLS with the PSK of this identity
  --tls-key S       that PSK, as 32 characters
  --warm-up S       seconds of I/O before the measurement; 0 for none (0.5)
  --seconds S       length of the measurement; 0 fills each queue once (2)
  --pause           print \"ready\" before the measurement, and wait for a line of
                    input before and after it, so that the caller can read counters

Prints the result as one line of JSON.

A STEP does no I/O. It prints \"done\", and keeps its connections until its input ends.

  discover NQN...              read the discovery log, which must have these subsystems
  connect [--queues N] NQN...  make a controller for each, with N I/O queues (0)
  half-open N                  open N connections, and send no Connect";

struct Options {
    endpoint: Endpoint,
    nsid: u32,
    workload: Workload,
    queues: u16,
    warm_up: Duration,
    duration: Duration,
    pause: bool,
}

fn parse_options(mut arguments: Arguments) -> Result<Options> {
    let mut seconds = |name, default| -> Result<Duration> {
        let value = arguments.opt_value_from_str(name)?.unwrap_or(default);
        Duration::try_from_secs_f64(value).context(name)
    };
    let options = Options {
        warm_up: seconds("--warm-up", 0.5)?,
        duration: seconds("--seconds", 2.0)?,
        endpoint: Endpoint {
            address: arguments.value_from_str("--address")?,
            nqn: arguments.value_from_str("--nqn")?,
            digests: Digests {
                header: arguments.contains("--header-digest"),
                data: arguments.contains("--data-digest"),
            },
            psk: match arguments.opt_value_from_str("--tls-identity")? {
                Some(identity) => Some(Psk {
                    identity,
                    key: arguments.value_from_str("--tls-key")?,
                }),
                None => None,
            },
            kato: 0,
        },
        nsid: arguments.opt_value_from_str("--nsid")?.unwrap_or(1),
        workload: Workload {
            writes: match arguments.contains("--write") {
                true => 100,
                false => arguments.opt_value_from_str("--writes")?.unwrap_or(0),
            },
            bursts: (arguments.opt_value_from_str("--think")?)
                .or(arguments.contains("--bursts").then_some(0))
                .map(Duration::from_micros),
            size: arguments.opt_value_from_str("--size")?.unwrap_or(4096),
            depth: arguments.opt_value_from_str("--depth")?.unwrap_or(32),
            namespaces: arguments.opt_value_from_str("--namespaces")?.unwrap_or(1),
        },
        queues: arguments.opt_value_from_str("--queues")?.unwrap_or(1),
        pause: arguments.contains("--pause"),
    };
    let unknown = arguments.finish();
    ensure!(unknown.is_empty(), "unknown arguments {unknown:?}");
    ensure!(options.workload.depth > 0, "--depth must be at least 1");
    ensure!(options.workload.writes <= 100, "--writes is a percentage");
    ensure!(options.queues > 0, "--queues must be at least 1");
    let namespaces = options.workload.namespaces;
    ensure!(
        namespaces > 0 && options.nsid.checked_add(namespaces).is_some(),
        "--namespaces is out of range"
    );
    Ok(options)
}

/// Runs all queues side by side, and returns the latency of every command.
fn run_queues(queues: &mut [Queue<Box<dyn Stream>>], duration: Duration) -> Result<Vec<Duration>> {
    thread::scope(|scope| {
        let threads: Vec<_> = queues
            .iter_mut()
            .map(|queue| scope.spawn(move || queue.run(duration)))
            .collect();
        let mut latencies = Vec::new();
        for thread in threads {
            latencies.extend(thread.join().unwrap_or_else(|e| panic::resume_unwind(e))?);
        }
        Ok(latencies)
    })
}

fn print_result(mut latencies: Vec<Duration>, elapsed: Duration) {
    latencies.sort_unstable();
    let percentile =
        |percent: usize| latencies[latencies.len() * percent / 100].as_secs_f64() * 1e6;
    println!(
        r#"{{"ios": {}, "seconds": {:.6}, "median_us": {:.1}, "p99_us": {:.1}}}"#,
        latencies.len(),
        elapsed.as_secs_f64(),
        percentile(50),
        percentile(99),
    );
}

fn main() -> Result<()> {
    let mut arguments = Arguments::from_env();
    if arguments.contains(["-h", "--help"]) {
        println!("{USAGE}");
        return Ok(());
    }
    if let Some(step) = arguments.subcommand()? {
        return control_plane::run(&step, arguments);
    }
    let options = parse_options(arguments).context("bad usage; see --help")?;

    let mut controller = Controller::connect(options.endpoint)?;
    let in_capsule_limit = controller.in_capsule_limit()?;
    let namespace = controller.namespace(options.nsid)?;
    let mut queues = controller
        .connect_io_queues(options.queues, options.workload.depth)?
        .into_iter()
        .map(|connection| Queue::new(connection, options.workload, namespace, in_capsule_limit))
        .collect::<Result<Vec<_>>>()?;

    if !options.warm_up.is_zero() {
        run_queues(&mut queues, options.warm_up)?;
    }
    if options.pause {
        println!("ready");
        io::stdin().read_line(&mut String::new())?;
    }
    let start = Instant::now();
    let latencies = run_queues(&mut queues, options.duration)?;
    print_result(latencies, start.elapsed());
    if options.pause {
        io::stdin().read_line(&mut String::new())?;
    }
    controller.shut_down()
}
