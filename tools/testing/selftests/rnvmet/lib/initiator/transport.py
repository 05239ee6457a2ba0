# SPDX-License-Identifier: GPL-2.0
"""What the fixture needs of a transport."""

import sys
from abc import ABC, abstractmethod

from .host import Address, Host

_FIRST_SERVICE = 4470
_ADDRESSES_OF_A_SLOT = 10


class Transport(ABC):
    """Each case has an instance. The defaults suit a transport over IP that needs no adapter.

    Instances that exist at the same time differ in `slot`, and so in their addresses.
    """

    name: str
    traddr: str

    def __init__(self, slot: int) -> None:
        self.slot = slot

    @classmethod
    def set_up(cls) -> None:
        """Runs before a program's first case."""

    @classmethod
    def exit(cls, status: int) -> None:
        """Undoes `set_up`, and ends the program."""
        sys.exit(status)

    @classmethod
    def held(cls) -> list[int]:
        """Counts of the adapter's objects. A case may leave none of them higher."""
        return []

    def close(self) -> None:
        """Runs after the case's hosts have gone, and before its configuration goes."""

    def address(self, number: int) -> Address:
        return self.traddr, self._service(number)

    def port_attributes(self, address: Address) -> dict[str, object]:
        return {
            "addr_trtype": self.name,
            "addr_adrfam": "ipv6" if ":" in address[0] else "ipv4",
            "addr_traddr": address[0],
            "addr_trsvcid": address[1],
        }

    @abstractmethod
    def host(self, nqn: str, hostid: bytes, subnqn: str, address: Address) -> Host: ...

    def _service(self, number: int) -> int:
        return _FIRST_SERVICE + self.slot * _ADDRESSES_OF_A_SLOT + number
