# SPDX-License-Identifier: GPL-2.0
"""A port with TLS, its tlshd and its keys, for the cases of a program."""

import functools
import ssl
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from . import command, fixture, tls
from .fixture import Target, alone, noise
from .queue import Closed, Queue
from .system import wait_until
from .tap import Case, case, equal
from .tcp import TcpHost
from .tls import Handshake, Psk, TlsHost

PERMITTED = "not required"


class _Daemon:
    """One tlshd serves one case after another, because it is slow to start."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: ExitStack | None = None

    def start(self) -> None:
        with self._lock:
            if not self._running:
                self._running = ExitStack()
                self._running.enter_context(tls.tlshd())

    def stop(self) -> None:
        if self._running:
            self._running.close()
            self._running = None


_DAEMON = _Daemon()


def tls_case(treq: str = "required", daemon: bool = True) -> Callable[[Case], Case]:
    """Registers a case whose port has TLS."""

    def register(function: Case) -> Case:
        @functools.wraps(function)
        def run(target: Target) -> None:
            target.export.remove()
            target.port.set(addr_tsas="tls1.3", addr_treq=treq)
            target.export = target.port.link("subsystems", target.subsystem)
            (_DAEMON.start if daemon else _DAEMON.stop)()
            function(target)

        return case(run if daemon else alone(run))

    return register


def retained(host: TcpHost, subnqn: str | None = None, length: int = 32) -> Psk:
    return Psk.derive("R", host.nqn, subnqn or host.subnqn, noise(length)).retain()


def secure(host: TcpHost) -> TlsHost:
    return TlsHost(host, retained(host))


def round_trip(queue: Queue, length: int = 4096) -> None:
    data = noise(length)
    queue.ok(command.write(0, data))
    equal(queue.ok(command.read(0, length)).data, data)


def assert_handshake_fails(host: TcpHost, psk: Psk) -> Exception:
    """The target refuses `psk`, and closes the connection."""
    connection = host.dial()
    try:
        Handshake(connection, psk).run()
    except (ssl.SSLError, Closed) as error:
        connection.wait_closed()
        return error
    raise AssertionError("the handshake succeeded")


@contextmanager
def one_log_line(target: Target, cause: str) -> Iterator[None]:
    log = target.kernel_log()
    lines: list[str] = []

    def is_logged() -> bool:
        lines.extend(log.from_target())
        return cause in "".join(lines)

    yield
    wait_until(is_logged, cause)
    # Cases that run beside this one have Connects refused, in lines that mention TLS too.
    equal([cause in line for line in lines if "TLS: connection" in line], [True])


def main() -> None:
    try:
        fixture.main()
    finally:
        _DAEMON.stop()
        tls.keyctl("clear", "%:.nvme")
