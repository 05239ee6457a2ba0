#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Hosts come and go 1,000 times while four processes change the configuration under them."""

# selftest-timeout: 2400

import errno
import multiprocessing
import os
import random
import time
from collections import Counter
from contextlib import closing, contextmanager, suppress

from lib.bystander import assert_nothing_is_left, bystander
from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.configfs import ROOT
from lib.initiator.fixture import SUBNQN, main, noise
from lib.initiator.host import Association
from lib.initiator.queue import Closed
from lib.initiator.system import write_file
from lib.initiator.tap import case, equal, trying
from lib.initiator.tcp import TcpHost

ROUNDS = int(os.environ.get("RNVMET_ROUNDS", "1000"))
CHANGERS = 4
HOSTNQN = "nqn.2026-01.org.example:churn"

SUBSYSTEM = f"{ROOT}/subsystems/{SUBNQN}"
SPARE = f"{ROOT}/subsystems/{SUBNQN}-spare"
PORT = f"{ROOT}/ports/2"
HOST = f"{ROOT}/hosts/{HOSTNQN}"
NAMESPACE = f"{SUBSYSTEM}/namespaces/2"

UNAVAILABLE = (
    Status.INVALID_NAMESPACE,
    Status.INTERNAL_PATH_ERROR,  # It exists, but is disabled.
    Status.ANA_INACCESSIBLE,
    Status.ANA_TRANSITION,
)
# The subsystem has just left the port, or the port is closing.
REFUSED = Status.CONNECT_INVALID_PARAMETERS, Status.CONTROLLER_BUSY
# What a change meets when another process was there first.
RACES = {errno.ENOENT, errno.EEXIST, errno.EBUSY, errno.EINVAL, errno.EACCES, errno.ENOTEMPTY}


def settings(directory, **attributes):
    return [(write_file, f"{directory}/{name}", value) for name, value in attributes.items()]


def link(target, directory):
    path = f"{directory}/{os.path.basename(target)}"
    return (os.symlink, target, path), (os.unlink, path)


def changes(target):
    """Lists of steps. The processes share the objects, so they also get in each other's way."""
    first_port = target.port.path
    export, unexport = link(SUBSYSTEM, f"{PORT}/subsystems")
    address = target.transport.port_attributes(target.address(1))
    port = [(os.mkdir, PORT), *settings(PORT, **address), export]
    namespace = [(os.mkdir, NAMESPACE), *settings(NAMESPACE, device_path=target.disk.path)]
    referral, group = f"{first_port}/referrals/other", f"{first_port}/ana_groups/2"
    allow, forbid = link(HOST, f"{SPARE}/allowed_hosts")
    offer, withdraw = link(SPARE, f"{first_port}/subsystems")
    return [
        [unexport, (os.rmdir, PORT), *port],
        [(os.rmdir, NAMESPACE), *namespace, *settings(NAMESPACE, enable=1)],
        settings(NAMESPACE, enable=0, resv_enable=1) + settings(NAMESPACE, enable=1),
        settings(NAMESPACE, ana_grpid=2, revalidate_size=1) + settings(NAMESPACE, ana_grpid=1),
        settings(NAMESPACE, device_hosts="-") + settings(NAMESPACE, device_hosts="*"),
        [(os.mkdir, group), *settings(group, ana_state="change"), (os.rmdir, group)],
        [(os.mkdir, referral), *settings(referral, **address, enable=1), (os.rmdir, referral)],
        [(os.mkdir, SPARE), (os.mkdir, HOST), allow, offer],
        [withdraw, forbid, (os.rmdir, HOST), (os.rmdir, SPARE)],
        settings(SUBSYSTEM, evict_host=HOSTNQN),
    ]


def is_race(error):
    # As under nvmet, ENOMEM says that the namespace's identifier is not free yet.
    return error.errno in RACES or (error.errno, error.filename) == (errno.ENOMEM, NAMESPACE)


def change(target, seed, stop, made):
    generator, choices = random.Random(seed), changes(target)
    while not stop.is_set():
        for step, *arguments in generator.choice(choices):
            try:
                step(*arguments)
            except OSError as error:
                if not is_race(error):
                    raise
            else:
                made.value += 1
        # Leaves most associations the time to do some I/O.
        time.sleep(generator.uniform(0, 0.2))


@contextmanager
def changing_configuration(target):
    processes = multiprocessing.get_context("fork")
    stop, counts = processes.Event(), [processes.RawValue("i") for _ in range(CHANGERS)]
    changers = [
        processes.Process(target=change, args=(target, seed, stop, made))
        for seed, made in enumerate(counts)
    ]
    for changer in changers:
        changer.start()
    try:
        yield counts
    finally:
        stop.set()
        for changer in changers:
            changer.join()
        for path in f"{PORT}/subsystems/{SUBNQN}", f"{target.port.path}/subsystems/{SUBNQN}-spare":
            with suppress(FileNotFoundError):
                os.unlink(path)
        with suppress(FileNotFoundError):
            os.unlink(f"{SPARE}/allowed_hosts/{HOSTNQN}")
        for path in PORT, NAMESPACE, SPARE, HOST:
            with suppress(FileNotFoundError):
                os.rmdir(path)
    equal([changer.exitcode for changer in changers], [0] * CHANGERS)


def execute(queue, submitted, **options):
    """A command that meets the end of its controller may be aborted, but only as the last."""
    completion = queue.execute(submitted, **options)
    if completion.status == Status.ABORTED_SQ_DELETION:
        queue.wait_closed()
        raise Closed
    return completion


class Rounds:
    """Namespace 1 stays, and namespace 2 comes and goes. Both are the same disk."""

    def __init__(self, addresses):
        self.addresses = addresses
        self.generator = random.Random(0)
        self.counts = Counter()
        self.acknowledged = {}
        self.next_lba = 0

    def write_and_read(self, queue, nsid):
        """No block is written twice, since the write of a controller that is ending may be late."""
        data, lba = noise(1024), self.next_lba
        self.next_lba += 2
        allowed = Status.SUCCESS, *(() if nsid == 1 else UNAVAILABLE)
        written = execute(queue, command.write(lba, data, nsid=nsid), in_capsule=nsid == 1)
        if written.expect(*allowed).status == Status.SUCCESS:
            self.acknowledged[lba] = data
            read = execute(queue, command.read(lba, len(data), nsid=nsid)).expect(*allowed)
            if read.status == Status.SUCCESS:
                equal(read.data, data)

    def associate(self, host):
        admin = host.open()
        connected = admin.execute(host.connect_command())
        if connected.expect(Status.SUCCESS, *REFUSED).status:
            raise Closed
        self.counts["connected"] += 1
        association = Association(host, SUBNQN, admin, connected.result & 0xFFFF)
        association.enable()
        admin.submit(command.async_event_request())
        queue = host.open()
        joined = queue.execute(association.connect_command())
        if joined.expect(Status.SUCCESS, *REFUSED).status:
            raise Closed
        return association, queue

    def run_one(self):
        address = self.generator.choice(self.addresses)
        with closing(TcpHost(HOSTNQN, b"c" * 16, SUBNQN, address)) as host:
            try:
                association, queue = self.associate(host)
                for nsid in 1, 2:
                    self.write_and_read(queue, nsid)
                queue.submit(command.read(0, 65536, nsid=2))
                self.generator.choice([association.shut_down, queue.reset, host.close])()
                self.counts["completed"] += 1
            except (Closed, ConnectionError):
                self.counts["ended or refused by a change"] += 1


@case
def connect_and_disconnect_while_the_configuration_changes(t):
    rounds = Rounds([t.address(), t.address(1)])
    with bystander(t.port), changing_configuration(t) as changes_made:
        for attempt in range(3 * ROUNDS):
            with trying(f"round {attempt}"):
                rounds.run_one()
            if rounds.counts["completed"] == ROUNDS:
                break
    print(f"# {dict(rounds.counts)}; changes: {[made.value for made in changes_made]}")
    equal(rounds.counts["completed"], ROUNDS)
    assert rounds.counts["ended or refused by a change"] and all(n.value for n in changes_made)
    disk = t.disk.read(0, rounds.next_lba * 512)
    for lba, data in rounds.acknowledged.items():
        equal(disk[lba * 512 : lba * 512 + len(data)], data)
    assert_nothing_is_left(t)


if __name__ == "__main__":
    main()
