// SPDX-License-Identifier: GPL-2.0

use super::{device::Device, edit, identity::Identities};
use crate::{
    cli::{Cli, Command},
    file::tests::{config, SAMPLE},
    model::{port, Kind, Node},
};
use anyhow::Result;
use clap::Parser;

/// A target and its saved file.
#[derive(Clone, Debug, Default, PartialEq)]
struct Machine {
    live: Node,
    saved: Node,
}

impl Machine {
    fn export(&mut self, arguments: &str) -> Result<()> {
        let words = ["rnvmetctl", "export"]
            .into_iter()
            .chain(arguments.split(' '));
        let Command::Export(options) = Cli::parse_from(words).command else {
            unreachable!()
        };
        let path = options.device.to_str().unwrap().to_owned();
        let (mut live, identities) = (self.live.clone(), Identities::new("machine"));
        let exported = edit::add(
            &mut live,
            &self.saved,
            &options,
            &Device { path },
            &identities,
        )?;
        if options.auth {
            let secret = |nqn: &str| Ok(format!("DHHC-1:00:{nqn}:"));
            edit::add_secrets(&mut live, &self.saved, &options, &exported, secret)?;
        }
        edit::record(&mut self.saved, &live, &exported)?;
        self.live = live;
        Ok(())
    }

    fn with(exports: &[&str]) -> Self {
        let mut machine = Self::default();
        for arguments in exports {
            machine.export(arguments).unwrap();
        }
        machine
    }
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
    let first = Machine::with(&["/a --host h --auth --tls -n s -a ::1 -p 5"]);
    let mut again = first.clone();
    again.export("/a --host h --auth --tls").unwrap();
    assert_eq!(again, first);
    again.live = Node::default();
    again.export("/a --host h --tls").unwrap();
    assert_eq!(again, first);
}

#[test]
fn what_is_saved_and_not_restored_stays_saved() {
    let mut machine = Machine {
        live: config(r#"{"ports": [{"portid": 2}]}"#),
        saved: config(SAMPLE),
    };
    machine.export("/a --any-host -n s -p 5").unwrap();
    assert_eq!(machine.live.all(Kind::Subsystem).count(), 1);
    assert!(machine.saved.child(Kind::Port, "3").is_some());
    assert_eq!(edit::remove(&mut machine.saved, "/a"), ["s"]);
    assert_eq!(machine.saved, config(SAMPLE));
}

#[test]
fn exports_share_ports_and_hosts_until_the_last_has_gone() {
    let mut root = Machine::with(&[
        "/a --host h -n s -a 192.0.2.1 -a ::1",
        "/b --host h -n s",
        "/c --host h -n t -a 0::1",
    ])
    .live;
    let expected = [
        r#"tcp 192.0.2.1:4420 {"s"}"#,
        r#"tcp [::1]:4420 {"s", "t"}"#,
    ];
    assert_eq!(ports(&root), expected);
    assert!(edit::remove(&mut root, "/a").is_empty());
    assert_eq!(edit::remove(&mut root, "/b"), ["s"]);
    assert_eq!(ports(&root), [r#"tcp [::1]:4420 {"t"}"#]);
    assert!(root.child(Kind::Host, "h").is_some());
    assert_eq!(edit::remove(&mut root, "t"), ["t"]);
    assert_eq!(root, Node::default());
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
        ("/a --host h --tls", "/a --host h -p 5", "add --tls"),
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
        let error = Machine::with(&[first]).export(second).unwrap_err();
        assert!(error.to_string().contains(complaint), "{second}: {error}");
    }
    let forced = Machine::with(&["/a --host h", "/b --host h --auth --force"]);
    let host = forced.saved.child(Kind::Host, "h").unwrap();
    assert_eq!(host.get("dhchap_key"), "DHHC-1:00:h:");
}
