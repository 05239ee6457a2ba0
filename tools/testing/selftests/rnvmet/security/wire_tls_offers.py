#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Which versions, suites, groups and identities a host can get (NVMe/TCP 1.1 §3.6.1)."""

import socket
import tempfile
from contextlib import closing, contextmanager
from ssl import TLSVersion

from lib.initiator import pdu, tls
from lib.initiator.agent import Agent
from lib.initiator.client_hello import (
    AES_128_CCM,
    AES_128_GCM,
    AES_256_GCM,
    ALPN,
    CHACHA20,
    EARLY_DATA,
    KEY_SHARE,
    X25519,
    answer_to,
    client_hello,
    encrypted_extensions,
    old_client_hello,
    vector,
    with_groups,
)
from lib.initiator.fixture import noise
from lib.initiator.member import Member
from lib.initiator.tap import equal, trying
from lib.initiator.tcp import TcpQueue
from lib.initiator.tls import Handshake, Psk, TlsHost, alerts_until_closed
from lib.initiator.tls_fixture import PERMITTED, main, one_log_line, retained, round_trip, tls_case

CLOSE_NOTIFY = 0
# What tlshd accepts with a SHA-256 key, by the names that GnuTLS has for them.
SUITES = {"AES-128-GCM": AES_128_GCM, "CHACHA20-POLY1305": CHACHA20, "AES-128-CCM": AES_128_CCM}
GROUPS = {"SECP256R1": 23, "SECP384R1": 24, "SECP521R1": 25, "X25519": X25519, "X448": 30}
GROUPS |= {f"FFDHE{bits}": 256 + n for n, bits in enumerate((2048, 3072, 4096, 6144, 8192))}


def answer(target, hello):
    with closing(target.host.dial()) as connection:
        return answer_to(connection, hello)


@contextmanager
def tlshd_without(**disabled):
    with tempfile.NamedTemporaryFile("w") as policy:
        lines = [f"tls-disabled-{kind} = {name}" for kind in disabled for name in disabled[kind]]
        print("[overrides]", *lines, sep="\n", file=policy, flush=True)
        with tls.tlshd(GNUTLS_SYSTEM_PRIORITY_FILE=policy.name):
            yield


class StandInHost(TlsHost):
    """A host whose connections get `suite` and `version` from a stand-in for tlshd."""

    def __init__(self, host, psk, suite, version=TLSVersion.TLSv1_3):
        super().__init__(host, psk)
        self.suite, self.version = suite, version

    def dial(self):
        connection, up, down = self._plain.dial(), noise(48), noise(48)
        with closing(Agent()) as agent:
            connection.send(bytes([tls.HANDSHAKE]))
            agent.await_request()
            with agent.accept() as stream:
                equal(stream.recv(1), bytes([tls.HANDSHAKE]))
                self._install(stream, {tls.RECEIVE: up, tls.TRANSMIT: down})
                self._install(connection.socket, {tls.TRANSMIT: up, tls.RECEIVE: down})
                agent.done(stream, self.psk.serial)
        return connection

    def _install(self, stream, secrets):
        tls.attach_kernel_tls(stream)
        tls.install_keys(stream, self.suite, secrets, self.version)


# This comes first, because the refusals of the other cases use up the log's rate limit.
@tls_case(daemon=False)
def a_tls_1_2_session_from_a_stand_in_is_closed(target):
    suite = "TLS_AES_128_GCM_SHA256"
    host = StandInHost(target.host, retained(target.host), suite, TLSVersion.TLSv1_2)
    with one_log_line(target, "did not set up TLS 1.3"):
        host.dial().wait_closed()


@tls_case(daemon=False)
def aes_256_gcm_from_a_stand_in_carries_data(target):
    host = StandInHost(target.host, retained(target.host, length=48), "TLS_AES_256_GCM_SHA384")
    round_trip(host.associate().io_queue(), 64 << 10)


@tls_case()
def this_tlshd_binds_a_sha_384_key_to_sha_256(target):
    """The manual lists this as a limit of GnuTLS 3.8.9. Take it out of there once this fails."""
    psk = retained(target.host, length=48)
    equal(answer(target, client_hello(psk, [AES_256_GCM], digest="sha384")), None)
    equal(answer(target, client_hello(psk, [AES_256_GCM, CHACHA20])).suite, CHACHA20)


@tls_case(PERMITTED)
def versions_before_1_3_are_refused(target):
    psk = retained(target.host)
    versions = (TLSVersion.TLSv1, TLSVersion.TLSv1_1, TLSVersion.TLSv1_2)
    hellos = {version.name: old_client_hello(psk, version) for version in versions}
    # OpenSSL is built without SSL. Its 3.0 differs in the versions of the record and the message.
    oldest = hellos["TLSv1"]
    hellos["SSLv3"] = oldest[:1] + b"\3\0" + oldest[3:9] + b"\3\0" + oldest[11:]
    for version, hello in hellos.items():
        with trying(version):
            equal(answer(target, hello), None)

    ssl_2 = target.host.dial()
    ssl_2.send(b"\x80\x1c\1\0\2\0\3\0\0\0\x10\1\0\x80" + noise(16))
    ssl_2.wait_closed()
    equal(answer(target, client_hello(psk)).suite, AES_128_GCM)


@tls_case()
def identities_of_version_0_are_taken_and_reserved_ones_are_not(target):
    names = f"{target.host.nqn} {target.host.subnqn}"
    obsolete = Psk(f"NVMe0R01 {names}", noise(32)).retain()
    round_trip(TlsHost(target.host, obsolete).associate().io_queue())
    for prefix in ("NVMe2R01", "NVMe1X01", "NVMe1R03"):
        psk = Psk(f"{prefix} {names} digest", noise(32)).retain()
        with trying(prefix):
            equal(alerts_until_closed(TlsHost(target.host, psk).dial()), [CLOSE_NOTIFY])


@tls_case()
def early_data_alpn_and_resumption_are_declined(target):
    psk = retained(target.host)
    offers = {EARLY_DATA: b"", ALPN: vector(vector(b"nvme", 1) + vector(b"h2", 1))}
    with closing(target.host.dial()) as connection:
        agreed = encrypted_extensions(connection, psk, client_hello(psk, extensions=offers))
    equal(agreed.keys() & offers.keys(), set())

    # A ticket would come ahead of ICResp, in a record of the handshake's type.
    connection = TlsHost(target.host, psk).dial()
    connection.send(pdu.ic_req())
    control = connection.socket.recvmsg(128, socket.CMSG_SPACE(1))[1]
    equal(control[0][2][0], tls.APPLICATION_DATA)


@tls_case(PERMITTED)
def no_dh_exponential_is_used_twice(target):
    hello = client_hello(retained(target.host), extensions=with_groups(X25519))
    shares = {answer(target, hello).extensions[KEY_SHARE] for _ in range(2)}
    equal([len(share) for share in shares], [4 + 32] * 2)

    member, values = Member(target, dhchap_dhgroup="ffdhe2048"), set()
    first = member.connect()[1].run()
    for transaction in (member.transaction(first.queue), member.connect()[1], member.connect()[1]):
        values.add(transaction.run(0, 1).fetch(b"\1\1")[16 + 32 :][:256])
    equal(len(values), 3)


@tls_case(daemon=False)
def gnutls_can_disable_each_suite_and_psk_only(target):
    psk = retained(target.host)

    def accepted():
        offers = {name: client_hello(psk, [n], with_groups(X25519)) for name, n in SUITES.items()}
        offers["PSK"] = client_hello(psk, SUITES.values())
        return {name for name, hello in offers.items() if answer(target, hello)}

    with tlshd_without(cipher=["AES-128-GCM"]):
        equal(accepted(), {"CHACHA20-POLY1305", "AES-128-CCM", "PSK"})
    with tlshd_without(cipher=["CHACHA20-POLY1305", "AES-128-CCM"], kx=["PSK"]):
        equal(accepted(), {"AES-128-GCM"})
        # What is left is what every implementation must have.
        handshake = Handshake(target.host.dial(), psk, curve="secp384r1").run()
        equal(handshake.suite, "TLS_AES_128_GCM_SHA256")
        handshake.connection.initialize()
        TcpQueue(handshake.connection).ok(target.host.connect_command())


@tls_case(daemon=False)
def gnutls_can_disable_each_group(target):
    psk, names = retained(target.host), list(GROUPS)
    for disabled in (names[::2], names[1::2]):
        with tlshd_without(group=[f"GROUP-{name}" for name in disabled]):
            for name, group in GROUPS.items():
                hello = answer(target, client_hello(psk, extensions=with_groups(group)))
                chosen = hello and int.from_bytes(hello.extensions[KEY_SHARE][:2])
                with trying(f"{name} without {disabled}"):
                    equal(chosen, None if name in disabled else group)


main()
