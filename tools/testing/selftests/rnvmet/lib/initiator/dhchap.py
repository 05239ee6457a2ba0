# SPDX-License-Identifier: GPL-2.0
"""The host's side of DH-HMAC-CHAP, one message at a time."""

import base64
import hashlib
import hmac
import os
import struct
import zlib
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from . import command
from .codes import Fabrics
from .command import Command
from .queue import Queue, require

ATR, ASCR = 1 << 17, 1 << 18
NO_CHANNEL, NEW_PSK, REPLACE_PSK = 0, 2, 3
HASHES = {1: "sha256", 2: "sha384", 3: "sha512"}

# The size of each group of RFC 7919, and the X of its appendix A.
_GROUPS = {
    1: (2048, 560316),
    2: (3072, 2625351),
    3: (4096, 5736041),
    4: (6144, 15705020),
    5: (8192, 10965728),
}
_PROTOCOL = 0xE9010100


class Reason(IntEnum):
    FAILED = 1
    PROTOCOL_UNUSABLE = 2
    CONCATENATION_MISMATCH = 3
    HASH_UNUSABLE = 4
    GROUP_UNUSABLE = 5
    INCORRECT_PAYLOAD = 6
    INCORRECT_MESSAGE = 7


class Refused(Exception):
    """The target sent AUTH_Failure1."""

    def __init__(self, reason: int) -> None:
        super().__init__(f"AUTH_Failure1 {Reason(reason).name}")
        self.reason = reason


@cache
def prime(group: int) -> int:
    bits, x = _GROUPS[group]
    guard = 64
    e, term, n = 0, 1 << (bits - 130 + guard), 0
    while term:
        e, n = e + term, n + 1
        term //= n
    return (1 << bits) - (1 << bits - 64) + ((e >> guard) + x << 64) - 1


class Secret(NamedTuple):
    raw: bytes
    transformation: int = 0

    def __str__(self) -> str:
        encoded = base64.b64encode(self.raw + struct.pack("<I", zlib.crc32(self.raw)))
        return f"DHHC-1:{self.transformation:02}:{encoded.decode()}:"

    def key(self, nqn: str) -> bytes:
        if not self.transformation:
            return self.raw
        text = f"{nqn}NVMe-over-Fabrics".encode()
        return hmac.digest(self.raw, text, HASHES[self.transformation])


def send(message: bytes, protocol: int = _PROTOCOL) -> Command:
    return command.fabrics(Fabrics.AUTHENTICATION_SEND, protocol, len(message), data=message)


def receive(length: int = 4096, protocol: int = _PROTOCOL) -> Command:
    return command.fabrics(Fabrics.AUTHENTICATION_RECEIVE, protocol, length, length=length)


class Transaction:
    """With a `controller` secret it is two-way. Methods named after a message build or take it."""

    def __init__(
        self,
        queue: Queue,
        names: tuple[str, str],
        secret: Secret,
        controller: Secret | None = None,
        sc_c: int = NO_CHANNEL,
    ) -> None:
        self.queue = queue
        self.hostnqn, self.subnqn = names
        self.secret, self.controller, self.sc_c = secret, controller, sc_c
        self.t_id = b"\x34\x12"
        self.hash = self.group = 0
        self.c1 = self.c2 = self.s1 = self.public_value = self.session_key = b""
        self.s2 = struct.pack("<I", 0x600D if controller else 0)

    def negotiate(self, hashes: bytes = b"\1\2\3", groups: bytes = b"\0\1\2\3\4\5") -> bytes:
        fields = (self.t_id, self.sc_c, 1, 1, len(hashes), len(groups), hashes, groups)
        return struct.pack("<4x2sBBBxBB30s30s", *fields)

    def challenge(self) -> None:
        data = self.fetch(b"\1\1")
        length, self.hash, self.group, dhvlen, self.s1 = struct.unpack_from("<6xBxBBH4s", data)
        require(length == hashlib.new(HASHES[self.hash]).digest_size, "HL fits the hash")
        require(any(self.s1), "the sequence number is not 0")
        require(dhvlen == (_GROUPS[self.group][0] // 8 if self.group else 0), "DHVLEN fits")
        require(not any(data[16 + length + dhvlen :]), "zeroes follow the message")
        self.c1 = data[16 : 16 + length]
        self.c2 = os.urandom(length) if self.controller or self.sc_c else b""
        if self.group:
            modulus, exponent = prime(self.group), int.from_bytes(os.urandom(8)) | 1 << 63
            shared = pow(int.from_bytes(data[16 + length :][:dhvlen]), exponent, modulus)
            self.public_value = pow(2, exponent, modulus).to_bytes(dhvlen)
            self.session_key = hashlib.new(HASHES[self.hash], shared.to_bytes(dhvlen)).digest()

    def reply(self) -> bytes:
        tail = f"HostHost{self.hostnqn}\0{self.subnqn}"
        response = self._respond(self.secret.key(self.hostnqn), self.c1, self.s1, tail)
        fields = (self.t_id, len(self.c1), bool(self.c2), len(self.public_value), self.s2)
        header = b"\1\2" + struct.pack("<2x2sBxBxH4s", *fields)
        return header + response + self.c2.ljust(len(self.c1), b"\0") + self.public_value

    def success1(self) -> None:
        data = self.fetch(b"\1\3")
        response = b""
        if self.controller:
            tail = f"Controller{self.subnqn}\0{self.hostnqn}"
            response = self._respond(self.controller.key(self.subnqn), self.c2, self.s2, tail)
        expected = struct.pack("<BxB7x", len(self.c1), bool(response)) + response
        require(data[6:] == expected.ljust(len(data) - 6, b"\0"), "Success1 is right")

    def success2(self) -> bytes:
        return b"\1\4\0\0" + self.t_id + bytes(10)

    def failure2(self) -> bytes:
        return b"\0\xf0\0\0" + self.t_id + b"\1\1"

    def post(self, message: bytes) -> None:
        self.queue.ok(send(message))

    def fetch(self, kind: bytes) -> bytes:
        data = self.queue.ok(receive()).data
        if data[:2] == b"\0\xf1":
            require(data[6] == 1 and not any(data[8:]), "AUTH_Failure1 is well formed")
            raise Refused(data[7])
        require(data[:6] == kind + b"\0\0" + self.t_id, f"the header {data[:6].hex()} is right")
        return data

    def run(self, first: int = 0, last: int = 5) -> "Transaction":
        """Takes the steps from `first` up to `last`; the fifth is only for a two-way host."""
        steps: list[Callable[[], None]] = [
            lambda: self.post(self.negotiate()),
            self.challenge,
            lambda: self.post(self.reply()),
            self.success1,
            lambda: self.post(self.success2()) if self.controller else None,
        ]
        for step in steps[first:last]:
            step()
        return self

    def generated_psk(self) -> bytes:
        return hmac.digest(self.session_key, self.c1 + self.c2, HASHES[self.hash])

    def _respond(self, key: bytes, challenge: bytes, seqnum: bytes, tail: str) -> bytes:
        if self.group:
            challenge = hmac.digest(self.session_key, challenge, HASHES[self.hash])
        text = challenge + seqnum + self.t_id + bytes([self.sc_c]) + tail.encode()
        return hmac.digest(key, text, HASHES[self.hash])
