# SPDX-License-Identifier: GPL-2.0
"""A host that sends nearly valid NVMe/TCP, chosen by a seed. mutations.sh runs it."""
