// SPDX-License-Identifier: GPL-2.0

use super::{complete, plan, Defaults};
use crate::{
    file::tests::{config, edited},
    model::{Id, Kind, Node},
};

const LIVE: &str = r#"{
    "hosts": [{"nqn": "h", "dhchap": {"key": "DHHC-1:00:x:"}}],
    "subsystems": [
        {"nqn": "a", "allowed_hosts": ["h"],
         "attr": {"serial": "A", "allow_any_host": 0, "cntlid_min": 10, "cntlid_max": 20},
         "namespaces": [{"nsid": 1, "enable": 1, "ana_grpid": 1,
             "device": {"path": "/a", "uuid": "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"}}]},
        {"nqn": "b", "attr": {"serial": "B"}}],
    "ports": [
        {"portid": 1, "subsystems": ["a", "b"], "param": {"max_queue_size": 1024},
         "addr": {"trtype": "tcp", "adrfam": "ipv4", "traddr": "127.0.0.1", "trsvcid": 4420,
                  "tsas": "none", "treq": "not required"},
         "ana_groups": [{"grpid": 1, "ana": {"state": "optimized"}}]}]}"#;

/// A target that has the attributes of `LIVE`.
fn defaults() -> Defaults {
    let node = |attributes: &str| {
        let mut node = Node::default();
        for (name, value) in attributes.split(',').filter_map(|a| a.split_once('=')) {
            node.set(name.trim(), value);
        }
        node
    };
    let port = "addr_trtype=, addr_adrfam=, addr_traddr=, addr_trsvcid=, addr_tsas=,
        addr_treq=not specified, param_max_queue_size=-1";
    let subsystem = "attr_serial=random, attr_allow_any_host=0, attr_cntlid_min=1,
        attr_cntlid_max=65519";
    let namespace = "enable=0, ana_grpid=1, device_path=(null), device_uuid=random";
    Defaults::from([
        (Kind::Host, node("dhchap_key=")),
        (Kind::Subsystem, node(subsystem)),
        (Kind::Namespace, node(namespace)),
        (Kind::Port, node(port)),
        (Kind::AnaGroup, node("ana_state=optimized")),
    ])
}

fn steps(live: &Node, wanted: &str) -> Vec<String> {
    let mut wanted = config(wanted);
    assert!(complete(&mut wanted, live, &defaults()).is_empty());
    let steps = plan(live, &wanted);
    steps.iter().map(ToString::to_string).collect()
}

fn after(from: &str, to: &str) -> Vec<String> {
    steps(&config(LIVE), &edited(LIVE, from, to))
}

#[test]
fn what_means_the_same_changes_nothing() {
    for (from, to) in [
        ("4420", "\"4420\""),
        (", \"trsvcid\": 4420", ""),
        ("\"adrfam\": \"ipv4\",", ""),
        ("\"tsas\": \"none\",", ""),
        ("\"serial\": \"A\",", ""),
        (", \"uuid\": \"aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\"", ""),
        ("aaaaaaaa", "AAAAAAAA"),
        ("1024", "-1"),
        ("1024", "4096"),
        ("\"max_queue_size\": 1024", ""),
        ("{\"grpid\": 1, \"ana\": {\"state\": \"optimized\"}}", ""),
        ("\"path\": \"/a\"", "\"path\": \"/a\", \"read_only\": 0"),
    ] {
        assert_eq!(after(from, to), [""; 0], "{from}");
    }
}

#[test]
fn a_new_configuration_is_complete_before_a_port_offers_it() {
    assert_eq!(
        steps(&Node::default(), LIVE),
        [
            "create hosts/h",
            "set hosts/h/dhchap_key (secret)",
            "create subsystems/a",
            "set subsystems/a/attr_cntlid_max 20",
            "set subsystems/a/attr_cntlid_min 10",
            "set subsystems/a/attr_serial A",
            "create subsystems/a/namespaces/1",
            "set subsystems/a/namespaces/1/device_path /a",
            "set subsystems/a/namespaces/1/device_uuid aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa",
            "create subsystems/b",
            "set subsystems/b/attr_serial B",
            "create ports/1",
            "set ports/1/addr_adrfam ipv4",
            "set ports/1/addr_traddr 127.0.0.1",
            "set ports/1/addr_trsvcid 4420",
            "set ports/1/param_max_queue_size 1024",
            "set ports/1/addr_trtype tcp",
            "set ports/1/addr_tsas none",
            "set ports/1/addr_treq 'not required'",
            "link subsystems/a/allowed_hosts/h",
            "set subsystems/a/namespaces/1/enable 1",
            "link ports/1/subsystems/a",
            "link ports/1/subsystems/b",
        ]
    );
}

#[test]
fn hosts_lose_their_paths_before_their_disks() {
    assert_eq!(
        steps(&config(LIVE), "{}"),
        [
            "unlink ports/1/subsystems/a",
            "unlink ports/1/subsystems/b",
            "unlink subsystems/a/allowed_hosts/h",
            "set subsystems/a/namespaces/1/enable 0",
            "remove hosts/h",
            "remove subsystems/a/namespaces/1",
            "remove subsystems/a",
            "remove subsystems/b",
            "remove ports/1",
        ]
    );
}

#[test]
fn what_can_change_under_hosts_takes_one_step() {
    for (from, to, step) in [
        (
            "\"ana_grpid\": 1",
            "\"ana_grpid\": 2",
            "subsystems/a/namespaces/1/ana_grpid 2",
        ),
        (
            "optimized",
            "change",
            "ports/1/ana_groups/1/ana_state change",
        ),
        ("\"key\": \"DHHC-1:00:x:\"", "", "hosts/h/dhchap_key ''"),
        (
            ", \"cntlid_max\": 20",
            "",
            "subsystems/a/attr_cntlid_max 65519",
        ),
    ] {
        assert_eq!(after(from, to), [format!("set {step}")]);
    }
}

#[test]
fn a_range_is_never_empty_on_its_way() {
    let range = "10, \"cntlid_max\": 20";
    assert!(after(range, "1, \"cntlid_max\": 2")[0].ends_with("min 1"));
    assert!(after(range, "30, \"cntlid_max\": 40")[0].ends_with("max 40"));
}

#[test]
fn a_port_stops_for_a_change_and_keeps_what_the_change_resets() {
    assert_eq!(
        after("\"none\"", "\"tls1.3\""),
        [
            "unlink ports/1/subsystems/a",
            "unlink ports/1/subsystems/b",
            "set ports/1/addr_tsas tls1.3",
            "set ports/1/addr_treq 'not required'",
            "link ports/1/subsystems/a",
            "link ports/1/subsystems/b",
        ]
    );
    let unspecified = after("\"none\", \"treq\": \"not required\"", "\"tls1.3\"");
    assert_eq!(unspecified[3], "set ports/1/addr_treq required");
}

#[test]
fn a_new_identity_replaces_that_subsystem_alone() {
    assert_eq!(
        after("\"B\"", "\"C\""),
        [
            "unlink ports/1/subsystems/b",
            "remove subsystems/b",
            "create subsystems/b",
            "set subsystems/b/attr_serial C",
            "link ports/1/subsystems/b",
        ]
    );
}

#[test]
fn another_device_does_not_inherit_the_uuid() {
    let steps = after(
        "\"/a\", \"uuid\": \"aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\"",
        "\"/b\"",
    );
    assert_eq!(steps[1], "remove subsystems/a/namespaces/1");
    assert!(steps.iter().all(|step| !step.contains("uuid")));
    assert_eq!(after("\"/a\"", "\"/b\"").len(), 3);
}

#[test]
fn a_further_ana_group_starts_inaccessible() {
    let steps = after("\"grpid\": 1, \"ana\"", "\"grpid\": 2, \"ana\"");
    assert_eq!(steps[1], "set ports/1/ana_groups/2/ana_state optimized");
}

#[test]
fn a_setting_that_the_target_lacks_is_not_dropped_silently() {
    let mut wanted = config(edited(
        LIVE,
        "\"/a\"",
        "\"/a\", \"read_only\": 1, \"novel\": 0",
    ));
    let lacking = complete(&mut wanted, &config(LIVE), &defaults());
    let keys: Vec<_> = lacking.iter().map(|problem| &problem.key).collect();
    let path = Id::new(Kind::Namespace, 1).under("subsystems/a");
    let expected = ["novel", "read_only"].map(|name| format!("{path}/device_{name}"));
    assert_eq!(keys, expected.each_ref());
}
