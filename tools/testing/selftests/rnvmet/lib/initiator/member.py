# SPDX-License-Identifier: GPL-2.0
"""A host that is on the subsystem's allow-list and has a DH-HMAC-CHAP secret."""

from .dhchap import ASCR, ATR, NO_CHANNEL, Reason, Refused, Secret, Transaction
from .fixture import Target, noise
from .host import Association
from .queue import Queue
from .tap import equal


class Member:
    def __init__(self, target: Target, *, two_way: bool = False, **attributes: object) -> None:
        self.host = target.new_host()
        self.names = (self.host.nqn, self.host.subnqn)
        self.secret = Secret(noise(32))
        self.controller = Secret(noise(32)) if two_way else None
        self.node = target.tree.make(f"hosts/{self.host.nqn}")
        self.configure(**attributes)
        target.subsystem.set(attr_allow_any_host=0)
        target.subsystem.link("allowed_hosts", self.node)

    def configure(self, **attributes: object) -> None:
        """Gives the target the secrets as they are now."""
        self.node.set(dhchap_key=self.secret, **attributes)
        if self.controller:
            self.node.set(dhchap_ctrl_key=self.controller)

    def transaction(self, queue: Queue, sc_c: int = NO_CHANNEL) -> Transaction:
        return Transaction(queue, self.names, self.secret, self.controller, sc_c)

    def connect(self, sc_c: int = NO_CHANNEL, **fields: int) -> tuple[Association, Transaction]:
        """Connects an admin queue, which has yet to authenticate."""
        queue = self.host.open()
        result = queue.ok(self.host.connect_command(**fields)).result
        equal(result & (ATR | ASCR), ATR)
        association = Association(self.host, self.host.subnqn, queue, result & 0xFFFF)
        return association, self.transaction(queue, sc_c)

    def connect_io(self, association: Association, qid: int = 1, **fields: int) -> Transaction:
        """Connects an I/O queue, which has yet to authenticate."""
        queue = self.host.open()
        equal(queue.ok(association.connect_command(qid, **fields)).result & (ATR | ASCR), ATR)
        return self.transaction(queue)

    def associate(self, **fields: int) -> Association:
        association, transaction = self.connect(**fields)
        transaction.run()
        association.enable()
        return association

    def io_queue(self, association: Association, qid: int = 1) -> Queue:
        return self.connect_io(association, qid).run().queue


def assert_refused(transaction: Transaction, reason: Reason) -> None:
    """The target's next message is AUTH_Failure1, and then it closes the connection."""
    try:
        transaction.fetch(b"none")
    except Refused as refusal:
        equal(Reason(refusal.reason), reason)
    transaction.queue.wait_closed()
