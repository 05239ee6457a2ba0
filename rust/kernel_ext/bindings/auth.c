// SPDX-License-Identifier: GPL-2.0

#include <crypto/kpp.h>
#include <crypto/utils.h>
#include <linux/nvme-auth.h>
#include <linux/string.h>

void HELPER(crypto_free_kpp)(struct crypto_kpp *tfm) { crypto_free_kpp(tfm); }
int HELPER(crypto_kpp_maxsize)(struct crypto_kpp *tfm) { return crypto_kpp_maxsize(tfm); }
int HELPER(crypto_memneq)(const void *a, const void *b, size_t size) { return crypto_memneq(a, b, size); }
void HELPER(memzero_explicit)(void *s, size_t count) { memzero_explicit(s, count); }
