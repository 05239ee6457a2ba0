// SPDX-License-Identifier: GPL-2.0

use super::{edit, identity::Identities};
use crate::{
    cli::{Cli, Command, Target},
    device::{Device, Storage},
    file::tests::{config, edited, SAMPLE},
    file::to_json,
    model::{port, Id, Kind, Node, Place},
    plan::differences,
    select::Selection,
    session::Configs,
    unexport,
};
use anyhow::Result;
use clap::Parser;

impl Configs {
    fn export(&mut self, arguments: &str) -> Result<()> {
        let words = ["rnvmetctl", "export"]
            .into_iter()
            .chain(arguments.split(' '));
        let Command::Export(options) = Cli::parse_from(words).command else {
            unreachable!()
        };
        let request = edit::Request {
            device: Device {
                path: options.device.to_str().unwrap().to_owned(),
                storage: Storage::Block(0),
            },
            options: &options,
            partitioned_for: None,
            identities: Identities::new("machine"),
            cluster: None,
            secrets: Vec::new(),
            generate: |nqn| Ok(format!("DHHC-1:00:{nqn}:")),
        };
        let mut edited = self.clone();
        edit::add(
            &mut edited,
            &edit::choose_subsystem(self, &request)?,
            &request,
        )?;
        *self = edited;
        Ok(())
    }

    fn unexport(&mut self, name: &str) {
        let (name, nsid) = (name.into(), None);
        let selection = Selection::find(self.both(), &[].into(), &Target { name, nsid });
        unexport::remove(self, &selection.unwrap());
    }

    fn with(exports: &[&str]) -> Self {
        let mut configs = Self::default();
        for arguments in exports {
            configs.export(arguments).unwrap();
        }
        configs
    }
}

fn secret<'a>(root: &'a Node, host: &str) -> &'a str {
    root.child(Kind::Host, host).unwrap().get("dhchap_key")
}

fn ports(root: &Node) -> Vec<String> {
    let describe = |node: &Node| format!("{} {:?}", port::describe(node), node.links);
    root.all(Kind::Port)
        .map(|(_, node)| describe(node))
        .collect()
}

/// The values come from Python's `uuid.uuid5`. Hosts depend on them.
#[test]
fn identities_never_change() {
    let identities = Identities::new("machine");
    assert_eq!(
        identities.nqn("/a"),
        "nqn.2014-08.org.nvmexpress:uuid:14243d88-2be2-5aae-971f-e1d6c1a639da"
    );
    assert_eq!(identities.serial("s"), "c93dd1ee5aa9591b86fa");
    assert_eq!(
        identities.uuid("s", "/a").to_string(),
        "f580c4a2-eb60-5977-bdbf-ec6a39df1bdb"
    );
    assert_eq!(
        identities.nguid("s", "/a").to_string(),
        "869feeb6-4609-5242-946f-077b4bcba037"
    );
    assert_ne!(Identities::new("other").nqn("/a"), identities.nqn("/a"));
}

#[test]
fn exporting_again_changes_nothing_even_after_a_reboot() {
    let first = Configs::with(&["/a --host h --auth --tls -n s -a ::1 -p 5"]);
    let mut again = first.clone();
    again.export("/a --host h --auth --tls").unwrap();
    assert_eq!(again, first);
    again.live = Node::default();
    again.export("/a --host h --tls").unwrap();
    assert_eq!(again, first);
}

#[test]
fn what_is_saved_and_not_restored_stays_saved() {
    let mut machine = Configs {
        live: config(r#"{"ports": [{"portid": 2}]}"#),
        saved: config(SAMPLE),
    };
    machine.export("/a --any-host -n s -p 5").unwrap();
    assert_eq!(machine.live.all(Kind::Subsystem).count(), 1);
    assert!(machine.saved.child(Kind::Port, "3").is_some());
    machine.unexport("/a");
    assert_eq!(machine.saved, config(SAMPLE));
}

#[test]
fn exports_share_ports_and_hosts_until_the_last_has_gone() {
    let mut configs = Configs::with(&[
        "/a --host h -n s -a 192.0.2.1 -a ::1",
        "/b --host h -n s",
        "/c --host h -n t -a 0::1",
    ]);
    let expected = [
        r#"tcp 192.0.2.1:4420 {"s"}"#,
        r#"tcp [::1]:4420 {"s", "t"}"#,
    ];
    assert_eq!(ports(&configs.live), expected);
    configs.unexport("/a");
    assert_eq!(ports(&configs.live), expected);
    configs.unexport("/b");
    assert_eq!(ports(&configs.live), [r#"tcp [::1]:4420 {"t"}"#]);
    assert!(configs.live.child(Kind::Host, "h").is_some());
    configs.unexport("t");
    assert_eq!(configs, Configs::default());
}

#[test]
fn an_export_changes_only_what_it_names_in_the_file() {
    let mut configs = Configs::with(&[
        "/a -n s --host h --host gone -a ::1 -a ::2",
        "/b -n s --host h",
    ]);
    configs.live.entry_at(&Place::new("s", 2)).set("enable", 0);
    let subsystem = configs.saved.entry(&Id::new(Kind::Subsystem, "s"));
    subsystem.links.remove("gone");
    subsystem.set("attr_serial", "edited");
    configs.saved.children.remove(&Id::new(Kind::Port, 2));
    configs
        .saved
        .entry_at(&Place::new("s", 1))
        .set("device_iops_limit", 5);
    let before = configs.saved.clone();
    configs.export("/a --host new").unwrap();
    let steps = differences(&before, &configs.saved);
    let steps = Vec::from_iter(steps.iter().map(ToString::to_string));
    assert_eq!(
        steps,
        ["create hosts/new", "link subsystems/s/allowed_hosts/new"]
    );
    assert!(!configs.live.entry_at(&Place::new("s", 2)).is_on("enable"));
}

#[test]
fn a_new_host_gets_the_protection_of_the_others() {
    let mut configs = Configs::with(&["/a --host h --auth --tls"]);
    configs.saved = config(edited(&to_json(&configs.saved), "ffdhe2048", "ffdhe4096"));
    configs.live = configs.saved.clone();
    for arguments in [
        "/a --host new",
        "/a --host open --no-auth",
        "/a --host open -p 5",
    ] {
        configs.export(arguments).unwrap();
    }
    for root in configs.both() {
        assert_eq!(
            [secret(root, "new"), secret(root, "open")],
            ["DHHC-1:00:new:", ""]
        );
        assert_eq!(
            root.child(Kind::Host, "new").unwrap().get("dhchap_dhgroup"),
            "ffdhe4096"
        );
        assert!(root
            .all(Kind::Port)
            .all(|(_, node)| port::requires_tls(node)));
    }
}

#[test]
fn an_address_beside_a_wildcard_never_widens_an_export() {
    let exports = [
        "/a -n s --host h",
        "/a --host h -a 192.0.2.1",
        "/b -n t --host h -a 192.0.2.1",
    ];
    let configs = Configs::with(&exports);
    let expected = [r#"tcp 0.0.0.0:4420 {"s"}"#, r#"tcp 192.0.2.1:4421 {"t"}"#];
    assert_eq!(ports(&configs.live), expected);
    assert_eq!(Configs::with(&[exports, exports].concat()), configs);
}

#[test]
fn an_export_never_weakens_or_shuts_out_another() {
    for (first, second, complaint) in [
        ("/a --host h", "/a --any-host", "not open to every host"),
        ("/a --any-host", "/a --host h", "is open to every host"),
        (
            "/a --host h --read-only",
            "/a --host h",
            "exported read-only",
        ),
        (
            "/a --host h",
            "/a --host h --read-only",
            "exported for writing",
        ),
        ("/a --host h -n s", "/a --host h -n t", "is exported as s"),
        ("/a --host h --tls", "/a --host h -t rdma", "only tcp has"),
        (
            "/a --host h",
            "/b --host h -a 192.0.2.1 -p 4420",
            "cannot listen beside",
        ),
        (
            "/a --host h -n s",
            "/b --host h -n s --nsid 1",
            "namespace 1 of s is /a",
        ),
        ("/a --host h", "/a --host h --nsid 2", "as namespace 1"),
        (
            "/a --host h",
            "/a --host h --reservations",
            "for resv_enable",
        ),
        (
            "/a --host h --uuid 11111111111111111111111111111111",
            "/b --host h --uuid 11111111111111111111111111111111",
            "has the UUID",
        ),
        ("/a --host h --tls", "/b --host h", "requires TLS"),
        ("/a --host h", "/b --host h --tls", "does not require TLS"),
        ("/a --host h", "/b --host h --auth", "add --force"),
        ("/a --host h", "/b --host h -a server", "not an IP address"),
        ("/a --host h", "/b --host h -t fc", "needs --address"),
        (
            "/a --host h",
            "/b --host h -t fc -a nn-0x1:pn-0x2",
            "is not nn-",
        ),
    ] {
        let error = Configs::with(&[first]).export(second).unwrap_err();
        assert!(error.to_string().contains(complaint), "{second}: {error}");
    }
    let forced = Configs::with(&["/a --host h", "/b --host h --auth --force"]);
    assert_eq!(secret(&forced.saved, "h"), "DHHC-1:00:h:");
}
