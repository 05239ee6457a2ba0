#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# selftest-kernel-args: init_on_alloc=0 swiotlb=force
# selftest-prepare: make -s -C "$KDIR" M="$PWD/tools/testing/selftests/rnvmet/fc_adapter" modules
"""Over Fibre Channel too, the target sends neither another host's bytes nor stale memory."""

from lib.initiator.fc import Association
from lib.initiator.fc_fixture import main
from lib.initiator.fixture import SUBNQN
from lib.initiator.tap import case
from lib.isolation import ADMIN_ANSWERS, check_answers, check_unfilled_reads


def runner(connection):
    return lambda request: connection.run(request).received


@case
def reads_that_the_disk_does_not_fill(t):
    port = t.attach()
    check_unfilled_reads(t, lambda: runner(Association(port, SUBNQN).start().queue()))


@case
def identify_data_and_logs(t):
    check_answers(runner(t.associate().admin), ADMIN_ANSWERS)


if __name__ == "__main__":
    main()
