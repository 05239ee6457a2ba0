# SPDX-License-Identifier: GPL-2.0
"""The parts of configfs_differential.py and configfs_differential_live.py."""
