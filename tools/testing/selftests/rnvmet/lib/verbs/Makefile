# SPDX-License-Identifier: GPL-2.0

libendpoint.so: endpoint.c
	$(CC) -O2 -Wall -Wextra -Wno-missing-field-initializers -Werror -shared -fPIC -o $@ $< -lrdmacm -libverbs
