// SPDX-License-Identifier: GPL-2.0

use super::*;
use crate::file::tests::edited;

const SOUND: &str = r#"{
    "targets": ["192.0.2.7:4420", "::1"],
    "networks": ["192.0.2.1/24", "2001:db8::5"],
    "drop_after": "60",
    "zones": [
        {"name": "db", "hosts": ["h1", " h2 "], "subsystems": "db:*"},
        {"name": "all", "hosts": "*", "subsystems": ["iso"]}
    ]
}"#;

fn parse(bytes: impl AsRef<[u8]>) -> Result<Config> {
    file::parse_with("cdc.json", bytes.as_ref(), Config::read)
}

#[test]
fn it_is_read_as_people_write_it() {
    let windows = format!("\u{feff}{}", SOUND.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [SOUND.as_bytes(), windows.as_bytes(), &utf16] {
        let config = parse(bytes).unwrap();
        let targets = Vec::from_iter(config.targets.iter().map(ToString::to_string));
        assert_eq!(targets, ["192.0.2.7:4420", "[::1]:8009"]);
        assert_eq!(config.drop_after.as_secs(), 60);
        let sees = |host, name| {
            config
                .zones
                .subsystems_of(host)
                .unwrap()
                .any(|p| p.matches(name))
        };
        assert!(sees("h2", "db:1") && sees("h2", "iso") && sees("h3", "iso"));
        assert!(!sees("h3", "db:1") && !sees("h2", "iso2") && !sees("h", "db:1"));
    }
}

#[test]
fn only_loopback_and_the_networks_are_trusted() {
    let config = parse(SOUND).unwrap();
    let trusts = |address: &&str| config.trusts(address.parse().unwrap());
    assert!([
        "127.0.0.2",
        "::1",
        "192.0.2.200",
        "::ffff:192.0.2.9",
        "2001:db8::5"
    ]
    .iter()
    .all(trusts));
    assert!(!["192.0.3.1", "2001:db8::6", "0.0.0.0"].iter().any(trusts));
    let everywhere = parse(r#"{"networks": "0.0.0.0/0"}"#).unwrap();
    assert!(!everywhere.trusts([0; 4].into()) && everywhere.trusts([10; 4].into()));
}

#[test]
fn each_fault_is_named_with_its_line() {
    for (from, to, expected) in [
        ("\"zones\"", "\"zone\"", "5: unknown key \"zone\""),
        (
            "\"hosts\": \"*\"",
            "\"host\": \"*\"",
            "7: zones: unknown key",
        ),
        ("\"hosts\": \"*\", ", "", "7: zones: a zone needs"),
        (
            "\"all\"",
            "\"db\"",
            "7: zones/name: \"db\" is on line 6 too",
        ),
        ("db:*", "*:db", "6: zones/subsystems: \"*:db\" has a *"),
        ("h1", "h1, h4", "6: zones/hosts: \"h1, h4\" holds a space"),
        ("2.7:", "3.7:", "2: targets: \"192.0.3.7:4420\" is in none"),
        (
            "192.0.2.7",
            "server",
            "2: targets: \"server:4420\" is not an IP",
        ),
        (
            "/24",
            "/33",
            "3: networks: \"192.0.2.1/33\" is not a network",
        ),
        ("2.1/", "2.010/", "3: networks: \"192.0.2.010/24\" is not"),
        (
            "\"60\"",
            "\"1h\"",
            "4: drop_after: \"1h\" is not a whole number",
        ),
        (
            "\"drop_after\": \"60\"",
            "\"zones\": []",
            "5: \"zones\" is on line 4 too",
        ),
        (SOUND, "", "the file is empty"),
        (SOUND, "null", "expected an object"),
    ] {
        let error = parse(edited(SOUND, from, to)).err().expect(to).to_string();
        assert!(error.contains(expected), "{error}");
    }
}
