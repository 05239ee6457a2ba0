# SPDX-License-Identifier: GPL-2.0
#
# For a kernel tree's kselftest, which runs each program once, over TCP. In the checkout, ./run
# finds the programs by itself.

TEST_PROGS := $(foreach folder,$(dir $(wildcard */lib)),$(wildcard $(folder)*.sh $(folder)*.py))
TEST_INCLUDES := $(shell find lib -type f ! -name '*.pyc')

include ../lib.mk
