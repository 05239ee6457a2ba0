# SPDX-License-Identifier: GPL-2.0
"""One RDMA connection and its registered memory, through endpoint.c."""

import ctypes
import mmap
import os
from ctypes import c_char_p, c_int, c_int64, c_size_t, c_uint8, c_uint32, c_uint64, c_void_p
from enum import IntEnum, IntFlag

from ..initiator.system import PATIENCE

IWARP = os.environ.get("RNVMET_RDMA_DRIVER") == "siw"

_library = ctypes.CDLL(os.path.join(os.path.dirname(__file__), "libendpoint.so"), use_errno=True)


class Access(IntFlag):
    LOCAL_WRITE = 1
    REMOTE_WRITE = 2
    REMOTE_READ = 4
    BIND_WINDOW = 16
    ALL = LOCAL_WRITE | REMOTE_WRITE | REMOTE_READ | BIND_WINDOW


class Opcode(IntEnum):
    WRITE = 0
    WRITE_WITH_IMMEDIATE = 1
    SEND = 2
    READ = 4


class Event(ctypes.Structure):
    TIMEOUT, CONNECTION, COMPLETION = range(3)
    REJECTED, ESTABLISHED, DISCONNECTED = 8, 9, 10

    _fields_ = (
        ("kind", c_uint32),
        ("code", c_uint32),
        ("tag", c_uint64),
        ("length", c_uint32),
        ("has_invalidated", c_uint32),
        ("invalidated", c_uint32),
        ("peer_ird", c_uint32),
        ("peer_ord", c_uint32),
        ("rnr_retries", c_uint32),
        ("data", c_uint8 * 256),
    )

    @property
    def private_data(self) -> bytes:
        return bytes(self.data)[: self.length]


def _function(name, result, *arguments):
    def check(value, *_):
        if value == -1 or (result is c_void_p and not value):
            raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")
        return value

    function = getattr(_library, name)
    function.restype, function.argtypes, function.errcheck = result, arguments, check
    return function


_open = _function("endpoint_open", c_void_p, c_char_p, c_char_p, c_int, c_int)
_close = _function("endpoint_close", None, c_void_p)
_free = _function("endpoint_free", None, c_void_p)
_connect = _function("endpoint_connect", c_int, c_void_p, c_char_p, c_int, c_int, c_int, c_int)
_fall_silent = _function("endpoint_fall_silent", c_int, c_void_p)
_register = _function("endpoint_register", c_void_p, c_void_p, c_void_p, c_size_t, c_int)
_deregister = _function("region_deregister", c_int, c_void_p)
_key = _function("region_key", c_uint32, c_void_p)
_bind_window = _function("endpoint_bind_window", c_int64, c_void_p, c_void_p)
_post = _function(
    "endpoint_post", c_int, c_void_p, c_int, c_void_p, c_size_t, c_uint32, c_uint64, c_uint32
)
_post_receive = _function(
    "endpoint_post_receive", c_int, c_void_p, c_void_p, c_size_t, c_uint32, c_uint64
)
_wait = _function("endpoint_wait", c_int, c_void_p, c_int, c_void_p)


class Region:
    """Registered memory, which `bytes` reads and writes."""

    def __init__(self, handle: int, content: bytes, access: Access) -> None:
        self.bytes = mmap.mmap(-1, len(content), mmap.MAP_PRIVATE)
        self.bytes[:] = content
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(self.bytes))
        self.handle = _register(handle, self.address, len(content), access)
        self.key = _key(self.handle)


class Endpoint:
    def __init__(self, address: tuple[str, int], depth: int, tos: int) -> None:
        self._handle = _open(address[0].encode(), str(address[1]).encode(), depth, tos)
        self._regions: list[Region] = []

    def close(self) -> None:
        if self._handle:
            _close(self._handle)
            for region in self._regions:
                _deregister(region.handle)
            _free(self._handle)
            self._handle = None

    def connect(self, private_data: bytes, ird: int, ord: int, rnr_retries: int) -> Event:
        _connect(self._handle, private_data, len(private_data), ird, ord, rnr_retries)
        event = self.wait()
        # A rejection also flushes the receives.
        while event.kind == Event.COMPLETION:
            event = self.wait()
        return event

    def fall_silent(self) -> None:
        _fall_silent(self._handle)

    def register(self, content: bytes, access: Access = Access.ALL) -> Region:
        self._regions.append(Region(self._handle, content, access))
        return self._regions[-1]

    def bind_window(self, region: Region) -> int:
        return _bind_window(self._handle, region.handle)

    def post(
        self, opcode: Opcode, region: Region, offset: int, length: int, remote=(0, 0)
    ) -> None:
        _post(self._handle, opcode, region.handle, offset, length, *remote)

    def post_receive(self, region: Region, offset: int, length: int, tag: int) -> None:
        _post_receive(self._handle, region.handle, offset, length, tag)

    def wait(self, seconds: float = PATIENCE) -> Event:
        event = Event()
        _wait(self._handle, int(seconds * 1000), ctypes.byref(event))
        if event.kind == Event.TIMEOUT:
            raise TimeoutError("the target does not answer")
        return event
