# SPDX-License-Identifier: GPL-2.0
"""The module rdma_quirks, whose source describes its parameters."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..initiator.system import run, test_module, wait_until, write_file
from .rdma import resources

_PARAMETERS = "/sys/module/rdma_quirks/parameters"


class Adapter:
    def get(self, name: str) -> int:
        with open(f"{_PARAMETERS}/{name}") as file:
            return int(file.read())

    def set(self, **parameters: int) -> None:
        for name, value in parameters.items():
            write_file(f"{_PARAMETERS}/{name}", value)


@contextmanager
def quirks(**parameters: int) -> Iterator[Adapter]:
    """All connections must be made within this, and be closed before its end."""
    idle = resources()["qp"]
    settings = (f"{name}={value}" for name, value in parameters.items())
    run("insmod", test_module("rdma_quirks"), *settings)
    try:
        yield Adapter()
        wait_until(lambda: resources()["qp"] <= idle, "the queue pairs to go")
    finally:
        run("rmmod", "rdma_quirks")
