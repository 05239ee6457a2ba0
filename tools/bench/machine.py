# SPDX-License-Identifier: GPL-2.0
"""A guest whose instructions QEMU counts, and the tap device that leads to it."""

import json
import shlex
import socket
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from sample import BenchError

VM_RUN = Path(__file__).resolve().parents[1] / "vm/run"
TAP = "bench0"
MTU = 9000
SERIAL_PORTS = ("agent", "sampler")
HOST_ADDRESS = "192.0.2.1"
GUEST_ADDRESS = "192.0.2.2"
# Each measurement has time limits of its own, so this only ends a guest that hangs.
ANSWER_SECONDS = 600
COUNTED = ("-icount shift=0 -smp 1",)


class Machine:
    """Talks to QEMU's monitor and to the programs of guest/, which see share at /share."""

    def __init__(self, monitor: TextIO, agent: TextIO, sampler: TextIO, share: Path) -> None:
        self._monitor = monitor
        self._agent = agent
        self.sampler = sampler
        self.share = share
        self._query("qmp_capabilities")
        self._wait(None)

    def instructions(self) -> int:
        """The number of instructions that the guest has executed. A halted CPU adds none."""
        return int(self._query("query-replay")["icount"])

    def command(self, line: str) -> None:
        """Runs a command of QEMU's monitor that has no output."""
        if output := self._query("human-monitor-command", {"command-line": line}):
            raise BenchError(f"QEMU refused {line}: {output}")

    def call(self, *words: object, mark: Callable[[], None] | None = None) -> None:
        """Runs a function of the agent. The guest stands still whenever it asks for a mark."""
        print(shlex.join(map(str, words)), file=self._agent, flush=True)
        self._wait(mark)

    def _wait(self, mark: Callable[[], None] | None) -> None:
        while (answer := self._agent.readline()) == "mark\n" and mark:
            mark()
            print(file=self._agent, flush=True)
        if answer != "ready\n":
            raise BenchError("a step in the guest failed")

    def _query(self, command: str, arguments: dict[str, str] | None = None) -> Any:
        request = {"execute": command, "arguments": arguments or {}}
        print(json.dumps(request), file=self._monitor, flush=True)
        for line in self._monitor:
            message = json.loads(line)
            if "error" in message:
                raise BenchError(f"QEMU refused {command}: {message['error']}")
            if "return" in message:
                return message["return"]
        raise BenchError("QEMU has gone")


@contextmanager
def _tap() -> Iterator[None]:
    for command in (
        f"tuntap add {TAP} mode tap vnet_hdr",
        f"address add {HOST_ADDRESS}/24 dev {TAP}",
        f"link set {TAP} mtu {MTU} up",
    ):
        subprocess.run(["ip", *command.split()], check=True)
    try:
        yield
    finally:
        subprocess.run(["ip", "link", "delete", TAP], check=False)


def _vm_command(share: Path, build: bool, processors: Sequence[str]) -> list[str]:
    qemu = [
        *processors,
        # With erms or fsrm the kernel copies by "rep movsb", which counts once for each byte.
        "-cpu max,-erms,-fsrm",
        f"-netdev tap,id=tap,ifname={TAP},script=no,downscript=no,vnet_hdr=on",
        f"-device virtio-net-pci,netdev=tap,host_mtu={MTU},romfile=",
        # Drives that store nothing. At a lower address they could change the root disk's name.
        "-blockdev null-co,node-name=nothing",
        "-device nvme,drive=nothing,serial=bench,addr=0x10",
        "-blockdev null-co,node-name=mirror",
        "-device nvme,drive=mirror,serial=mirror,addr=0x11",
        f"-qmp unix:{share}/monitor",
    ]
    for port in SERIAL_PORTS:
        qemu.append(f"-chardev socket,id={port},path={share}/{port}")
        qemu.append(f"-device virtserialport,chardev={port},name={port}")
    return [
        str(VM_RUN),
        *("--target", "none", "--accel", "tcg", "--timeout", "0", "--share", str(share)),
        # The test guest turns them off to save time, but a server pays for them.
        *("--append", "mitigations=auto"),
        *([] if build else ["--no-build"]),
        *(f"--qemu={word}" for option in qemu for word in option.split()),
        *("--", "tools/bench/guest/agent", GUEST_ADDRESS),
    ]


def _accept(server: socket.socket, vm: subprocess.Popen[bytes]) -> TextIO:
    server.settimeout(1)
    while vm.poll() is None:
        try:
            connection, _ = server.accept()
        except TimeoutError:
            continue
        with connection:
            connection.settimeout(ANSWER_SECONDS)
            return connection.makefile("rw")
    raise BenchError("the guest did not start")


@contextmanager
def boot(build: bool, processors: Sequence[str] = COUNTED) -> Iterator[Machine]:
    """Boots the guest, with these options of QEMU. The caller must be alone in its network
    namespace."""
    with _tap(), ExitStack() as stack:
        share = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rnvmet-bench.")))
        servers = [
            stack.enter_context(socket.create_server(str(share / name), family=socket.AF_UNIX))
            for name in ("monitor", *SERIAL_PORTS)
        ]
        vm = stack.enter_context(subprocess.Popen(_vm_command(share, build, processors)))
        stack.callback(vm.terminate)
        monitor, agent, sampler = (stack.enter_context(_accept(each, vm)) for each in servers)
        try:
            yield Machine(monitor, agent, sampler, share)
        except BenchError:
            # A guest that ends in good order tells what its kernel logged.
            with suppress(OSError, subprocess.TimeoutExpired):
                agent.close()
                vm.wait(30)
            raise
        agent.close()
        if vm.wait() != 0:
            raise BenchError("the guest failed")
