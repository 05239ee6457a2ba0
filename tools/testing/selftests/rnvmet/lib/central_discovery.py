#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Usage: central_discovery.py ANSWER

A mock of a central discovery controller, for one kickstart connection on 127.0.0.1:8009. It checks
the PDUs against NVMe/TCP 1.1, declines the digests, and prints what KDReq holds.
"""

import socket
import struct
import sys

RECORD = struct.Struct("<BB32s256s")


def response(status, reason, length):
    header = struct.pack("<BBBBIBB", 0x0B, 0, 10, 0, length, status, reason)
    return (header + b"nqn.2026-12.test:cdc\x1b").ljust(min(length, 274), b"\0")


ANSWERS = {
    "accept": response(1, 0, 274),
    "accept-short": response(1, 0, 266),
    "refuse": response(2, 1 << 3 | 1 << 6, 274),
    "oversized": response(1, 0, 0xFFFFFFFF),
    "close": b"",
    "silent": b"",
}


def main(answer):
    with socket.create_server(("127.0.0.1", 8009)) as listener:
        print("listening", flush=True)
        connection, _ = listener.accept()
    stream = connection.makefile("rb")
    assert stream.read(128) == struct.pack("<BBBBI3xB116x", 0x00, 0x80, 128, 0, 128, 0b11)
    connection.sendall(struct.pack("<BBBBI4xI112x", 0x01, 0, 128, 0, 128, 4096))

    *header, records, entries = struct.unpack("<BBBBIHH", stream.read(12))
    assert header == [0x0A, 0, 12, 0, 12 + records * 290]
    print("entries", entries)
    for _ in range(records):
        transport, family, *texts = RECORD.unpack(stream.read(RECORD.size))
        print(transport, family, *(text.decode().rstrip(" ") for text in texts), flush=True)
    connection.sendall(ANSWERS[answer])
    if answer == "silent":
        stream.read()


main(sys.argv[1])
