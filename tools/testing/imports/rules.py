# SPDX-License-Identifier: GPL-2.0
"""Which module may import which. Documentation/architecture.rst gives the reasons."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path

from rust_paths import File, RustPath

DRIVER = "drivers/nvme/rnvmet/rnvmet.rs"
KERNEL_EXT = "rust/kernel_ext/lib.rs"

# The driver's top-level modules, and what each may import besides itself and the leaves.
ARROWS: dict[str, set[str]] = {
    "configfs": {"model"},
    "transport": {"queue", "model"},
    "queue": {"command", "model"},
    "command": {"model"},
    "backend": {"model"},
    "model": set(),
    "log": set(),
    "refusal": set(),
}
LEAVES = {"log", "refusal"}

# Each module in these folders is one transport or one backend, but for the shared code named here.
SHARED: dict[str, set[str]] = {
    "transport": {"acceptor", "ip"},
    "backend": set(),
}

# These are the same for every transport, so they have none of its options and modules.
CORE = {"model", "queue", "command"}
TRANSPORT_OPTIONS = {f"CONFIG_RNVMET_{name}" for name in ("TCP", "TCP_TLS", "RDMA", "FC", "LOOP")}
TRANSPORT_MODULES = [
    "kernel_ext::nvme::fc",
    "kernel_ext::nvme::loopback",
    "kernel_ext::rdma",
    "kernel_ext::tls",
    "nvme_proto::fc",
    "nvme_proto::rdma",
    "nvme_proto::tcp",
]

# The modules of kernel_ext. Both groups may import `io`, which describes the memory of a transfer.
STORAGE = {"block", "file", "io"}
NETWORK = {"net", "tls", "rdma"}

# Returns why a module may not name a path, or None if it may.
Rule = Callable[[RustPath, RustPath], str | None]


def within(path: RustPath, module: str) -> bool:
    return f"{'::'.join(path)}::".startswith(f"{module}::")


def part(path: RustPath, depth: int) -> str:
    """Returns the name at that depth of a path in our own crate, or "" if there is none."""
    return path[depth] if path[:1] == ("crate",) and depth < len(path) else ""


def driver_rule(modules: Collection[RustPath], module: RustPath, path: RustPath) -> str | None:
    layer, wanted = part(module, 1), part(path, 1)
    if layer and wanted and wanted not in {layer, *ARROWS.get(layer, ()), *LEAVES}:
        return f"{layer} may not import {wanted if wanted in ARROWS else 'from the crate root'}"
    if layer in SHARED and wanted == layer and path[:3] in modules:
        own, other = part(module, 2), part(path, 2)
        if own and other and other not in {own, *SHARED[layer]}:
            return f"{layer}::{own} may not import the {layer} {other}"
    if layer in CORE and any(within(path, name) for name in TRANSPORT_MODULES):
        return f"{layer} may not import a transport's module"
    return None


def kernel_ext_rule(module: RustPath, path: RustPath) -> str | None:
    own, wanted = part(module, 1), part(path, 1)
    if (
        (own != "nvme" and wanted == "nvme")
        or (own in STORAGE and wanted in NETWORK)
        or (own in NETWORK and wanted in STORAGE - {"io"})
    ):
        return f"{own or 'the crate root'} may not import {wanted}"
    return None


def read_crate(checkout: Path, crate_root: str) -> dict[Path, File]:
    root, files = checkout / crate_root, {}
    for source in sorted(root.parent.rglob("*.rs")):
        names = () if source == root else source.relative_to(root.parent).with_suffix("").parts
        # The bindings are a crate of their own.
        if (crate_root, *names[:1]) != (KERNEL_EXT, "bindings"):
            module = ("crate", *(name for name in names if name != "mod"))
            files[source.relative_to(checkout)] = File(module, source.read_text())
    if Path(crate_root) not in files:
        raise FileNotFoundError(root)
    return files


def check_paths(file: File, rule: Rule) -> Iterator[tuple[int, str]]:
    for found in file.references():
        # A wrong import is reported once, and not again at each use of its name.
        if found.through and rule(found.module, found.through):
            continue
        if reason := rule(found.module, found.path):
            yield found.line, f"{reason}: {'::'.join(found.path)}"


def check_driver_file(file: File, modules: Collection[RustPath]) -> Iterator[tuple[int, str]]:
    yield from check_paths(file, partial(driver_rule, modules))
    for module, line in file.declared.items():
        if len(module) == 2 and module[1] not in ARROWS:
            yield line, f"the module {module[1]} is not in the table of arrows"
    if (layer := part(file.module, 1)) in CORE:
        for token in file.tokens:
            if token.text in TRANSPORT_OPTIONS:
                yield token.line, f"{layer} may not depend on {token.text}"


def violations(checkout: Path) -> list[str]:
    driver, kernel_ext = read_crate(checkout, DRIVER), read_crate(checkout, KERNEL_EXT)
    modules = {module for file in driver.values() for module in file.declared}
    found = {name: check_driver_file(file, modules) for name, file in driver.items()}
    found |= {name: check_paths(file, kernel_ext_rule) for name, file in kernel_ext.items()}
    return [
        f"{name}:{line}: {complaint}"
        for name, complaints in found.items()
        for line, complaint in sorted(set(complaints))
    ]
