// SPDX-License-Identifier: GPL-2.0

#ifndef __BINDGEN__
#define CREATE_TRACE_POINTS
#endif
#include "rnvmet_trace.h"
#undef CREATE_TRACE_POINTS

void HELPER(trace_command)(u16 cntlid, u16 qid, const u8 *sqe) { trace_rnvmet_command(cntlid, qid, sqe); }
void HELPER(trace_completion)(u16 cntlid, u16 qid, u16 cid, u16 status) { trace_rnvmet_completion(cntlid, qid, cid, status); }
void HELPER(trace_controller)(u16 cntlid, const char *event, const char *subnqn, const char *hostnqn) { trace_rnvmet_controller(cntlid, event, subnqn, hostnqn); }
