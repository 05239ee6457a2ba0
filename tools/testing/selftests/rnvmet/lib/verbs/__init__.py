# SPDX-License-Identifier: GPL-2.0
"""An NVMe/RDMA initiator on libibverbs, for what the Linux host never sends.

    endpoint  one connection and its registered memory; needs `make` in this directory
    queue     private data, capsules and descriptors
    quirks    the habits of real adapters, from the module rdma_quirks
    rdma      the transport of the fixture: an adapter, and its host

Commands, structures and the rest come from the `initiator` package.
"""
