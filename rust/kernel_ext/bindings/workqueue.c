// SPDX-License-Identifier: GPL-2.0

#include <linux/jiffies.h>
#include <linux/rcupdate.h>
#include <linux/sched/mm.h>
#include <linux/smp.h>
#include <linux/timer.h>
#include <linux/workqueue.h>

struct workqueue_struct *HELPER(alloc_workqueue)(const char *name, unsigned int flags, int max_active) { return alloc_workqueue("%s", flags, max_active, name); }
void HELPER(init_work)(struct work_struct *work, work_func_t func) { INIT_WORK(work, func); }
void HELPER(timer_setup)(struct timer_list *timer, void (*func)(struct timer_list *)) { timer_setup(timer, func, 0); }
bool HELPER(timer_pending)(const struct timer_list *timer) { return timer_pending(timer); }
unsigned long HELPER(jiffies_after_msecs)(unsigned int msecs) { return jiffies + msecs_to_jiffies(msecs); }
void HELPER(synchronize_rcu_tasks_or_rcu)(void) { synchronize_rcu_tasks(); }
int HELPER(raw_smp_processor_id)(void) { return raw_smp_processor_id(); }
unsigned int HELPER(memalloc_noio_save)(void) { return memalloc_noio_save(); }
void HELPER(memalloc_noio_restore)(unsigned int flags) { memalloc_noio_restore(flags); }
