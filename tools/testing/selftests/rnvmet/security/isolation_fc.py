#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# selftest-kernel-args: init_on_alloc=0 swiotlb=force
# selftest-module: fc_adapter
"""Over Fibre Channel too, the target sends neither another host's bytes nor stale memory."""

from lib.initiator.fixture import main
from lib.initiator.tap import case
from lib.isolation import ADMIN_ANSWERS, check_answers, check_unfilled_reads


def runner(queue):
    return lambda request: queue.ok(request).data


@case
def reads_that_the_disk_does_not_fill(t):
    check_unfilled_reads(t, lambda: runner(t.new_host().associate().io_queue()))


@case
def identify_data_and_logs(t):
    check_answers(runner(t.host.associate().admin), ADMIN_ANSWERS)


if __name__ == "__main__":
    main("fc")
