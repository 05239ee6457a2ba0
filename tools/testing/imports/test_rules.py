#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Plants each kind of violation in a small checkout, and expects it at its file and line."""

import tempfile
import unittest
from pathlib import Path

import rules

DRIVER = "drivers/nvme/rnvmet/"
EXT = "rust/kernel_ext/"
SKELETON = {
    DRIVER + "rnvmet.rs": "",
    DRIVER + "transport.rs": "mod acceptor; mod rdma; mod tcp;",
    DRIVER + "backend.rs": "mod block; mod file;",
    EXT + "lib.rs": "",
}


def violations(name, source):
    with tempfile.TemporaryDirectory() as checkout:
        for file, text in (SKELETON | {name: source}).items():
            path = Path(checkout, file)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return rules.violations(Path(checkout))


class Case(unittest.TestCase):
    def expect(self, name, source):
        """Expects one complaint for each line that ends in `// wrong`, and no other."""
        lines = enumerate(source.splitlines(), 1)
        wrong = [f"{name}:{number}" for number, line in lines if line.endswith("// wrong")]
        found = violations(name, source)
        self.assertEqual([complaint.split(": ")[0] for complaint in found], wrong, found)


class Syntax(Case):
    def test_the_message_names_file_line_and_path(self):
        self.assertEqual(
            violations(DRIVER + "model/port.rs", "\nuse crate::queue::Queue;"),
            [DRIVER + "model/port.rs:2: model may not import queue: crate::queue::Queue"],
        )

    def test_nested_use_trees(self):
        source = """
            pub(crate) use crate::{
                model::{host::{self, Host}, port::Port as P},
                queue::{
                    life::{Life as _}, // wrong
                    self, // wrong
                },
                refusal::Verdict,
                {backend::*}, // wrong
            };
            use {core::fmt, crate::configfs}; // wrong
        """
        self.expect(DRIVER + "command/log.rs", source)

    def test_super(self):
        source = """
            use super::queue::Entry;
            use super::super::queue::Queue; // wrong
            use super::{super::{command}}; // wrong
            use self::super::super::backend; // wrong
            mod inner {
                fn f() { if true {} }
                use super::super::queue::Entry;
                use super::super::super::queue::Queue; // wrong
            }
            type T = super::super::transport::T; // wrong
        """
        self.expect(DRIVER + "model/port.rs", source)
        self.expect(DRIVER + "model.rs", "use super::queue; // wrong")
        self.expect(DRIVER + "model/mod.rs", "use super::queue; // wrong")

    def test_paths_in_code(self):
        source = """
            fn f<'a>(queue: &'a crate::queue::Queue) -> impl Sized + use<'a> { // wrong
                crate::backend::open::<u8>(); // wrong
                <u8 as crate::transport::Transport>::listen(); // wrong
                pr_info!("{}", crate::command::NAME); // wrong
                use crate::configfs::Root; // wrong
                return ::nvme_proto::tcp::LEN; // wrong
            }
            macro_rules! m { () => { $crate::queue::f() }; } // wrong
            pub(in crate::model) fn g(queue: u8) -> crate::model::queue::Id {}
        """
        self.expect(DRIVER + "model/port.rs", source)

    def test_comments_doc_links_and_strings_are_not_code(self):
        source = r"""
            //! See [`crate::queue::Queue`] and CONFIG_RNVMET_TCP.
            /// [`Queue`](crate::queue::Queue) isn't "closed.
            /* use crate::queue; /* nested */
               use crate::queue; */
            const A: &str = "crate::queue::A \" crate::queue::B
                crate::queue::C";
            const B: &str = r#"crate::queue::A " crate::queue::B"#;
            const C: (char, u8, char) = ('"', b'\'', '{'); use crate::queue::D; // wrong
            const D: (&CStr, &str) = (c"//", "/*\\"); use crate::queue::E; // wrong
        """
        self.expect(DRIVER + "model/port.rs", source)

    def test_names_that_the_file_imports_are_followed(self):
        source = """
            use kernel_ext::nvme::{self, keyring};
            use nvme_proto as proto;
            use proto::rdma::Sgl; // wrong
            type A = nvme::fc::Tag; // wrong
            type B = keyring::Psk;
        """
        self.expect(DRIVER + "queue.rs", source)
        self.expect(DRIVER + "transport/rdma.rs", "use super::*;\ntype T = tcp::Tcp; // wrong")

    def test_a_wrong_import_is_reported_once(self):
        self.expect(DRIVER + "model.rs", "use crate::queue; // wrong\ntype T = queue::Queue;")


class Driver(Case):
    def test_every_pair_of_layers(self):
        layers = "configfs transport queue command backend model log refusal".split()
        arrows = """configfs>model transport>queue transport>model queue>command queue>model
            command>model backend>model""".split()
        for user in layers:
            for used in layers:
                allowed = used in (user, "log", "refusal") or f"{user}>{used}" in arrows
                source = f"use crate::{used}::Item;" + ("" if allowed else " // wrong")
                with self.subTest(user=user, used=used):
                    self.expect(f"{DRIVER}{user}/part.rs", source)

    def test_the_root_imports_everything_and_nothing_imports_it(self):
        self.expect(DRIVER + "rnvmet.rs", "mod transport; use transport::tcp; use crate::queue;")
        self.expect(DRIVER + "model.rs", "use crate::TRANSPORTS; // wrong")

    def test_a_top_level_module_must_be_in_the_table(self):
        self.expect(DRIVER + "rnvmet.rs", "mod model;\nmod util; // wrong\nmod misc {} // wrong")

    def test_transports_do_not_import_each_other(self):
        source = """
            use super::super::{acceptor::Acceptor, shared_function, tcp::send};
            use super::super::rdma::Rdma; // wrong
            use crate::transport;
            type T = transport::rdma::Rdma; // wrong
        """
        self.expect(DRIVER + "transport/tcp/receive.rs", source)
        self.expect(DRIVER + "transport/acceptor.rs", "use super::tcp::Tcp; // wrong")
        self.expect(DRIVER + "transport.rs", "mod tcp; const T: tcp::Tcp = tcp::Tcp;")

    def test_backends_do_not_import_each_other(self):
        source = "use super::complete;\nuse kernel_ext::block;\nuse super::block::B; // wrong"
        self.expect(DRIVER + "backend/file.rs", source)

    def test_the_core_has_no_option_of_a_transport(self):
        source = """
            #[cfg(CONFIG_RNVMET_TCP)] // wrong
            #[cfg_attr(not(CONFIG_RNVMET_TCP_TLS), expect(dead_code))] // wrong
            #[cfg(any(CONFIG_RNVMET_AUTH, CONFIG_RNVMET_RDMA))] // wrong
            #[cfg(CONFIG_RNVMET_AUTH)]
            const FC: bool = cfg!(CONFIG_RNVMET_FC); // wrong
        """
        for name in ("model.rs", "queue/connect.rs", "command/nvm/scan.rs"):
            self.expect(DRIVER + name, source)
        self.expect(DRIVER + "configfs/port.rs", source.replace("// wrong", ""))

    def test_the_core_imports_no_module_of_a_transport(self):
        source = """
            use kernel_ext::{net::Loan, nvme::keyring};
            use kernel_ext::nvme::fc::Tag; // wrong
            use kernel_ext::rdma; // wrong
            use kernel_ext::tls::Key; // wrong
            use nvme_proto::fc; // wrong
            use nvme_proto::rdma::sgl; // wrong
            use nvme_proto::tcp::*; // wrong
        """
        for name in ("model.rs", "queue/connect.rs", "command/nvm/scan.rs"):
            self.expect(DRIVER + name, source)
        self.expect(DRIVER + "transport/tcp.rs", source.replace("// wrong", ""))

    def test_the_discovery_log_may_import_no_transport(self):
        source = "use nvme_proto::fc; // wrong\nuse nvme_proto::tcp; // wrong"
        self.expect(DRIVER + "command/discovery.rs", source)


class KernelExt(Case):
    def test_only_nvme_imports_nvme(self):
        self.expect(EXT + "tls/handshake.rs", "use crate::nvme::keyring::Psk; // wrong")
        self.expect(EXT + "task.rs", "fn f() { super::nvme::trace::f() } // wrong")
        self.expect(EXT + "lib.rs", "pub mod nvme;\npub use nvme::auth; // wrong")
        self.expect(EXT + "nvme/keyring.rs", "use crate::{block, nvme::auth, tls};")

    def test_storage_and_networks_share_only_io(self):
        for storage in ("block", "file", "io"):
            for network in ("net", "tls", "rdma"):
                with self.subTest(storage=storage, network=network):
                    self.expect(f"{EXT}{storage}.rs", f"use crate::{network}::Item; // wrong")
                    mark = "" if storage == "io" else " // wrong"
                    self.expect(f"{EXT}{network}/part.rs", f"use crate::{storage}::Item;{mark}")
        self.expect(EXT + "rdma.rs", "use crate::{net::Address, page};")
        self.expect(EXT + "block.rs", "use core::net;\nuse crate::io;")

    def test_a_missing_crate_is_no_pass(self):
        with tempfile.TemporaryDirectory() as checkout, self.assertRaises(FileNotFoundError):
            rules.violations(Path(checkout))


if __name__ == "__main__":
    unittest.main()
