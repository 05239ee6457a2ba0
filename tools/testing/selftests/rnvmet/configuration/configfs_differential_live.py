#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Drives the operations of configfs_differential.py at rnvmet and at the guest's own nvmet.

RNVMET_CASES selects sequences by a regular expression, and RNVMET_SEEDS replaces the seeds of the
random ones. With --record it compares nothing, and prints a new nvmet.transcript.
"""
# selftest-timeout: 900

import os
import sys

from lib.differential import intended, transcript
from lib.differential.play import (
    backing_stores,
    is_attribute,
    play,
    play_on_nvmet,
    shared_part,
    use_target,
)
from lib.differential.report import report
from lib.differential.sequences import DIRECTORIES, LIVE, SEEDS, sequences
from lib.differential.tree import Tree
from lib.differential.values import VALUES

# nvmet has p2pmem only with CONFIG_PCI_P2PDMA, which the debug kernel lacks.
LEFT_OUT = {"p2pmem"} if os.environ.get("RNVMET_KERNEL") == "debug" else set()
HEADER = """\
# SPDX-License-Identifier: GPL-2.0
#
# How nvmet answers the sequences of lib/differential, on Linux {release}.
# Do not edit it. Record it again after a change to them, or to follow a newer nvmet:
#
#   dir=tools/testing/selftests/rnvmet/configuration
#   tools/vm/run -- $dir/configfs_differential_live.py --record >$dir/nvmet.transcript
#"""


def play_on_both(tree, chosen):
    """Returns rnvmet's outcomes and the transcript of each target. nvmet stays loaded."""
    use_target("rnvmet")
    outcomes = {name: play(tree, ops) for name, ops in chosen.items()}
    ours = {name: shared_part(outcome, LEFT_OUT) for name, outcome in outcomes.items()}
    use_target("nvmet")
    theirs = {name: play_on_nvmet(tree, shared) for name, shared in ours.items()}
    return outcomes, transcript.of(ours), transcript.of(theirs)


def check_coverage(tree):
    """A newer nvmet may have attributes that the sequences know nothing of."""
    present = {path for path, entry in play(tree, LIVE).listing.items() if is_attribute(entry)}
    known = {os.path.join(DIRECTORIES[kind][0], name) for kind in VALUES for name in VALUES[kind]}
    for path in sorted(present ^ known):
        if os.path.basename(path) not in LEFT_OUT:
            yield f"{path} is in only one of nvmet and lib/differential/values.py"


def cases(chosen):
    tree = Tree()
    outcomes, ours, theirs = play_on_both(tree, chosen)
    yield "every attribute of nvmet has values to try", check_coverage(tree)
    for name, outcome in outcomes.items():
        differences = transcript.differences(ours[name], theirs[name])
        yield name, [*intended.check_refusals(outcome.steps), *differences]


def record():
    _, _, theirs = play_on_both(Tree(), sequences(SEEDS))
    print(HEADER.format(release=os.uname().release))
    print(transcript.to_text(theirs), end="")


def main():
    with backing_stores():
        if sys.argv[1:] == ["--record"]:
            return record()
        seeds = os.environ.get("RNVMET_SEEDS", "").split() or SEEDS
        chosen = sequences(seeds, os.environ.get("RNVMET_CASES", ""))
        return report(len(chosen) + 1, cases(chosen))


if __name__ == "__main__":
    sys.exit(main())
