#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# selftest-kernel-args: init_on_alloc=0
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs
"""Over RDMA too, the target sends neither another host's bytes nor stale memory."""

from lib.initiator.fixture import main
from lib.initiator.tap import case
from lib.isolation import ADMIN_ANSWERS, check_answers, check_unfilled_reads


def runner(queue):
    return lambda request: queue.ok(request).data


@case
def reads_that_the_disk_does_not_fill(t):
    address = t.host_of_new_port(1, param_srq_size=4).address
    check_unfilled_reads(t, lambda: runner(t.new_host(address=address).associate().io_queue()))


@case
def identify_data_and_logs(t):
    check_answers(runner(t.host.associate().admin), ADMIN_ANSWERS)


if __name__ == "__main__":
    main("rdma")
