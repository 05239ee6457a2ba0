#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""QEMU is killed while reservations change. The hosts are outside it, and know what completed."""

# selftest-guest: no

import os
import random
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from lib.initiator import command, tap
from lib.initiator.codes import Status
from lib.initiator.reservation import PERSIST, Report, Type, acquire, register, replace, report
from lib.initiator.tcp import TcpHost

CHECKOUT = Path(__file__).resolve().parents[5]
SUBNQN = "nqn.2026-01.org.example:power-loss"
HOLDER, OTHER = b"h" * 16, b"o" * 16
KILLS = int(os.environ.get("RNVMET_KILLS", "1"))
# Each kill finds these in different stages of an update, and those just after one.
BUSY, IDLE = range(1, 9), range(9, 13)
NAMESPACES = [*BUSY, *IDLE]

GUEST = f"""
set -e
mkdir /tmp/state
mount /dev/vdb /tmp/state
truncate -s 1M /tmp/disk
cd /sys/kernel/config/nvmet
subsystem=$PWD/subsystems/{SUBNQN}
mkdir $subsystem $subsystem/namespaces/{{1..{len(NAMESPACES)}}} ports/1
echo 1 >$subsystem/attr_allow_any_host
for namespace in $subsystem/namespaces/*; do
    echo /tmp/disk >$namespace/device_path
    echo 1 >$namespace/resv_enable
    echo /tmp/state/${{namespace##*/}} >$namespace/resv_state_file
    echo 1 >$namespace/enable
done
for setting in trtype=tcp adrfam=ipv4 traddr=0.0.0.0 trsvcid=4420; do
    echo ${{setting#*=}} >ports/1/addr_${{setting%=*}}
done
ln -s $subsystem ports/1/subsystems
echo ready
sleep infinity
"""


@contextmanager
def guest(directory):
    """Yields an I/O queue of each host, and kills QEMU."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    options = ["--no-build", "--timeout", "900", "--forward", f"{address[1]}:4420"]
    drive = f"file={directory}/state,format=raw,if=virtio"
    for argument in "-drive", drive, "-pidfile", f"{directory}/pid":
        options += ["--qemu", argument]
    run = [CHECKOUT / "tools/vm/run", *options, "--", "bash", "-c", GUEST]
    process = subprocess.Popen(run, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    with ExitStack() as stack:
        stack.callback(process.wait)
        stack.callback(process.terminate)
        assert process.stdout.readline() == "ready\n", process.communicate()[1]
        hosts = [TcpHost(f"nqn.{each[0]}", each, SUBNQN, address) for each in (HOLDER, OTHER)]
        yield [stack.enter_context(closing(host)).associate().io_queue() for host in hosts]
        os.kill(int(Path(directory, "pid").read_text()), signal.SIGKILL)
        complaints = process.communicate()[1]
        assert "the guest ended before the command did" in complaints, complaints


def state_with(key):
    """The holder's key starts at 1, and each update adds 1 to it and to the generation."""
    registrants = [(OTHER, 0xBEEF, False), (HOLDER, key, True)]
    return Report(key + 1, Type.EXCLUSIVE_ACCESS, True, registrants)


def set_up(holder, other):
    for nsid in NAMESPACES:
        other.ok(register(0xBEEF, nsid=nsid))
        holder.ok(register(1, PERSIST, nsid=nsid))
        holder.ok(acquire(1, Type.EXCLUSIVE_ACCESS, nsid=nsid))
    return dict.fromkeys(NAMESPACES, 1)


def update(holder, keys, generator):
    """Leaves an update of each busy namespace outstanding. `keys` follows those that complete."""

    def start(nsid):
        return holder.submit(replace(keys[nsid], keys[nsid] + 1, nsid=nsid))

    def finish(nsid):
        holder.wait(requests[nsid]).expect(Status.SUCCESS)
        keys[nsid] += 1

    requests = {nsid: start(nsid) for nsid in NAMESPACES}
    for last_round in False, False, True:
        for nsid in NAMESPACES:
            finish(nsid)
            if nsid in BUSY or not last_round:
                requests[nsid] = start(nsid)
    for nsid in generator.choices(BUSY, k=generator.randrange(4, 12)):
        finish(nsid)
        requests[nsid] = start(nsid)
    time.sleep(generator.uniform(0, 0.01))


def check(holder, other, keys):
    for nsid, key in keys.items():
        found = Report.parse(holder.ok(report(nsid=nsid)).data)
        allowed = [state_with(key), state_with(key + 1)] if nsid in BUSY else [state_with(key)]
        with tap.trying(f"namespace {nsid}"):
            tap.one_of(found, *allowed)
            other.fails(command.read(0, 4096, nsid=nsid, block=4096), Status.RESERVATION_CONFLICT)
        keys[nsid] += allowed.index(found)


@tap.case
def a_kill_leaves_the_old_state_or_the_new(directory):
    generator, keys = random.Random(1), None
    subprocess.run(["mkfs.ext4", "-q", f"{directory}/state", "8M"], check=True, capture_output=True)
    for _ in range(KILLS):
        with guest(directory) as (holder, other):
            keys = keys or set_up(holder, other)
            check(holder, other, keys)
            update(holder, keys, generator)
    with guest(directory) as (holder, other):
        check(holder, other, keys)


def in_scratch(case):
    with TemporaryDirectory() as directory:
        case(directory)


if __name__ == "__main__":
    sys.exit(0 if tap.run(tap.select(sys.argv[1:]), in_scratch) else 1)
