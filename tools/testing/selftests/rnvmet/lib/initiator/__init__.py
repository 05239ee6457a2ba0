# SPDX-License-Identifier: GPL-2.0
"""An NVMe/TCP initiator that can send any bytes, and what its tests need.

It shares nothing with the module's codec, so that one mistake cannot hide in
both. From the wire upwards:

    codes       opcodes, statuses and identifiers
    pdu         PDUs to bytes, with any field open to override
    connection  one socket; checks the framing of all that it receives
    command     submission queue entries
    queue       commands and their data on one connection
    host        associations: an admin queue and its I/O queues
    structures  Identify data and log pages
    dhchap      authentication, one message at a time
    tls         handshakes, records and keys
    reservation the commands and structures of reservations

and around it:

    configfs    the target's configuration, undone on exit
    system      null_blk disks, the kernel log, waiting
    fixture     one exported namespace for each case
    member      a host with a secret that the target knows
    agent       a stand-in for tlshd
    tap         case selection, checks and TAP output
"""
