// SPDX-License-Identifier: GPL-2.0

#include <linux/bvec.h>
#include <linux/gfp.h>
#include <linux/mm.h>
#include <linux/percpu.h>

CONSTANT(gfp_t, GFP_NOIO);
CONSTANT(gfp_t, __GFP_NORETRY);
CONSTANT(gfp_t, __GFP_NOWARN);
CONSTANT(gfp_t, __GFP_ZERO);

struct page *HELPER(alloc_page)(gfp_t gfp) { return alloc_page(gfp); }
void *HELPER(page_address)(struct page *page) { return page_address(page); }
int HELPER(page_ref_count)(struct page *page) { return page_ref_count(page); }
struct page *HELPER(virt_to_page)(const void *address) { return virt_to_page(address); }
unsigned long HELPER(totalram_pages)(void) { return totalram_pages(); }
void HELPER(put_page)(struct page *page) { put_page(page); }

/* A queue that outgrows its pool allocates for every command, so no CPUs share a counter. */
static DEFINE_PER_CPU(long, page_counter);
void HELPER(count_pages)(long pages) { this_cpu_add(page_counter, pages); }
long HELPER(pages_counted)(unsigned int cpu) { return cpu_possible(cpu) ? per_cpu(page_counter, cpu) : 0; }
