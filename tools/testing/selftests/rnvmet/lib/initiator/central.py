# SPDX-License-Identifier: GPL-2.0
"""A running `rnvmetctl cdc`, and what targets and hosts send to one."""

import json
import signal
import struct
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

from . import pdu
from .codes import DISCOVERY_NQN
from .command import Command
from .connection import Connection
from .host import Address, Association
from .tcp import TcpHost

PERSISTENT = 600_000
HOST_LOG = 0x71
REGISTER, DEREGISTER, UPDATE = range(3)


class Central:
    def __init__(self, program: str, directory: str, config: object, *options: str) -> None:
        self.file, self.state = Path(directory, "cdc.json"), Path(directory, "state")
        self.log = Path(directory, "log")
        self.command = [program, "cdc", "--state", str(self.state)]
        self.address: Address = ("127.0.0.1", 0)
        self.hosts: list[TcpHost] = []
        self._options = ["--config", str(self.file), "--no-mdns", *options]
        self.configure(config)
        self.start()

    def configure(self, config: object) -> None:
        new = self.file.with_suffix(".new")
        new.write_text(json.dumps(config))
        new.replace(self.file)

    def start(self) -> None:
        command = [*self.command, *self._options, "--listen", f"0.0.0.0:{self.address[1]}"]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert self.process.stderr
        lines = []
        for line in self.process.stderr:
            lines.append(line)
            if " listens on " in line:
                self.nqn, self.address = line.split()[1], ("127.0.0.1", int(line.split(":")[-1]))
                with self.log.open("a") as log:
                    self._relay = subprocess.Popen(["cat"], stdin=self.process.stderr, stdout=log)
                return
        raise AssertionError(f"it did not start: {''.join(lines)}")

    def stop(self, how: int = signal.SIGTERM) -> int:
        self.process.send_signal(how)
        self._relay.wait()
        return self.process.wait()

    def close(self) -> None:
        for host in self.hosts:
            host.close()
        assert self.stop() == 0, self.log.read_text()

    def ask(self, *words: str) -> str:
        return subprocess.check_output([*self.command, *words], text=True)

    def status(self) -> Any:
        return json.loads(self.ask("status", "--json"))

    def host(self, nqn: str = "host", source: str | None = None) -> TcpHost:
        address = (source or self.address[0], self.address[1])
        host = TcpHost(nqn, bytes(range(16)), DISCOVERY_NQN, address)
        host.source = source
        self.hosts.append(host)
        return host

    def associate(self, nqn: str = "host", source: str | None = None) -> Association:
        return self.host(nqn, source).discover(kato=PERSISTENT)

    def kickstart(
        self,
        *records: bytes,
        entries: int = 1,
        source: str | None = None,
        digests: int = 0,
        **faults: Any,
    ) -> tuple[int, int]:
        """Returns KSSTAT and FAILRSN."""
        connection = self.host(source=source).dial()
        connection.send(pdu.ic_req(dgst=digests)._replace(flags=0x80))
        connection.receive_ic_resp(digests=digests)
        assert connection.digests == digests
        counts = struct.pack("<HH", len(records), entries)
        connection.send(pdu.Pdu(0x0A, counts, b"".join(records), digests, pdo=0)._replace(**faults))
        return self._kickstart_response(connection, digests)

    def _kickstart_response(self, connection: Connection, digests: int) -> tuple[int, int]:
        with connection.socket, connection.socket.makefile("rb") as stream:
            answer = stream.read()
        if answer[0] == 3:
            return -1, answer[8]
        name = self.nqn.encode().ljust(256, b"\0")
        expected = pdu.Pdu(0x0B, answer[8:10], name, digests, pdo=0, plen=274)
        assert answer == bytes(expected).ljust(274, b"\0"), answer.hex(" ")
        return answer[8], answer[9]


def record(address: tuple[str, object], trtype: int = 3, adrfam: int = 1) -> bytes:
    texts = str(address[1]).encode().ljust(32), address[0].encode().ljust(256)
    return bytes([trtype, adrfam]) + b"".join(texts)


class HostEntry(NamedTuple):
    nqn: str
    traddr: str = ""
    label: str = ""

    def __bytes__(self) -> bytes:
        label = self.label.encode()
        values = [bytes(range(16)), *[label.ljust(-(-len(label) // 4) * 4)] * bool(label)]
        attributes = b"".join(struct.pack("<HH", n, len(v)) + v for n, v in enumerate(values, 1))
        fixed = struct.pack("<BB254x256s256s256x", 3, 1, self.nqn.encode(), self.traddr.encode())
        return fixed + struct.pack("<IH2x", 1032 + len(attributes), len(values)) + attributes


def information(task: int, *entries: HostEntry, name: bytes = b"node", etype: int = 1) -> Command:
    """Discovery Information Management."""
    data = b"".join(map(bytes, entries))
    fields = 1024 + len(data), len(entries), 2, etype, 0x5F, b"entity", name, b"Linux"
    return Command(0x21, 0, (task,), struct.pack("<I4xQHH2xH256s256s64s424x", *fields) + data)


def host_log(association: Association, piece: int = 4096) -> list[HostEntry]:
    count, length = struct.unpack_from("<8xQ4xI", association.log(HOST_LOG, 1024))
    log = b"".join(association.log(HOST_LOG, piece, at) for at in range(1024, length, piece))
    entries = []
    for _ in range(count):
        nqn, traddr, tel = struct.unpack_from("<256x256s256s256xI", log)
        texts = nqn.rstrip(b"\0"), traddr.rstrip(), log[1056:tel].rstrip()
        entries.append(HostEntry(*(text.decode() for text in texts)))
        assert log[1024:tel] == bytes(entries[-1])[1024:]
        log = log[tel:]
    assert not any(log)
    return entries
