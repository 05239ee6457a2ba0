# SPDX-License-Identifier: GPL-2.0
"""Checks of a refused Connect: what the host is told, and what the kernel logs."""

from collections.abc import Callable

from .codes import Status
from .command import Command
from .fixture import Target
from .host import Host
from .system import wait_until
from .tap import equal

# Dword 0 of a Connect Invalid Parameters response: IPO, and IATTR for the data.
_IN_DATA = 1 << 16
QID, SQSIZE = 42, 44
HOSTID, CNTLID, SUBNQN_FIELD, HOSTNQN = (_IN_DATA | offset for offset in (0, 16, 256, 512))


def invalid(host: Host, connect: Command, parameter: int) -> None:
    response = host.open().fails(connect, Status.CONNECT_INVALID_PARAMETERS)
    equal(hex(response.result), hex(parameter))
    assert response.do_not_retry


def logs_once(target: Target, provoke: Callable[[], object], cause: str) -> str:
    """Returns the one line that a refusal logs. It provokes again while the log's rate is limited."""
    log, start = target.kernel_log(), f"port {target.port.name} refuses "
    lines: list[str] = []

    def is_logged() -> bool:
        provoke()
        lines.extend(line for line in log.from_target() if start in line and cause in line)
        return bool(lines)

    wait_until(is_logged, f"a line with '{cause}'")
    equal(len(lines), 1)
    return lines[0]
