# SPDX-License-Identifier: GPL-2.0
"""Two guests with corosync and DLM on one disk image, for a test that runs outside them."""

import os
import select
import signal
import socket
import struct
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from .guests import guest, link, new_image
from .initiator import command, reservation
from .initiator.codes import Log, Status
from .initiator.system import Background, wait_until
from .initiator.tcp import TcpHost

NQN = "nqn.2026-12.test:cluster"
OPTIMIZED, INACCESSIBLE = 1, 3


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Cable(threading.Thread):
    """Carries frames between the guests until it is cut."""

    def __init__(self, directory):
        super().__init__(daemon=True)
        self.is_cut = self._is_closed = False
        self._directory = directory
        self._ends = [socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) for _ in range(2)]
        for node, end in enumerate(self._ends, 1):
            end.bind(f"{directory}/switch{node}")
            end.settimeout(1)
        self.start()

    def run(self):
        while not self._is_closed:
            for end in select.select(self._ends, [], [], 0.2)[0]:
                frame, other = end.recv(1 << 16), 1 - self._ends.index(end)
                with suppress(OSError):
                    if not self.is_cut:
                        self._ends[other].sendto(frame, f"{self._directory}/plug{other + 1}")

    def arguments(self, node):
        ends = ("local", "plug"), ("remote", "switch")
        paths = [f"{s}.type=unix,{s}.path={self._directory}/{name}{node}" for s, name in ends]
        return link("cable", ",".join(["dgram", *paths]), mac=f"52:54:00:00:00:0{node}")

    def close(self):
        self._is_closed = True
        self.join()


class Server:
    """A guest that runs the scripts it is given, with the functions of cluster.sh."""

    def __init__(self, cluster, node):
        self.node = node
        self.address = None
        self._cluster = cluster
        self._directory = cluster.directory
        self._stack = ExitStack()
        self._program = None

    def boot(self):
        directory, node = self._directory, self.node
        for name in f"control{node}", f"plug{node}":
            (directory / name).unlink(missing_ok=True)
        listener = socket.create_server(f"{directory}/control{node}", family=socket.AF_UNIX)
        self.address = "127.0.0.1", free_port()
        self._program = self._stack.enter_context(
            guest(
                directory,
                f"NODE={node}\n. $LIB/cluster.sh\nset_up_server {self._cluster.votes}\nobey",
                *self._cluster.cable.arguments(node),
                *("-drive", f"file={self._cluster.image},format=raw,if=virtio,file.locking=off"),
                *("-chardev", f"socket,id=control,path={directory}/control{node}"),
                *("-device", "virtserialport,chardev=control,name=control"),
                *("-pidfile", f"{directory}/pid{node}"),
                forward=f"{self.address[1]}:4420",
            )
        )
        with listener:
            listener.settimeout(300)
            self._control = self._stack.enter_context(listener.accept()[0])
        self._control.settimeout(600)

    def run(self, script):
        """Returns its output."""
        self._control.sendall(script.encode() + b"\0")
        answer = b""
        while not answer.endswith(b"\0"):
            piece = self._control.recv(1 << 16)
            assert piece, f"node {self.node} has ended:\n{self._program.finish()[1]}"
            answer += piece
        status, _, output = answer[:-1].decode(errors="replace").partition("\n")
        assert status == "0", f"on node {self.node}:\n{output}"
        return output

    def keep(self, script):
        """Runs a script whose variables and background jobs stay."""
        self.run(f"keep {script}")

    def kill(self):
        if self._program:
            os.kill(int((self._directory / f"pid{self.node}").read_text()), signal.SIGKILL)
            output = self._program.finish()[1]
            self.close()
            assert "the guest ended before the command did" in output, output

    def shut_down(self):
        """Fails if its kernel has logged a fault."""
        if self._program:
            self._control.sendall(b"quit\0")
            self._program.succeed()
            self.close()

    def close(self):
        self._program = None
        self._stack.close()


class Route:
    """A host's controller on one server, with an I/O queue. Its key is its host's number."""

    def __init__(self, server, number):
        self.key, self.id = number, bytes([number] * 16)
        self._host = TcpHost(f"nqn.2026-12.test:host-{number}", self.id, NQN, server.address)
        self.association = self._host.associate(kato=600_000)
        self.io = self.association.io_queue()

    def close(self):
        self._host.close()

    def register(self):
        self.io.ok(reservation.register(self.key, reservation.PERSIST))

    def report(self):
        return reservation.Report.parse(self.io.ok(reservation.report()).data)

    def keys(self):
        return [key for _, key, _ in self.report().registrants]

    def notice(self):
        log = self.association.log(Log.RESERVATION_NOTIFICATION, 64)
        return reservation.LogPage.parse(log).notice

    def ana_state(self):
        return struct.unpack_from("32xB", self.association.log(Log.ANA, 64))[0]

    def await_ana_state(self, state):
        wait_until(lambda: self.ana_state() == state, f"ANA state {state}")

    def read(self, lba):
        return self.io.ok(command.read(lba, 512)).data

    def start_swap(self, lba, old, new):
        return self.io.submit_all(command.compare_and_write(lba, old, new))

    def end_swap(self, halves):
        """Returns whether it has written."""
        self.io.wait(halves[0]).expect(Status.SUCCESS, Status.COMPARE_FAILURE)
        return self.io.wait(halves[1]).status == Status.SUCCESS


class Cluster:
    """With `votes` above 1, only node 1 has a quorum by itself."""

    def __init__(self, directory, votes=1):
        self.directory, self.votes = Path(directory), votes
        self.image = new_image(directory)
        self.cable = Cable(directory)
        self.servers = self.one, self.two = Server(self, 1), Server(self, 2)
        self._routes = ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        with ExitStack() as stack:
            for each in self.cable, *self.servers:
                stack.callback(each.close)
            self.close_routes()
            for server in self.servers if not failure else ():
                server.shut_down()

    def boot(self, *servers, then="start_corosync; start_dlm"):
        servers = servers or self.servers
        for server in servers:
            server.boot()
        self._on_each(servers, lambda server: server.keep(then))

    def on_both(self, script):
        self._on_each(self.servers, lambda server: server.run(script))

    def export(self, options="--cluster"):
        self.on_both(f"export_disk {options}")
        if "--cluster" in options:
            self.on_both("await_members '1 2'")

    def route(self, server, host):
        return self._routes.enter_context(closing(Route(server, host)))

    def close_routes(self):
        self._routes.close()

    def await_wish_to_fence(self, victim):
        wait_until((self.directory / f"fence{victim.node}").exists, "the fence agent")

    def fence(self, victim):
        """Ends the guest when the other asks for that. The victim's own wish dies with it."""
        self.await_wish_to_fence(victim)
        victim.kill()
        for server in self.servers:
            (self.directory / f"fence{server.node}").unlink(missing_ok=True)

    @staticmethod
    def _on_each(servers, action):
        for each in [Background(lambda server=server: action(server)) for server in servers]:
            each.finish(None)
