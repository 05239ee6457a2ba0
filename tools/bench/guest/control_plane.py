#!/usr/bin/python3 -IS
# SPDX-License-Identifier: GPL-2.0
"""The guest's half of ../scaling/control_plane.py. One process does it all, since starting one
costs more than a subsystem does.

    control_plane.py create|remove COUNT ADDRESS PORT HOST-NQN
    control_plane.py free FILE
"""

import os
import re
import sys

CONFIG = "/sys/kernel/config/nvmet"
PORT = f"{CONFIG}/ports/1"
DISK = "/dev/ram0"
AGENT = 3


def write(path: str, value: object) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.write(descriptor, f"{value}\n".encode())
    os.close(descriptor)


def mark() -> None:
    os.write(AGENT, b"mark\n")
    os.read(AGENT, 1)


def create(nqns: list[str], address: str, port: str, host: str) -> None:
    if os.system("modprobe brd rd_nr=1 rd_size=65536 && udevadm settle"):
        sys.exit("there is no disk")
    os.mkdir(f"{CONFIG}/hosts/{host}")
    os.mkdir(PORT)
    for name, value in {"trtype": "tcp", "adrfam": "ipv4", "traddr": address}.items():
        write(f"{PORT}/addr_{name}", value)
    write(f"{PORT}/addr_trsvcid", port)
    if os.path.exists(timeout := f"{PORT}/param_connect_timeout"):
        write(timeout, 3600)
    mark()
    for nqn in nqns:
        subsystem = f"{CONFIG}/subsystems/{nqn}"
        os.mkdir(subsystem)
        os.symlink(f"{CONFIG}/hosts/{host}", f"{subsystem}/allowed_hosts/{host}")
        os.mkdir(f"{subsystem}/namespaces/1")
        write(f"{subsystem}/namespaces/1/device_path", DISK)
        write(f"{subsystem}/namespaces/1/enable", 1)
        os.symlink(subsystem, f"{PORT}/subsystems/{nqn}")
    mark()


def remove(nqns: list[str], _address: str, _port: str, host: str) -> None:
    mark()
    for nqn in nqns:
        subsystem = f"{CONFIG}/subsystems/{nqn}"
        os.unlink(f"{PORT}/subsystems/{nqn}")
        os.rmdir(f"{subsystem}/namespaces/1")
        os.unlink(f"{subsystem}/allowed_hosts/{host}")
        os.rmdir(subsystem)
    mark()
    os.rmdir(PORT)
    os.rmdir(f"{CONFIG}/hosts/{host}")


def free_kib() -> int:
    """With the pages on the CPU's own lists, and after the caches have been dropped."""
    os.sync()
    write("/proc/sys/vm/drop_caches", 3)
    with open("/proc/zoneinfo") as zones:
        pages = re.findall(r"(?:pages free|count:) +(\d+)", zones.read())
    return sum(map(int, pages)) * os.sysconf("SC_PAGE_SIZE") // 1024


def main(verb: str, first: str, *rest: str) -> None:
    if verb == "free":
        write(first, free_kib())
    else:
        nqns = [f"nqn.2026-12.test:subsystem{number}" for number in range(int(first))]
        {"create": create, "remove": remove}[verb](nqns, *rest)


main(*sys.argv[1:])
