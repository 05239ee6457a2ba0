# SPDX-License-Identifier: GPL-2.0
"""An NVMe over Fabrics initiator that can send any bytes, and what its tests need.

It shares nothing with the module's codec, so that one mistake cannot hide in
both. On any transport:

    codes       opcodes, statuses and identifiers
    command     submission queue entries
    queue       commands and their completions
    host        associations: an admin queue and its I/O queues
    structures  Identify data and log pages
    dhchap      authentication, one message at a time
    reservation the commands and structures of reservations
    zones       those of the zoned command set
    protection  blocks with protection information

The transports, of which RDMA is in the `verbs` package:

    transport   what the fixture needs of each
    pdu         TCP PDUs to bytes, with any field open to override
    connection  one socket; checks the framing of all that it receives
    tcp         the TCP queue and host
    tls         handshakes, records and keys
    fc_adapter  a port of the test adapter
    fc          link services and information units, each open to override
    fc_host     the Fibre Channel queue and host

and around them:

    configfs    the target's configuration, undone on exit
    system      null_blk disks, the kernel log, waiting
    drives      the NVMe drives of QEMU, and SCSI disks
    mapper      device-mapper disks, which can be suspended
    fixture     one exported namespace for each case
    member      a host with a secret that the target knows
    agent       a stand-in for tlshd
    counts      the target's counters
    faults      allocations that fail
    tap         case selection, checks and TAP output
"""
