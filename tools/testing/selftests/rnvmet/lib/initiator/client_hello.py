# SPDX-License-Identifier: GPL-2.0
"""First flights that a TLS library will not send, or not with Python's controls (RFC 8446 §4.1)."""

import hashlib
import hmac
import os
import socket
import ssl
import struct
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from . import tls
from .connection import Connection
from .queue import require

AES_128_GCM, AES_256_GCM, CHACHA20, AES_128_CCM = 0x1301, 0x1302, 0x1303, 0x1304
SUPPORTED_GROUPS, ALPN, PRE_SHARED_KEY, EARLY_DATA = 10, 16, 41, 42
SUPPORTED_VERSIONS, KEY_EXCHANGE_MODES, KEY_SHARE = 43, 45, 51
X25519 = 29

_CLIENT_HELLO, _SERVER_HELLO, _ENCRYPTED_EXTENSIONS = 1, 2, 8


def vector(data: bytes, width: int = 2) -> bytes:
    return len(data).to_bytes(width) + data


def _numbers(numbers: Iterable[int]) -> bytes:
    return vector(b"".join(number.to_bytes(2) for number in numbers))


def _extensions(data: bytes) -> dict[int, bytes]:
    found, data = {}, data[2:]
    while data:
        kind, length = struct.unpack_from(">HH", data)
        found[kind], data = data[4 : 4 + length], data[4 + length :]
    return found


def with_groups(*groups: int) -> dict[int, bytes]:
    """Extensions that ask for (EC)DHE. Only X25519 comes with a share, as any 32 bytes are one.

    A server that takes another group names it in a HelloRetryRequest.
    """
    share = X25519.to_bytes(2) + vector(os.urandom(32)) if X25519 in groups else b""
    return {
        KEY_EXCHANGE_MODES: b"\1\1",
        SUPPORTED_GROUPS: _numbers(groups),
        KEY_SHARE: vector(share),
    }


def client_hello(
    psk: tls.Psk,
    suites: Iterable[int] = (AES_128_GCM,),
    extensions: dict[int, bytes] | None = None,
    digest: str = "sha256",
) -> bytes:
    """A record that offers TLS 1.3 and `psk` with the hash `digest`; by default without (EC)DHE."""
    empty = hashlib.new(digest).digest()
    size = len(empty)
    binders = vector(vector(bytes(size), 1))
    offered = {SUPPORTED_VERSIONS: b"\2\3\4", KEY_EXCHANGE_MODES: b"\1\0", **(extensions or {})}
    offered[PRE_SHARED_KEY] = vector(vector(psk.identity.encode()) + bytes(4)) + binders
    body = b"\3\3" + os.urandom(32) + b"\0" + _numbers(suites) + b"\1\0"
    body += vector(b"".join(kind.to_bytes(2) + vector(data) for kind, data in offered.items()))
    hello = bytes([_CLIENT_HELLO]) + vector(body, 3)

    key = hmac.digest(bytes(size), psk.key, digest)
    key = tls.expand_label(key, "ext binder", empty, size, digest)
    key = tls.expand_label(key, "finished", b"", size, digest)
    binder = hmac.digest(key, hashlib.new(digest, hello[: -len(binders)]).digest(), digest)
    return bytes([tls.HANDSHAKE, 3, 1]) + vector(hello[:-size] + binder)


def old_client_hello(psk: tls.Psk, version: ssl.TLSVersion) -> bytes:
    """OpenSSL's offer of `version` alone, which a server that allows the version has accepted."""
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    client.check_hostname = False
    client.set_psk_client_callback(lambda hint: (psk.identity, psk.key))
    server.set_psk_server_callback(lambda identity: psk.key)
    for context in (client, server):
        context.set_ciphers("PSK:@SECLEVEL=0")
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            context.minimum_version = context.maximum_version = version

    def flight(context: ssl.SSLContext, received: bytes) -> bytes:
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        incoming.write(received)
        with suppress(ssl.SSLWantReadError):
            context.wrap_bio(incoming, outgoing, server_side=context is server).do_handshake()
        return outgoing.read()

    hello = flight(client, b"")
    answer = flight(server, hello)
    require((answer[5], answer[9:11]) == (_SERVER_HELLO, version.to_bytes(2)), "OpenSSL takes it")
    return hello


class ServerHello(NamedTuple):
    """Or a HelloRetryRequest, which has the same form."""

    message: bytes
    suite: int
    extensions: dict[int, bytes]


def _read(stream: socket.socket, count: int) -> bytes:
    data = b""
    with suppress(ConnectionResetError):
        while len(data) < count and (more := stream.recv(count - len(data))):
            data += more
    return data


def answer_to(connection: Connection, hello: bytes) -> ServerHello | None:
    """None if the server sends an alert, and nothing else, and closes the connection."""
    connection.send(hello)
    header = _read(connection.socket, 5)
    require(len(header) == 5, "a ClientHello is answered")
    message = _read(connection.socket, int.from_bytes(header[3:]))
    if header[0] == tls.ALERT:
        connection.wait_closed()
        return None
    require((header[0], message[0]) == (tls.HANDSHAKE, _SERVER_HELLO), "ServerHello comes first")
    return ServerHello(message, int.from_bytes(message[39:41]), _extensions(message[42:]))


def encrypted_extensions(connection: Connection, psk: tls.Psk, hello: bytes) -> dict[int, bytes]:
    """What the server agrees to in secret. `hello` offers AES-128-GCM, without (EC)DHE."""
    stream, digest = connection.socket, "sha256"
    tls.attach_kernel_tls(stream)
    answer = answer_to(connection, hello)
    assert answer, "the server refused the ClientHello"
    if stream.recv(1, socket.MSG_PEEK)[0] == tls.CHANGE_CIPHER_SPEC:
        _read(stream, 6)

    secret = hmac.digest(bytes(32), psk.key, digest)
    secret = tls.expand_label(secret, "derived", hashlib.sha256().digest(), 32, digest)
    secret = hmac.digest(secret, bytes(32), digest)
    transcript = hashlib.sha256(hello[5:] + answer.message).digest()
    secret = tls.expand_label(secret, "s hs traffic", transcript, 32, digest)
    tls.install_keys(stream, "TLS_AES_128_GCM_SHA256", {tls.RECEIVE: secret})
    message = stream.recvmsg(65536, socket.CMSG_SPACE(1))[0]
    require(message[0] == _ENCRYPTED_EXTENSIONS, "EncryptedExtensions follows ServerHello")
    return _extensions(message[4 : 4 + int.from_bytes(message[1:4])])
