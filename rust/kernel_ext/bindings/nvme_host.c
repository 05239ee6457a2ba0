// SPDX-License-Identifier: GPL-2.0

/* Private to the host driver, and so only in the kernel's source. */
#include <nvme.h>

struct nvme_request *HELPER(nvme_req)(struct request *rq) { return nvme_req(rq); }

#ifdef CONFIG_RNVMET_PASSTHRU
MODULE_IMPORT_NS("NVME_TARGET_PASSTHRU");

bool HELPER(nvme_multi_css)(struct nvme_ctrl *ctrl) { return nvme_multi_css(ctrl); }
#endif

#ifdef CONFIG_RNVMET_LOOP
#include <fabrics.h>

void HELPER(nvme_start_request)(struct request *rq) { nvme_start_request(rq); }
bool HELPER(nvme_check_ready)(struct nvme_ctrl *ctrl, struct request *rq, bool live) { return nvme_check_ready(ctrl, rq, live); }
bool HELPER(nvme_try_complete_req)(struct request *rq, __le16 status, __le64 result) { return nvme_try_complete_req(rq, status, (union nvme_result){ .u64 = result }); }
unsigned long HELPER(nvme_get_virt_boundary)(struct nvme_ctrl *ctrl, bool is_admin) { return nvme_get_virt_boundary(ctrl, is_admin); }
void HELPER(nvme_put_ctrl)(struct nvme_ctrl *ctrl) { nvme_put_ctrl(ctrl); }
unsigned int HELPER(num_online_cpus)(void) { return num_online_cpus(); }
#endif
