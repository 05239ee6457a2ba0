/* SPDX-License-Identifier: GPL-2.0 */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM rnvmet

#if !defined(_RNVMET_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define _RNVMET_TRACE_H

#include <linux/tracepoint.h>
#include <linux/unaligned.h>

TRACE_EVENT(rnvmet_command,
	TP_PROTO(u16 cntlid, u16 qid, const u8 *sqe),
	TP_ARGS(cntlid, qid, sqe),
	TP_STRUCT__entry(
		__field(u16, cntlid)
		__field(u16, qid)
		__field(u16, cid)
		__field(u8, opcode)
		__field(u32, nsid)
		__field(u32, cdw10)
		__field(u32, cdw11)
		__field(u32, cdw12)
	),
	TP_fast_assign(
		__entry->cntlid = cntlid;
		__entry->qid = qid;
		__entry->cid = get_unaligned_le16(sqe + 2);
		__entry->opcode = sqe[0];
		__entry->nsid = get_unaligned_le32(sqe + 4);
		__entry->cdw10 = get_unaligned_le32(sqe + 40);
		__entry->cdw11 = get_unaligned_le32(sqe + 44);
		__entry->cdw12 = get_unaligned_le32(sqe + 48);
	),
	TP_printk("cntlid=%u qid=%u cid=%u opcode=0x%02x nsid=%u cdw10=0x%x cdw11=0x%x cdw12=0x%x",
		  __entry->cntlid, __entry->qid, __entry->cid, __entry->opcode, __entry->nsid,
		  __entry->cdw10, __entry->cdw11, __entry->cdw12)
);

TRACE_EVENT(rnvmet_completion,
	TP_PROTO(u16 cntlid, u16 qid, u16 cid, u16 status),
	TP_ARGS(cntlid, qid, cid, status),
	TP_STRUCT__entry(
		__field(u16, cntlid)
		__field(u16, qid)
		__field(u16, cid)
		__field(u16, status)
	),
	TP_fast_assign(
		__entry->cntlid = cntlid;
		__entry->qid = qid;
		__entry->cid = cid;
		__entry->status = status;
	),
	TP_printk("cntlid=%u qid=%u cid=%u status=0x%03x",
		  __entry->cntlid, __entry->qid, __entry->cid, __entry->status)
);

TRACE_EVENT(rnvmet_controller,
	TP_PROTO(u16 cntlid, const char *event, const char *subnqn, const char *hostnqn),
	TP_ARGS(cntlid, event, subnqn, hostnqn),
	TP_STRUCT__entry(
		__field(u16, cntlid)
		__string(event, event)
		__string(subnqn, subnqn)
		__string(hostnqn, hostnqn)
	),
	TP_fast_assign(
		__entry->cntlid = cntlid;
		__assign_str(event);
		__assign_str(subnqn);
		__assign_str(hostnqn);
	),
	TP_printk("cntlid=%u event=%s subnqn=%s hostnqn=%s", __entry->cntlid,
		  __get_str(event), __get_str(subnqn), __get_str(hostnqn))
);

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#undef TRACE_INCLUDE_FILE
#define TRACE_INCLUDE_FILE rnvmet_trace
#include <trace/define_trace.h>
