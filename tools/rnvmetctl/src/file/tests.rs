// SPDX-License-Identifier: GPL-2.0

use super::{to_json, Document, Unknown, MAX_BYTES};
use crate::{
    model::{Kind, Node},
    releases,
};

pub const SAMPLE: &str = include_str!("../../../../samples/tcp-export.json");

fn parse(bytes: &[u8], unknown: Unknown) -> Result<Document, String> {
    Document::parse("f", bytes, unknown).map_err(|error| error.to_string())
}

pub fn config(json: impl AsRef<[u8]>) -> Node {
    parse(json.as_ref(), Unknown::Refuse).unwrap().config
}

fn refusal(json: impl AsRef<[u8]>) -> String {
    parse(json.as_ref(), Unknown::Refuse).err().unwrap()
}

pub fn edited(text: &str, from: &str, to: &str) -> String {
    assert!(text.contains(from), "{from}");
    text.replace(from, to)
}

fn with_subsystem(members: &str) -> String {
    format!(r#"{{"subsystems": [{{"nqn": "s", {members}}}]}}"#)
}

#[test]
fn every_encoding_and_line_end_gives_the_same() {
    let text = edited(SAMPLE, "disk.img", "dísk-💾.img");
    let expected = config(&text);
    assert!(to_json(&expected).contains("dísk-💾.img"));
    for mark in ["", "\u{feff}"] {
        for line_end in ["\n", "\r\n", "\r"] {
            let text = mark.to_owned() + &text.replace('\n', line_end);
            let wide = || text.chars().map(u32::from);
            let encodings: [Vec<u8>; 5] = [
                text.bytes().collect(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                wide().flat_map(u32::to_le_bytes).collect(),
                wide().flat_map(u32::to_be_bytes).collect(),
            ];
            for bytes in encodings {
                assert_eq!(config(bytes), expected);
            }
        }
    }
}

#[test]
fn a_legacy_code_page_is_not_guessed() {
    let expected = "f:2: this is not valid UTF-8; save the file as UTF-8";
    assert_eq!(refusal(b"{\r\n\"hosts\": [{\"nqn\": \"\xe9\"}]}"), expected);
    assert!(refusal(b"\xff\xfe{\0}").contains("not valid UTF-16"));
}

#[test]
fn values_take_the_form_that_the_target_prints() {
    let root = config(with_subsystem(
        r#""attr": {"allow_any_host": true, "serial": 12345678901234567890, "version": 1.10,
            "vendor_id": 4660, "ieee_oui": "0XAB", "qid_max": 4.0, "pi_enable": " No ",
            "model": null, "firmware": ""},
        "namespaces": {"nsid": "7", "enable": 0.0, "device": {"hosts": ["a", "b"],
            "uuid": "{3B1F6A0E-52C7-4D18-9E44-7A0C5D2F81B6}"}}"#,
    ));
    let subsystem = root.child(Kind::Subsystem, "s").unwrap();
    let values: Vec<_> = subsystem.attributes.values().collect();
    let expected = [
        "1",
        "0x0000ab",
        "0",
        "4",
        "12345678901234567890",
        "0x1234",
        "1.10",
    ];
    assert_eq!(values, expected);
    let namespace = subsystem.child(Kind::Namespace, "7").unwrap();
    let values: Vec<_> = namespace.attributes.values().collect();
    assert_eq!(values, ["a b", "3b1f6a0e-52c7-4d18-9e44-7a0c5d2f81b6", "0"]);
}

#[test]
fn an_eui64_keeps_its_leading_zeroes() {
    let file = |eui64| {
        with_subsystem(&format!(
            r#""namespaces": {{"nsid": 1, "enable": 0, "device": {{"eui64": "{eui64}"}}}}"#
        ))
    };
    let saved = to_json(&config(file("00:11:22:33:44:55:66:AB")));
    assert!(saved.contains(r#""eui64": "00112233445566ab""#));
    assert!(refusal(file("112233")).contains("is not 16 hexadecimal digits"));
}

#[test]
fn an_empty_mask_admits_nobody() {
    for empty in ["[]", "\"\""] {
        let namespace = format!(r#""namespaces": [{{"nsid": 1, "device": {{"hosts": {empty}}}}}]"#);
        assert!(to_json(&config(with_subsystem(&namespace))).contains(r#""hosts": "-""#));
    }
}

#[test]
fn hosts_may_be_left_out_but_not_in_part() {
    let json = with_subsystem(r#""allowed_hosts": ["h"]"#);
    assert!(config(&json).child(Kind::Host, "h").is_some());
    assert_eq!(
        refusal(json.replacen('{', "{\"hosts\": [],\n", 1)),
        "f:2: subsystems/s/allowed_hosts/h: is not among the \"hosts\""
    );
}

#[test]
fn a_fault_is_named_with_its_line() {
    let serial = r#""serial": "example-0001""#;
    for (from, to, line, cause) in [
        (
            serial,
            r#""serial": "a", "serial": "b""#,
            6,
            "is on line 6 too",
        ),
        (serial, r#""serial": 1e5"#, 6, "has an exponent"),
        (
            serial,
            r#""serial": true"#,
            6,
            "expected a string, found a boolean",
        ),
        (serial, r#""serial": "a\nb""#, 6, "control character"),
        (
            serial,
            r#""serial": "123456789012345678901""#,
            6,
            "up to 20",
        ),
        (serial, r#""vendor_id": "0144""#, 6, "octal or decimal"),
        (serial, r#""allow_any_host": 1"#, 6, "choose one of the two"),
        (
            serial,
            r#""cntlid_min": 9, "cntlid_max": 8"#,
            6,
            "above the maximum",
        ),
        (serial, r#""../x": 1"#, 6, "cannot hold a slash"),
        (serial, r#""serial": "a","#, 6, "one too many"),
        (serial, "\"serial\": x1", 6, "needs double quotes"),
        (serial, "// serial", 6, "JSON has no comments"),
        (serial, "'serial': 1", 6, "straight double quotes"),
        (
            "\"enable\": 1",
            "\"enable\": 2",
            11,
            "neither true (1) nor false (0)",
        ),
        (
            "\"enable\": 1",
            "\"enabled\": 1",
            11,
            "unknown key \"enabled\"",
        ),
        (
            "\"enable\": 1",
            "\"ana_grpid\": 2,\n\"ana\": {\"grpid\": 3}",
            12,
            "on line 11",
        ),
        ("\"nsid\": 1", "\"nsid\": 0", 10, "from 1 to 4294967294"),
        ("\"nsid\": 1", "\"nsid\": 1.5", 10, "not a whole number"),
        ("\"nsid\": 1,", "", 9, "has no \"nsid\""),
        ("\"path\": \"/srv/disk.img\",", "", 9, "has no device path"),
        (
            "\"ports\": [",
            "\"ports\": [{\"portid\": \"0x1\"},",
            18,
            "is on line 17 too",
        ),
        (
            "[{\"nqn\": \"",
            "[{\"nqn\": \"../",
            2,
            "cannot hold a slash",
        ),
        (
            "[{\"nqn\": \"",
            "[{\"nqn\": \" ",
            2,
            "starts or ends with a space",
        ),
        ("127.0.0.1", "localhost", 20, "not an IP address"),
        ("ipv4", "ipv6", 20, "is ipv6, but 127.0.0.1 is not"),
        ("4420", "70000", 20, "not a port number"),
        (
            "\"tcp\"",
            "\"rdma\", \"tsas\": \"tls1.3\"",
            20,
            "only a TCP port",
        ),
        ("\"tcp\"", "\"iscsi\"", 20, "is not one of: tcp, rdma"),
        ("  ]\n}\n", "", 23, "ends too soon"),
    ] {
        let message = refusal(edited(SAMPLE, from, to));
        assert!(message.starts_with(&format!("f:{line}: ")), "{message}");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn all_faults_are_reported_at_once() {
    let text = edited(&edited(SAMPLE, "ipv4", "ip"), "3b1f", "");
    assert_eq!(refusal(text).lines().count(), 2);
}

#[test]
fn a_message_has_no_secret_and_no_escape() {
    let message = refusal(r#"{"hosts": [{"nqn": "\u001b\nh", "dhchap": {"key": "hunter2"}}]}"#);
    assert!(message.starts_with(r"f:1: hosts/\x1b\x0ah/dhchap_key: the value does not"));
    assert!(!message.contains("hunter2"));
}

#[test]
fn what_is_unknown_is_reported() {
    let json = with_subsystem(r#""attr": {"novel": 5}, "note": "x""#);
    let document = parse(json.as_bytes(), Unknown::Skip).unwrap();
    let warnings = document.origin.list(&document.warnings);
    assert!(warnings.contains("attr_novel") && warnings.contains("\"note\""));
    assert!(to_json(&document.config).contains(r#""novel": "5""#));
}

#[test]
fn no_real_file_is_empty_or_huge_or_deep() {
    assert_eq!(refusal(" \n"), "f: the file is empty");
    assert_eq!(refusal("[]"), "f:1: the file holds a list, not an object");
    assert!(refusal(vec![0; MAX_BYTES + 1]).contains("larger than 32 MiB"));
    assert!(refusal("[".repeat(1 << 20)).contains("nested more than 32"));
    let name = format!(r#"{{"hosts": [{{"nqn": "\\\"{}"}}]}}"#, "[".repeat(99));
    assert_eq!(config(name).children.len(), 1);
}

#[test]
fn what_is_written_has_the_types_of_nvmetcli_and_reads_back() {
    let root = config(edited(
        SAMPLE,
        "\"enable\": 1",
        "\"enable\": true, \"ana_grpid\": 2",
    ));
    let text = to_json(&root);
    assert_eq!(config(&text), root);
    let json: serde_json::Value = serde_json::from_str(&text).unwrap();
    let namespace = &json["subsystems"][0]["namespaces"][0];
    assert_eq!([&namespace["nsid"], &namespace["enable"]], [1, 1]);
    assert_eq!(namespace["ana_grpid"], 2);
    assert_eq!(namespace["ana"]["grpid"], "2");
    assert_eq!(json["ports"][0]["addr"]["trsvcid"], "4420");
}

#[test]
fn passthru_has_an_enable_key_only_when_it_is_on() {
    for enable in [false, true] {
        let passthru =
            format!(r#""passthru": [{{"enable": {enable}, "device": {{"path": "/a"}}}}]"#);
        let text = to_json(&config(with_subsystem(&passthru)));
        assert_eq!(text.contains("enable"), enable);
    }
}

#[test]
fn a_released_file_is_read_without_a_warning_and_written_without_a_loss() {
    for release in releases::all() {
        let document = parse(release.read("config.json").as_bytes(), Unknown::Refuse).unwrap();
        assert!(document.warnings.is_empty());
        release.assert_json_kept("config.json", &to_json(&document.config));
    }
}
