#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The type of service and the priority of the target's packets, which lossless networks sort by."""

import re
import socket
import subprocess

from lib.initiator import command
from lib.initiator.connection import Connection
from lib.initiator.fixture import main
from lib.initiator.tap import case, equal, trying
from lib.initiator.tcp import TcpQueue

CS3 = 0x60
_IPV4, _IPV6 = 0x0800, 0x86DD


def connect(t, address, tos):
    v6 = ":" in address[0]
    option = (socket.IPPROTO_IPV6, socket.IPV6_TCLASS) if v6 else (socket.IPPROTO_IP, socket.IP_TOS)
    connection = Connection(address, {option: tos})
    connection.initialize()
    queue = TcpQueue(connection)
    queue.ok(t.host.connect_command())
    return queue


def tos_of_a_response(queue, address):
    """As it is on the wire."""
    v6 = ":" in address[0]
    protocol = _IPV6 if v6 else _IPV4
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as tap:
        tap.bind(("lo", protocol))
        queue.ok(command.property_get(0))
        while True:
            packet = tap.recv(128, socket.MSG_DONTWAIT)
            header = 40 if v6 else 4 * (packet[0] & 15)
            if int.from_bytes(packet[header : header + 2]) == address[1]:
                return int.from_bytes(packet[:2]) >> 4 & 0xFF if v6 else packet[1]


def priority(address):
    sockets = ["ss", "-Htn", "--tos", "state", "established", f"sport = :{address[1]}"]
    (found,) = re.findall(r"class_id:(\w+)", subprocess.check_output(sockets, text=True))
    return int(found, 16)


@case
def the_hosts_type_of_service_is_reflected(t):
    t.new_port(("::", t.address(1)[1]))
    service = t.address(1)[1]
    for address in t.address(), ("::1", service), ("127.0.0.1", service):
        for tos in CS3, 0:
            with trying((address, tos)):
                queue = connect(t, address, tos)
                equal(tos_of_a_response(queue, address) & ~3, tos)
                queue.close()


@case
def the_ports_priority_outranks_that_of_the_type_of_service(t):
    low_delay, interactive = 0x10, 6
    equal(t.port.get("param_so_priority"), "0")
    t.new_port(t.address(1), param_so_priority=3)
    for address, expected in (t.address(), interactive), (t.address(1), 3):
        queue = connect(t, address, low_delay)
        equal(priority(address), expected)
        equal(tos_of_a_response(queue, address) & ~3, low_delay)
        queue.close()


if __name__ == "__main__":
    main()
