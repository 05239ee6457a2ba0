# SPDX-License-Identifier: GPL-2.0
"""A stand-in for tlshd that installs keys agreed beforehand, in place of a handshake.

The target never sees a handshake, only its result. So this shows what the target does with
results that the tlshd at hand does not produce.
"""

import os
import socket
import struct
from collections.abc import Iterator

from .system import PATIENCE

_NETLINK_GENERIC, _SOL_NETLINK, _ADD_MEMBERSHIP, _ERROR = 16, 270, 1, 2
_CONTROL, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME, _GROUPS = 16, 3, 1, 2, 7
_GROUP_NAME, _GROUP_ID = 1, 2
_ACCEPT, _ACCEPT_SOCKFD, _ACCEPT_CLASS, _CLASS_TLSHD = 2, 1, 2, 1
_DONE, _DONE_STATUS, _DONE_SOCKFD, _DONE_PEER = 3, 1, 2, 3


def _attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    while data:
        length, kind = struct.unpack_from("HH", data)
        yield kind & 0x3FFF, data[4:length]
        data = data[(length + 3) & ~3 :]


def _netlink() -> socket.socket:
    channel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC)
    channel.settimeout(PATIENCE)
    channel.bind((0, 0))
    return channel


class Agent:
    def __init__(self) -> None:
        self._requests, self._notices = _netlink(), _netlink()
        self._post(_CONTROL, _GET_FAMILY, {_FAMILY_NAME: b"handshake\0\0\0"})
        family = self._answer()
        self._family = struct.unpack("H", family[_FAMILY_ID])[0]
        for _, nested in _attributes(family[_GROUPS]):
            group = dict(_attributes(nested))
            if group[_GROUP_NAME] == b"tlshd\0":
                self._notices.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group[_GROUP_ID])

    def close(self) -> None:
        self._requests.close()
        self._notices.close()

    def await_request(self) -> None:
        self._notices.recv(4096)

    def accept(self) -> socket.socket:
        """The target's end of the oldest connection that waits for a handshake."""
        self._post(self._family, _ACCEPT, {_ACCEPT_CLASS: struct.pack("I", _CLASS_TLSHD)})
        return socket.socket(fileno=struct.unpack("i", self._answer()[_ACCEPT_SOCKFD])[0])

    def done(self, stream: socket.socket, serial: int) -> None:
        """Reports a successful handshake with the key `serial`."""
        numbers = {_DONE_STATUS: 0, _DONE_SOCKFD: stream.fileno(), _DONE_PEER: serial}
        self._post(self._family, _DONE, {k: struct.pack("I", v) for k, v in numbers.items()})

    def _post(self, family: int, command: int, attributes: dict[int, bytes]) -> None:
        body = struct.pack("BB2x", command, 1)
        body += b"".join(struct.pack("HH", 4 + len(v), kind) + v for kind, v in attributes.items())
        self._requests.send(struct.pack("IHHII", 16 + len(body), family, 1, 0, 0) + body)

    def _answer(self) -> dict[int, bytes]:
        message = self._requests.recv(65536)
        length, kind = struct.unpack_from("IH", message)
        if kind == _ERROR:
            number = -struct.unpack_from("i", message, 16)[0]
            raise OSError(number, os.strerror(number))
        return dict(_attributes(message[20:length]))
