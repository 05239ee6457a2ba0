#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Each allocation of an authentication, or of a TLS connection, fails in turn."""

# selftest-kernel: debug
# selftest-timeout: 900

import ssl
from contextlib import closing

from lib.initiator import command, dhchap, faults, tls
from lib.initiator.counts import census
from lib.initiator.faults import each_allocation
from lib.initiator.fixture import SUBNQN, main, noise
from lib.initiator.member import Member
from lib.initiator.queue import Closed, WrongStatus
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying


def sweep(what, host, connect):
    """`connect` returns an I/O queue. It may be turned away, but not with Do Not Retry."""
    # What the kernel allocates only once is not part of the sweep.
    with closing(host):
        connect()
    for fault in each_allocation(what):
        with closing(host), trying(fault):
            try:
                with fault:
                    queue = connect()
            except (Closed, ConnectionError, ssl.SSLError, dhchap.Refused, WrongStatus) as error:
                assert fault.struck
                assert not (isinstance(error, WrongStatus) and error.completion.do_not_retry)
                queue = connect()
            data = noise(512)
            queue.ok(command.write(0, data))
            equal(queue.ok(command.read(0, 512)).data, data)
        wait_until(lambda: not any(census()), "the association to go")


@case
def authenticating(target):
    member = Member(target, two_way=True, dhchap_dhgroup="ffdhe2048")
    sweep("authentication", member.host, lambda: member.io_queue(member.associate()))


@case
def connecting_with_tls(target):
    target.export.remove()
    target.port.set(addr_tsas="tls1.3")
    target.port.link("subsystems", target.subsystem)
    with tls.tlshd():
        psk = tls.Psk.derive("R", target.host.nqn, SUBNQN, noise(32)).retain()
        try:
            host = tls.TlsHost(target.host, psk)
            sweep("TLS", target.host, lambda: host.associate().io_queue())
        finally:
            tls.keyctl("clear", "%:.nvme")


if __name__ == "__main__":
    faults.aim()
    main()
