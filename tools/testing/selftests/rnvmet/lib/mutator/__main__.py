# SPDX-License-Identifier: GPL-2.0
"""Usage: python3 -m lib.mutator SUBNQN SEED ROUNDS

Each round takes a connection to 127.0.0.1:4420 to some state, and sends it nearly valid commands.
The target must answer each or close the connection, and all that it sends must be well framed.
"""

import errno
import random
import socket
import struct
import sys
from collections import Counter
from contextlib import closing

from ..initiator import command, pdu
from ..initiator.codes import CATTR_NO_FLOW_CONTROL, CATTR_QUEUE_DELETION, Admin, PduType
from ..initiator.connection import Terminated
from ..initiator.dhchap import Secret, Transaction
from ..initiator.queue import Closed
from ..initiator.tap import trying
from ..initiator.tcp import TcpHost
from . import generator

ADDRESS = ("127.0.0.1", 4420)
# mutations.sh knows these.
HOSTNQN, KEYED_HOSTNQN = "nqn.2026-12.test:mutator", "nqn.2026-12.test:keyed"
HIDDEN = b"bystander"
# A longer transfer ends the round, since digests are slow to compute here.
LONGEST_TRANSFER = 256 << 10

tally = Counter()


class Round:
    def __init__(self, rng, host):
        self.rng, self.host = rng, host
        self.connection = None
        self.owed = Counter()
        self.data = {}
        self.last_cid = 0

    def play(self):
        rng, host = self.rng, self.host
        digests = rng.choice((0, 0, 0, 1, 2, 3))
        cattr = rng.choice((0, CATTR_NO_FLOW_CONTROL, CATTR_QUEUE_DELETION))
        state = rng.choice(("new", "open", "keyed", "discovery", "admin", "admin", *["io"] * 6))
        if state == "new":
            self.connection = host.dial()
            self.connection.send(generator.damage(rng, pdu.ic_req()))
            return self.hang_up()
        if state == "io":
            association = host.associate(cattr=cattr)
            queue = association.io_queue(digests=digests, hpda=rng.choice((0, 31)), cattr=cattr)
            commands = generator.io_commands
        elif state in ("admin", "discovery"):
            start = host.associate if state == "admin" else host.discover
            queue = start(enable=rng.random() < 0.9, digests=digests, cattr=cattr).admin
            commands = generator.admin_commands
        else:
            queue, commands = host.open(digests=digests), generator.admin_commands
        self.connection = queue.connection
        if state == "keyed":
            queue.ok(command.connect(host.subnqn, KEYED_HOSTNQN, host.hostid))
            transaction = Transaction(queue, (KEYED_HOSTNQN, host.subnqn), Secret(bytes(32)))
            for request in generator.authentication_commands(transaction):
                self.exchange([request])
        if state == "open":
            for _ in range(3):
                self.exchange([host.connect_command(cattr=cattr)])
        for _ in range(rng.randint(1, 6)):
            batch = [request for _ in range(rng.randint(1, 4)) for request in commands(rng)]
            if rng.random() < 0.1:
                batch.insert(rng.randrange(len(batch)), generator.stray_command(rng))
            self.exchange(batch)
        # The connection ends with commands under way.
        self.connection.send(*self.capsules(commands(rng) + commands(rng)))
        self.connection.send(generator.damage(rng, self.capsules(commands(rng))[0]))
        return self.hang_up()

    def capsules(self, requests):
        capsules = []
        for request in requests:
            self.last_cid += 1
            self.data[self.last_cid] = request.data
            capsules.append(
                generator.capsule(self.rng, request, self.last_cid, self.connection.digests)
            )
        tally["commands"] += len(capsules)
        return capsules

    def exchange(self, requests):
        # The first half of a fused operation is owed no answer until another command follows.
        closer = command.property_get(0).sqe(0xFFF0, in_capsule=False)
        capsules = [*self.capsules(requests), pdu.capsule_cmd(closer, b"", self.connection.digests)]
        for capsule in capsules:
            opcode, cid = struct.unpack_from("<BxH", capsule.specific)
            self.owed[cid] += opcode != Admin.ASYNC_EVENT_REQUEST
        wire = b"".join(map(bytes, capsules))
        cut = self.rng.randrange(len(wire))
        self.connection.send(wire[:cut])
        self.connection.send(wire[cut:])
        while +self.owed:
            received = self.receive()
            if received.type == PduType.R2T:
                self.transfer(*struct.unpack("<HHII4x", received.specific))

    def receive(self):
        received = self.connection.receive()
        assert HIDDEN not in received.data, "the target sent data of a hidden namespace"
        if received.type == PduType.CAPSULE_RESP:
            cid, status = struct.unpack("<12xHH", received.specific)
        elif received.flags & pdu.SUCCESS:
            cid, status = int.from_bytes(received.specific[:2], "little"), 0
        else:
            return received
        self.owed[cid] = max(self.owed[cid] - 1, 0)
        if cid != 0xFFF0:
            tally["refused" if status else "succeeded"] += 1
        return received

    def transfer(self, cid, ttag, offset, length):
        if length > LONGEST_TRANSFER:
            raise Closed
        tally["transfers"] += 1
        data = self.data.get(cid, b"").ljust(offset + length, b"\0")[offset : offset + length]
        # Transfers come in an order that depends on timing, so they must not draw from self.rng.
        rng = random.Random(f"{cid}/{data[:16]}")
        size = min(rng.choice((2048, 4100, 65536)), self.connection.maxh2cdata)
        for at in range(0, length, size):
            options = {"last": at + size >= length, "digests": self.connection.digests}
            piece = pdu.h2c_data(cid, ttag, offset + at, data[at : at + size], **options)
            if rng.random() < 0.03:
                self.connection.send(generator.damage(rng, piece))
                self.hang_up()
            self.connection.send(piece)

    def hang_up(self):
        """Resets the connection, or ends our half and waits for the target to end its own."""
        if self.rng.random() < 0.3:
            self.connection.reset()
            raise Closed
        try:
            self.connection.socket.shutdown(socket.SHUT_WR)
        except OSError as error:
            if error.errno != errno.ENOTCONN:
                raise
        while True:
            self.receive()


def main(subnqn, seed, rounds):
    for number in range(int(rounds)):
        rng = random.Random(f"{seed}/{number}")
        host = TcpHost(HOSTNQN, bytes([rng.randint(1, 3)]) * 16, subnqn, ADDRESS)
        with trying(f"round {number} of seed {seed}"), closing(host):
            played = Round(rng, host)
            try:
                played.play()
            except Closed as end:
                # Until then everything was valid.
                if not played.connection:
                    raise
                tally["terminated" if isinstance(end, Terminated) else "closed"] += 1
    print("#", ", ".join(f"{count} {what}" for what, count in sorted(tally.items())))
    for what in "succeeded", "refused", "transfers", "terminated":
        assert tally[what], f"too short a run: none {what}"


if len(sys.argv) != 4:
    sys.exit(__doc__)
main(*sys.argv[1:])
