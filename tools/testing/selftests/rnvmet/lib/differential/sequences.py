# SPDX-License-Identifier: GPL-2.0
"""The sequences of operations. None depends on how a target answers."""

import random
import re

from .tree import DISCOVERY_NQN, DRIVE, Op
from .values import DEVICE, VALUES

SEEDS = ["1", "2", "3", "4", "5", "6"]
# A transcript gives the other sequences as they differ from these two, which therefore always run.
DEFAULTS, PREAMBLE = BASELINES = "new objects", "a live export"

SUBSYSTEMS = ["subsystems/s1", "subsystems/s2"]
PORTS = ["ports/1", "ports/2"]
HOSTS = ["hosts/h1", "hosts/h2"]
# The directories of each kind that the sequences use, parents first.
DIRECTORIES = {
    "root": [""],
    "host": HOSTS,
    "subsystem": SUBSYSTEMS,
    "passthru": ["subsystems/s1/passthru"],
    "namespace": [f"subsystems/{s}/namespaces/{n}" for s, n in (("s1", 1), ("s1", 2), ("s2", 1))],
    "port": PORTS,
    "referral": ["ports/1/referrals/r"],
    "ana_group": ["ports/1/ana_groups/1", "ports/1/ana_groups/2"],
}
CREATED = ("host", "subsystem", "namespace", "port", "referral", "ana_group")
NAMESPACE, REFERRAL = DIRECTORIES["namespace"][0], DIRECTORIES["referral"][0]
EXPORT = Op("link", "ports/1/subsystems/s1", "subsystems/s1")
UNEXPORT = Op("unlink", EXPORT.path)
ALLOW = Op("link", "subsystems/s1/allowed_hosts/h1", "hosts/h1")

NUMBERS = ["0", "2", "02", "0x3", "+4", "-1", "127", "128", "129", "1024", "1025", "65535"]
NUMBERS += ["65536", "4294967294", "4294967295", "4294967296", "5x", "x"]
NQNS = ["nqn.2026-12.test:a", "a b", "\xe9", DISCOVERY_NQN, "n" * 223, "n" * 224, "n" * 255]


def write(directory, **values):
    prefix = f"{directory}/" if directory else ""
    return [Op("write", prefix + name, value) for name, value in values.items()]


def address(port, trtype="tcp", adrfam="ipv4", traddr="127.0.0.1", trsvcid="4420"):
    return write(
        port, addr_trtype=trtype, addr_adrfam=adrfam, addr_traddr=traddr, addr_trsvcid=trsvcid
    )


NEW = [Op("mkdir", DIRECTORIES[kind][0]) for kind in CREATED if kind != "ana_group"]
READY = [*NEW, *address("ports/1"), *write(NAMESPACE, device_path=DEVICE)]
LIVE = [*READY, *write(NAMESPACE, enable="1"), *write(REFERRAL, enable="1"), ALLOW, EXPORT]


def every_value(kind, names, step=1):
    directory = DIRECTORIES[kind][0]
    for name in names:
        for value in VALUES[kind][name][::step]:
            yield from write(directory, **{name: value})


def attributes():
    for kind, names in VALUES.items():
        yield f"{kind}: every value", [*READY, *every_value(kind, names)]
        # Each attribute meets the lock first, and the one that opens it comes last.
        ordered = sorted(names, key=lambda name: name == "enable")
        yield f"{kind}: in use", [*LIVE, *every_value(kind, ordered, 3)]
    visit = Op("visit", "subsystems/s1", "4420")
    after_visit = every_value("subsystem", VALUES["subsystem"], 3)
    yield "subsystem: once a host has seen it", [*LIVE, visit, *after_visit]


def names():
    for parent, candidates in {
        "hosts": NQNS,
        "subsystems": NQNS,
        "ports": ["1", *NUMBERS],
        "subsystems/s1/namespaces": ["1", *NUMBERS],
        "ports/1/ana_groups": ["1", *NUMBERS],
        "ports/1/referrals": ["r", *NQNS],
    }.items():
        yield f"names in {parent}", [*NEW, *(Op("mkdir", f"{parent}/{n}") for n in candidates)]


def structure():
    fixed = ["ports", "ports/1/subsystems", "ports/1/ana_groups/1", "subsystems/s1/passthru"]
    fixed += ["subsystems/s1/allowed_hosts"]
    objects = [op.path for op in NEW]
    ops = [Op("mkdir", f"{directory}/9") for directory in (*fixed, *objects)]
    ops += [Op("rmdir", directory) for directory in (*fixed, *objects)]
    yield "mkdir and rmdir in the wrong place", [*LIVE, *ops]

    ops = []
    for parent in ("ports/1/subsystems", "subsystems/s1/allowed_hosts", "ports/1", "hosts"):
        for target in (*objects, "subsystems", "subsystems/none", "../../debug"):
            ops += [Op("link", f"{parent}/x", target), Op("unlink", f"{parent}/x")]
    yield "links to everything", [*READY, *ops]
    yield "second links to everything", [*LIVE, *ops]

    rename = write("", discovery_nqn="unique")
    ops = [Op("mkdir", f"subsystems/{name}") for name in ("unique", DISCOVERY_NQN)]
    yield "a renamed discovery subsystem", [*rename, *ops]


def enabling():
    ops = write(NAMESPACE, enable="1")
    for path in VALUES["namespace"]["device_path"]:
        for buffered in "01":
            ops += write(NAMESPACE, device_path=path, buffered_io=buffered, enable="1")
            ops += write(NAMESPACE, revalidate_size="1", enable="0")
    yield "enabling a namespace on each path", [*NEW, *ops]

    ops = [EXPORT]
    for changes in (
        *({"adrfam": family} for family in ("ipv6", "ib", "fc", "pci", "loop")),
        *({"traddr": traddr} for traddr in ("0.0.0.0", "::1", "192.0.2.9", "127.1", "name")),
        *({"adrfam": "ipv6", "traddr": traddr} for traddr in ("::", "::1", "2001:db8::9")),
        *({"trsvcid": trsvcid} for trsvcid in ("0", "65535", "65536", "0x1144", "none")),
        *({"trtype": trtype} for trtype in ("rdma", "fc", "loop", "pci")),
    ):
        ops += [*address("ports/1", **changes), EXPORT, UNEXPORT]
    yield "enabling a port on each address", [*NEW, *ops]

    ops = []
    for name in ("param_inline_data_size", "param_max_queue_size", "param_mdts"):
        for value in ("-1", "0", "1", "8", "255", "4096", "1000000"):
            ops += [*write("ports/1", **{name: value}), EXPORT, UNEXPORT]
    yield "enabling a port with each parameter", [*READY, *ops]

    second = [Op("mkdir", "ports/2"), *address("ports/2")]
    second += [Op("link", "ports/2/subsystems/s1", "subsystems/s1")]
    yield "two ports on one address", [*LIVE, *second, UNEXPORT, second[-1]]


def passing_through():
    own, other = "subsystems/s2/passthru", "subsystems/s3/passthru"
    namespace = "subsystems/s2/namespaces/1"
    ops = [Op("attach", "subsystems/s1", "4420")]
    ops += [Op("mkdir", f"subsystems/{name}") for name in ("s2", "s3")]
    for path in DEVICE, "/dev/null", "/tmp", "/nowhere":
        ops += write(own, device_path=path, enable="1")
    ops += [Op("mkdir", namespace), *write(own, device_path=DRIVE, enable="1")]
    ops += [Op("rmdir", namespace), *write(own, enable="1"), *write(own, enable="1")]
    ops += write(own, device_path=DRIVE, admin_timeout="7", io_timeout="8", clear_ids="2")
    ops += write("subsystems/s2", attr_version="1.3", attr_serial="own")
    ops += [Op("mkdir", namespace), *write(namespace, device_path=DEVICE)]
    ops += [*write(other, device_path=DRIVE, enable="1"), *write(own, enable="0")]
    ops += [*write(namespace, enable="1"), *write(other, enable="1")]
    ops += [Op("rmdir", "subsystems/s3"), Op("detach", "")]
    yield "passing a controller through", [*LIVE, *ops]


def random_op(rng):
    choice = rng.random()
    if choice < 0.2:
        verb = rng.choice(["mkdir", "mkdir", "rmdir"])
        return Op(verb, rng.choice(DIRECTORIES[rng.choice(CREATED)]))
    if choice < 0.45:
        owners, links, targets = rng.choice(
            [(PORTS, "subsystems", SUBSYSTEMS), (SUBSYSTEMS, "allowed_hosts", HOSTS)]
        )
        target = rng.choice(targets)
        path = f"{rng.choice(owners)}/{links}/{target.split('/')[1]}"
        return rng.choice([Op("link", path, target), Op("unlink", path)])
    if choice < 0.55:
        directory = rng.choice([*DIRECTORIES["namespace"], REFERRAL])
        return write(directory, enable=rng.choice("01"))[0]
    kind, name = rng.choice([(kind, name) for kind in VALUES for name in VALUES[kind]])
    directory, value = rng.choice(DIRECTORIES[kind]), rng.choice(VALUES[kind][name])
    # nvmet cannot start such a port here.
    return write(directory, **{name: "0" if name == "param_pi_enable" else value})[0]


def seeded(seeds, length=150):
    start = [*READY, *(Op("mkdir", path) for kind in CREATED for path in DIRECTORIES[kind][1:])]
    start += address("ports/2", trsvcid="4421")
    for seed in seeds:
        rng = random.Random(seed)
        yield f"seed {seed}", [*start, *(random_op(rng) for _ in range(length))]


def sequences(seeds, pattern=""):
    """Maps a name to a list of operations that starts from the empty tree."""
    fixed = [("the empty tree", []), (DEFAULTS, NEW), (PREAMBLE, LIVE)]
    every = [*fixed, *attributes(), *names(), *structure(), *enabling()]
    every += [*passing_through(), *seeded(seeds)]
    return {name: ops for name, ops in every if name in BASELINES or re.search(pattern, name)}
