// SPDX-License-Identifier: GPL-2.0

use super::{counters::Counters, metrics, status::Status, top, Snapshot};
use crate::{
    file::tests::config,
    model::Place,
    output::plain,
    releases::{self, Release},
    target::{
        backend::Backend,
        controllers::{self, Controller},
    },
};
use serde_json::Value;
use std::fs;

fn counters(reads: u64, slow: u64) -> Counters {
    let (bytes, fast) = (reads * 100_000, reads - slow);
    Counters::parse(&format!(
        "read_commands {reads}\nread_bytes {bytes}\nin_flight 3\nnovel 1\n\
         latency_us_1 0\nlatency_us_64 {fast}\nlatency_us_16384 {slow}\nlatency_us_inf 0\n\
         latency_sum_us 1500\nthrottled 2\nthrottled_sum_us {bytes}\nresponse_sum_us 2500000\n\
         response_us_128 {fast}\nresponse_us_524288 {slow}\nresponse_us_inf 0\n"
    ))
}

/// One host with an awkward name, and two controllers.
fn snapshot(reads: u64, slow: u64) -> Snapshot {
    let controller = |id: u16| Controller {
        subsystem: "s".into(),
        id,
        host: plain("\"h\x1b[2J\n"),
        address: "192.0.2.2".into(),
        port: Some(1),
        state: "ready".into(),
        directory: id.to_string().into(),
        ..Controller::default()
    };
    let place = Place::new("s\x1b", 1);
    let open = "device 8:0\nsize 4096\npresent_size 4096\nblock_size 512\nread_only 1\nclosing 0";
    Snapshot {
        config: config(
            r#"{"subsystems": {"nqn": "s\u001b", "namespaces": {"nsid": 1, "device": {"path": "/a"}}}}"#,
        ),
        backends: [(place.clone(), Backend::parse(open).unwrap())].into(),
        ports: [("1".into(), Counters::parse("pending_refusals 8"))].into(),
        controllers: Some(vec![controller(1), controller(2)]),
        controller_counters: ["1", "2"]
            .map(|id| (id.into(), counters(reads, slow)))
            .into(),
        namespaces: [(place, counters(reads, slow))].into(),
        ..Snapshot::default()
    }
}

fn first_row(table: &str) -> String {
    let words: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().collect();
    words.join(" ")
}

#[test]
fn top_shows_the_interval_and_adds_up_the_controllers_of_a_host() {
    let [namespaces, hosts] = top::tables(&snapshot(50, 50), &snapshot(150, 52), 2.0, false);
    assert_eq!(
        first_row(&namespaces),
        r"50 0 0 5.0 0.0 128us 525ms 3 0 64us 2 100ms /a 1 s\x1b"
    );
    assert_eq!(
        first_row(&hosts),
        r#"100 0 0 10.0 0.0 128us 525ms 6 0 64us 4 100ms "h\x1b[2J\x0a"#
    );
}

#[test]
fn top_names_the_device_on_a_narrow_terminal() {
    let tables = top::tables(&snapshot(50, 50), &snapshot(150, 52), 2.0, true);
    assert!(top::fit(&tables, 24, 80).contains("100ms  /a 1 s"));
}

#[test]
fn counters_that_start_again_give_no_negative_rate() {
    assert_eq!(counters(5, 0).since(Some(&counters(9, 0))), counters(5, 0));
    let nothing = counters(5, 0).since(Some(&counters(5, 0)));
    assert_eq!(super::counters::percentile(&nothing.latency, 50), None);
}

#[test]
fn top_fits_a_terminal_and_keeps_both_tables() {
    let tables = ["namespace\n".repeat(9), "host\n".repeat(9)];
    assert_eq!(top::fit(&tables, 6, 5), "names\nnames\n\nhost\nhost\n");
    assert_eq!(top::fit(&tables, 0, 0).lines().count(), 19);
}

#[test]
fn metrics_have_whole_labels_and_cumulative_buckets() {
    let page = metrics::exposition(&snapshot(10, 4));
    for sample in [
        r#"port_pending_refusals_total{port="1"} 8"#,
        r#"controller_info{subsystem="s",cntlid="2",host="\"h\\x1b[2J\\x0a"} 1"#,
        r#"namespace_read_bytes_total{subsystem="s\\x1b",nsid="1"} 1000000"#,
        r#"namespace_latency_seconds_bucket{subsystem="s\\x1b",nsid="1",le="0.000064"} 6"#,
        r#"namespace_latency_seconds_bucket{subsystem="s\\x1b",nsid="1",le="+Inf"} 10"#,
        r#"namespace_latency_seconds_count{subsystem="s\\x1b",nsid="1"} 10"#,
        r#"namespace_latency_seconds_sum{subsystem="s\\x1b",nsid="1"} 0.0015"#,
        r#"namespace_response_seconds_sum{subsystem="s\\x1b",nsid="1"} 2.5"#,
        r#"namespace_throttled_seconds_total{subsystem="s\\x1b",nsid="1"} 1"#,
        r#"namespace_size_bytes{subsystem="s\\x1b",nsid="1"} 4096"#,
    ] {
        assert!(page.contains(&format!("\nrnvmet_{sample}\n")), "{sample}");
    }
}

#[test]
fn status_is_plain_text_in_both_forms() {
    let snapshot = snapshot(0, 0);
    let status = Status::of(&snapshot, None);
    assert!(status.text().contains(r"s\x1b") && !status.text().contains('\x1b'));
    let json = serde_json::to_value(&status).unwrap();
    assert_eq!(json["subsystems"][0]["nqn"], r"s\x1b");
    assert_eq!(json["subsystems"][0]["namespaces"][0]["read_only"], true);
    assert_eq!(json["controllers"][1]["host"], r#""h\x1b[2J\x0a"#);
}

/// Unlike rnvmet, nvmet does not escape a name in debugfs.
#[test]
fn a_name_from_debugfs_is_made_plain() {
    let debugfs = std::env::temp_dir().join(format!("rnvmetctl-test-{}", std::process::id()));
    let directory = debugfs.join("s/ctrl7");
    fs::create_dir_all(&directory).unwrap();
    fs::write(directory.join("hostnqn"), b"a\x1b\xff\n").unwrap();
    let found = controllers::all(&debugfs).unwrap();
    fs::remove_dir_all(&debugfs).unwrap();
    assert_eq!((found[0].id, &*found[0].host), (7, r"a\x1b\xff\x0a"));
    assert!(controllers::all(&debugfs).is_none());
}

fn snapshot_of(release: &Release) -> Snapshot {
    Snapshot {
        config: release.config(),
        ..snapshot(10, 4)
    }
}

#[test]
fn status_has_the_released_members_with_their_types() {
    for release in releases::all() {
        let json = serde_json::to_value(Status::of(&snapshot_of(&release), None)).unwrap();
        let members = releases::members(&json, |_| "[]".into()).into_iter();
        let lines = members.map(|(path, value)| match value {
            Value::Null => format!("{path} null"),
            Value::Bool(_) => format!("{path} boolean"),
            Value::Number(_) => format!("{path} number"),
            Value::String(_) => format!("{path} string"),
            Value::Array(_) => format!("{path} array"),
            Value::Object(_) => format!("{path} object"),
        });
        release.assert_kept("status", lines);
    }
}

#[test]
fn the_released_metrics_keep_their_types_and_labels() {
    for release in releases::all() {
        let page = metrics::exposition(&snapshot_of(&release)).replace("\\\"", "");
        let lines = page.lines().map(|line| match line.strip_prefix("# TYPE ") {
            Some(name_and_type) => name_and_type.to_owned(),
            None => {
                let series = line.rsplit_once(' ').unwrap().0;
                let outside_quotes: String = series.split('"').step_by(2).collect();
                outside_quotes.replace('=', "")
            }
        });
        release.assert_kept("metrics", lines);
    }
}
