# SPDX-License-Identifier: GPL-2.0
"""TLS 1.3 with pre-shared keys: OpenSSL shakes hands, then kernel TLS carries any record."""

import base64
import errno
import hmac
import os
import signal
import socket
import ssl
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from .connection import Connection
from .dhchap import HASHES
from .queue import Closed, require
from .system import wait_until
from .tcp import TcpHost

CHANGE_CIPHER_SPEC, ALERT, HANDSHAKE, APPLICATION_DATA = 20, 21, 22, 23
TRANSMIT, RECEIVE = 1, 2

_TCP_ULP, _SOL_TLS, _SET_RECORD_TYPE = 31, 282, 1
# Each suite's number in kernel TLS, its hash, and the length of its key.
_SUITES = {
    "TLS_AES_128_GCM_SHA256": (51, "sha256", 16),
    "TLS_AES_256_GCM_SHA384": (52, "sha384", 32),
    "TLS_CHACHA20_POLY1305_SHA256": (54, "sha256", 32),
}


def expand_label(secret: bytes, label: str, context: bytes, length: int, digest: str) -> bytes:
    name = f"tls13 {label}".encode()
    info = struct.pack(">HB", length, len(name)) + name + bytes([len(context)]) + context
    return hmac.digest(secret, info + b"\1", digest)[:length]


class Psk(NamedTuple):
    identity: str
    key: bytes
    serial: int = 0  # of the target's copy

    @staticmethod
    def derive(kind: str, hostnqn: str, subnqn: str, psk: bytes) -> "Psk":
        """`kind` is R for a retained and G for a generated `psk` (NVMe/TCP 1.1 §3.6.1.3)."""
        hash_id = {32: 1, 48: 2}[len(psk)]
        name = HASHES[hash_id]
        mac = hmac.digest(psk, f"{hostnqn} {subnqn} NVMe-over-Fabrics".encode(), name)
        digest = base64.b64encode(mac).decode()
        context = f"{hash_id:02} {digest}".encode()
        extracted = hmac.digest(bytes(len(psk)), psk, name)
        key = expand_label(extracted, "nvme-tls-psk", context, len(psk), name)
        return Psk(f"NVMe1{kind}{hash_id:02} {hostnqn} {subnqn} {digest}", key)

    def retain(self) -> "Psk":
        """Gives the key to the target."""
        serial = keyctl("padd", "psk", self.identity, "%:.nvme", data=self.key)
        return self._replace(serial=int(serial))


def keyctl(*arguments: str, data: bytes = b"") -> bytes:
    return subprocess.check_output(["keyctl", *arguments], input=data)


def _has_netlink_subscriber(pid: int) -> bool:
    with open("/proc/net/netlink") as table:
        rows = [line.split() for line in table if line.split()[1] == "16"]
    # libnl keeps the process ID in the low bits of a port.
    return any(int(row[2]) % 2**22 == pid and int(row[3], 16) for row in rows)


@cache
def load_ciphers() -> None:
    """A cipher's first use runs modprobe many times: in a slow guest, too long for a handshake."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        for suite in _SUITES:
            with socket.socket() as stream:
                stream.connect(server.getsockname())
                attach_kernel_tls(stream)
                install_keys(stream, suite, {TRANSMIT: bytes(32)})


@contextmanager
def tlshd(**environment: str) -> Iterator[int]:
    """Runs the handshake daemon, and gives its process ID."""
    load_ciphers()
    daemon = subprocess.Popen(["tlshd"], env={**os.environ, **environment}, process_group=0)
    try:
        wait_until(lambda: _has_netlink_subscriber(daemon.pid), "tlshd to listen")
        yield daemon.pid
    finally:
        os.killpg(daemon.pid, signal.SIGKILL)
        daemon.wait()


class Handshake:
    """A client's handshake on `connection`, one flight at a time."""

    def __init__(self, connection: Connection, psk: Psk, curve: str | None = None) -> None:
        self.connection = connection
        self._log = tempfile.NamedTemporaryFile("r")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.keylog_filename = self._log.name
        context.set_psk_client_callback(lambda hint: (psk.identity, psk.key))
        if curve:
            context.set_ecdh_curve(curve)
        self._input, self._output = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._input, self._output)
        self.suite = ""

    def flight(self) -> bytes:
        """What the client has to send next: first its ClientHello, in the end its Finished."""
        while True:
            try:
                self._session.do_handshake()
            except ssl.SSLWantReadError:
                if not self._output.pending:
                    self._input.write(self._receive())
                    continue
            else:
                self.suite = (self._session.cipher() or [""])[0]
            return self._output.read()

    def run(self, directions: tuple[int, ...] = (TRANSMIT, RECEIVE)) -> "Handshake":
        """Completes the handshake. A direction that is left out stays in the clear."""
        # Now, because the target may close as soon as the handshake is over.
        attach_kernel_tls(self.connection.socket)
        while not self.suite:
            self.connection.send(self.flight())
        with self._log:
            secrets = {line.split()[0]: line.split()[-1] for line in self._log}
        labels = {TRANSMIT: "CLIENT_TRAFFIC_SECRET_0", RECEIVE: "SERVER_TRAFFIC_SECRET_0"}
        traffic = {way: bytes.fromhex(secrets[labels[way]]) for way in directions}
        install_keys(self.connection.socket, self.suite, traffic)
        return self

    def _receive(self) -> bytes:
        try:
            data = self.connection.socket.recv(65536)
        except ConnectionResetError:
            data = b""
        if not data:
            raise Closed("connection closed in the handshake")
        return data


def attach_kernel_tls(stream: socket.socket) -> None:
    """Needs an established connection, which stays in the clear until it has keys."""
    try:
        stream.setsockopt(socket.IPPROTO_TCP, _TCP_ULP, b"tls")
    except OSError as error:
        if error.errno == errno.ENOTCONN:
            raise Closed("connection closed before the handshake") from error
        raise


def install_keys(
    stream: socket.socket,
    suite: str,
    traffic_secrets: dict[int, bytes],
    version: int = ssl.TLSVersion.TLSv1_3,
) -> None:
    cipher, digest, length = _SUITES[suite]
    salt = 0 if "CHACHA20" in suite else 4
    for direction, secret in traffic_secrets.items():
        key = expand_label(secret, "key", b"", length, digest)
        nonce = expand_label(secret, "iv", b"", 12, digest)
        info = struct.pack("HH", version, cipher) + nonce[salt:] + key + nonce[:salt] + bytes(8)
        stream.setsockopt(_SOL_TLS, direction, info)


def send_record(connection: Connection, content_type: int, content: bytes) -> None:
    connection.socket.sendmsg([content], [(_SOL_TLS, _SET_RECORD_TYPE, bytes([content_type]))])


def alerts_until_closed(connection: Connection) -> list[int]:
    """The descriptions of the alerts that end the stream. Nothing else may arrive."""
    alerts: list[int] = []
    while True:
        try:
            content, control, _, _ = connection.socket.recvmsg(65536, socket.CMSG_SPACE(1))
        except (BrokenPipeError, ConnectionResetError):
            # Kernel TLS reports a reset once, and may do so ahead of a record that came first.
            continue
        if not content:
            return alerts
        require(control[0][2][0] == ALERT, f"only alerts arrive, not {content[:32].hex(' ')}")
        alerts.append(content[1])


class TlsHost(TcpHost):
    """`host`, with every connection under TLS."""

    def __init__(self, host: TcpHost, psk: Psk) -> None:
        super().__init__(host.nqn, host.hostid, host.subnqn, host.address)
        self.psk = psk
        self._plain = host

    def dial(self) -> Connection:
        return Handshake(self._plain.dial(), self.psk).run().connection
