// SPDX-License-Identifier: GPL-2.0

/*
 * The headers that bindgen reads, and out-of-line copies of the inline
 * functions and macros that Rust cannot call.
 *
 * HELPER(f) appears in Rust as bindings::f, and CONSTANT(type, C) as
 * bindings::C.
 */

/* First, so that bindgen sees the definition of enum hrtimer_restart. */
#include <linux/hrtimer_types.h>

#define HELPER(name) rnvmet_helper_##name

#ifdef __BINDGEN__
#define CONSTANT(type, name) static const type RNVMET_CONSTANT_##name = name
#else
#define CONSTANT(type, name) static_assert(true)
#endif

#include "block.c"
#include "configfs.c"
#include "directory.c"
#ifdef CONFIG_RNVMET_CLUSTER
#include "dlm.c"
#endif
#ifdef CONFIG_RNVMET_FC
#include "fc.c"
#endif
#include "file.c"
#include "net.c"
#if defined(CONFIG_RNVMET_LOOP) || defined(CONFIG_RNVMET_PASSTHRU)
#include "nvme_host.c"
#endif
#include "page.c"
#ifdef CONFIG_RNVMET_RDMA
#include "rdma.c"
#endif
#include "skbuff.c"
#include "util.c"
#include "workqueue.c"

#ifdef CONFIG_RNVMET_AUTH
#include "auth.c"
#endif
#ifdef CONFIG_RNVMET_TCP_TLS
#include "tls.c"
#endif

/* Last, because defining tracepoints changes macros that other headers use. */
#include "trace.c"
