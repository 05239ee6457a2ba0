# SPDX-License-Identifier: GPL-2.0
"""Where rnvmet means to differ from nvmet. Documentation/migration.rst has the same lists.

Each entry has regular expressions for a path and for values. rnvmet must refuse what matches,
and nvmet is spared it.
"""

import re
from functools import cache

ON = r"[1yYtT].*|[oO][nN].*"

# Features that rnvmet lacks, and refuses with EOPNOTSUPP.
MISSING = {
    "peer-to-peer memory": (r".*/p2pmem", ON),
    "PCI ports": (r"ports/\w+/addr_trtype", r"pci\n?"),
}

# What nvmet takes and then cuts short, and rnvmet refuses with EINVAL.
INVALID = {
    "numbers beyond 16 bits": (r".*/attr_(cntlid_min|cntlid_max|qid_max)", r"6553[6-9]\n|9{20}"),
}

# What nvmet gets wrong, and so is tried on rnvmet alone: a path, a value and the result.
CORRECTED = [
    ("discovery_nqn", "s", "ok"),
    ("ports/1/addr_traddr", "a" * 256, "ok"),
    ("ports/1/addr_trsvcid", "a" * 32, "ok"),
    ("ports/1/referrals/r/addr_traddr", "a" * 256, "ok"),
    ("ports/1/referrals/r/addr_trsvcid", "a" * 32, "ok"),
    ("subsystems/s1/namespaces/1/ana_grpid", "128", "ok"),
    ("subsystems/s1/namespaces/1/device_path", "/dev/null", "ok"),
    ("subsystems/s1/namespaces/1/buffered_io", "1", "ok"),
    ("subsystems/s1/namespaces/1/enable", "1", "EINVAL"),
]

# Attributes with a mode of their own.
MODES = {"dhchap_key": "100600", "dhchap_ctrl_key": "100600"}

RULES = [
    (re.compile(path), re.compile(value, re.DOTALL), errno)
    for table, errno in ((MISSING, "EOPNOTSUPP"), (INVALID, "EINVAL"))
    for path, value in table.values()
]


@cache
def rules_for(path):
    return [(value, errno) for pattern, value, errno in RULES if pattern.fullmatch(path)]


def refusal(op, before):
    """The errno with which rnvmet alone refuses an operation, given the texts that it watches.

    "ok" stands for one that changes nothing on rnvmet, and would on nvmet.
    """
    port = namespace = {path.rpartition("/")[2]: text for path, text in before.items()}
    # The nvmet of Linux 7.2 oopses when it enables that.
    if (namespace.get("device_path"), namespace.get("buffered_io")) == ("(null)\n", "1\n"):
        return "EINVAL" if re.fullmatch(ON, op.value, re.DOTALL) else None
    if op.verb == "link" and port.get("addr_treq") == "required\n":
        return None if port["addr_tsas"] == "tls1.3\n" else "EOPNOTSUPP"
    plain = (port.get("addr_tsas"), port.get("addr_treq")) == ("none\n", "not required\n")
    if plain and op.path.endswith("/addr_tsas") and op.value in ("none", "none\n"):
        return "ok"
    for value, errno in rules_for(op.path):
        if value.fullmatch(op.value):
            return errno
    return None


def check_refusals(steps):
    """Yields what is wrong with rnvmet's steps, whatever nvmet does."""
    for step in steps:
        if step.refusal not in (None, "ok") and step.result == "ok":
            yield f"{step.op}: rnvmet accepts it; see lib/differential/intended.py"
        if (step.result != "ok" or step.refusal) and step.changes:
            yield f"{step.op}: rnvmet refuses it, and yet changes {step.changes}"


def with_own_mode(line):
    """A line of nvmet's transcript, with the mode that rnvmet gives its attribute."""
    heading, detail = line
    name, _, rest = detail.partition(" ")
    return (heading, f"{name} {MODES[name]}{rest.lstrip('01234567')}") if name in MODES else line
