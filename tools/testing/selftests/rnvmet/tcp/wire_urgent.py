#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""TCP urgent data, for which NVMe/TCP has no use, ends a connection instead of wedging it."""

import socket

from lib.initiator import command, pdu
from lib.initiator.fixture import main, noise
from lib.initiator.tap import case, equal


@case
def between_commands(t):
    bystander = t.new_host().associate().io_queue()
    connection = t.host.associate().io_queue().connection
    connection.socket.send(b"\x04", socket.MSG_OOB)
    connection.wait_closed()
    bystander.ok(command.read(0, 512))


@case
def within_data_writes_nothing(t):
    before = noise(512)
    bystander = t.new_host().associate().io_queue()
    bystander.ok(command.write(0, before))
    connection = t.host.associate().io_queue().connection
    write = command.write(0, noise(512))
    capsule = bytes(pdu.capsule_cmd(write.sqe(7, True), write.data, 0))
    connection.socket.send(capsule[:200], socket.MSG_OOB)
    connection.wait_closed()
    equal(bystander.ok(command.read(0, 512)).data, before)


if __name__ == "__main__":
    main()
