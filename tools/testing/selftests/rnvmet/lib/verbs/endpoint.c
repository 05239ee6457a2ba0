// SPDX-License-Identifier: GPL-2.0

/*
 * One RDMA connection on librdmacm and libibverbs, for endpoint.py. Most verbs
 * are inline functions, which Python cannot call. Nothing here knows of NVMe.
 *
 * A function that fails returns NULL or -1 and sets errno.
 */

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <rdma/rdma_cma.h>

#define RESOLVE_MS 30000
#define MAX_WINDOWS 32
/* Soft-RoCE passes on the kernel's flag, which has another bit. */
#define WITH_INVALIDATE (IBV_WC_WITH_INV | 1 << 2)

struct endpoint {
	struct rdma_event_channel *events;
	struct rdma_cm_id *id;
	struct ibv_pd *pd;
	struct ibv_comp_channel *completions;
	struct ibv_cq *cq;
	struct ibv_mw *windows[MAX_WINDOWS];
	int window_count;
};

enum kind { TIMEOUT, CONNECTION, COMPLETION };

struct event {
	uint32_t kind;
	uint32_t code; /* the type of a connection event, or the status of a completion */
	uint64_t tag;
	uint32_t length;
	uint32_t has_invalidated;
	uint32_t invalidated;
	uint32_t peer_ird;
	uint32_t peer_ord;
	uint32_t rnr_retries;
	uint8_t data[256];
};

static int failed(int error)
{
	errno = error;
	return error ? -1 : 0;
}

static int take_connection_event(struct endpoint *e, struct event *out)
{
	struct rdma_cm_event *event;

	if (rdma_get_cm_event(e->events, &event))
		return -1;
	*out = (struct event){ .kind = CONNECTION, .code = event->event };
	out->peer_ird = event->param.conn.initiator_depth;
	out->peer_ord = event->param.conn.responder_resources;
	out->rnr_retries = event->param.conn.rnr_retry_count;
	if (event->param.conn.private_data) {
		out->length = event->param.conn.private_data_len;
		memcpy(out->data, event->param.conn.private_data, out->length);
	}
	return rdma_ack_cm_event(event);
}

static int expect(struct endpoint *e, enum rdma_cm_event_type type)
{
	struct event event;

	return take_connection_event(e, &event) || failed(event.code == type ? 0 : EHOSTUNREACH);
}

void endpoint_close(struct endpoint *e)
{
	/* A bound window holds its queue pair. */
	while (e->window_count)
		ibv_dealloc_mw(e->windows[--e->window_count]);
	if (e->id && e->id->qp) {
		rdma_disconnect(e->id);
		rdma_destroy_qp(e->id);
	}
	if (e->cq)
		ibv_destroy_cq(e->cq);
	if (e->completions)
		ibv_destroy_comp_channel(e->completions);
}

/* After endpoint_close(), and once all memory is deregistered. */
void endpoint_free(struct endpoint *e)
{
	if (e->pd)
		ibv_dealloc_pd(e->pd);
	if (e->id)
		rdma_destroy_id(e->id);
	if (e->events)
		rdma_destroy_event_channel(e->events);
	free(e);
}

static int create(struct endpoint *e, struct sockaddr *peer, int depth, uint8_t tos)
{
	struct ibv_qp_init_attr attributes = {
		.cap = { depth, depth, 1, 1 },
		.qp_type = IBV_QPT_RC,
		.sq_sig_all = 1,
	};

	if (!(e->events = rdma_create_event_channel()) ||
	    rdma_create_id(e->events, &e->id, NULL, RDMA_PS_TCP) ||
	    (tos && rdma_set_option(e->id, RDMA_OPTION_ID, RDMA_OPTION_ID_TOS, &tos, 1)) ||
	    rdma_resolve_addr(e->id, NULL, peer, RESOLVE_MS) ||
	    expect(e, RDMA_CM_EVENT_ADDR_RESOLVED) ||
	    rdma_resolve_route(e->id, RESOLVE_MS) ||
	    expect(e, RDMA_CM_EVENT_ROUTE_RESOLVED) ||
	    !(e->pd = ibv_alloc_pd(e->id->verbs)) ||
	    !(e->completions = ibv_create_comp_channel(e->id->verbs)) ||
	    !(e->cq = ibv_create_cq(e->id->verbs, 2 * depth, NULL, e->completions, 0)))
		return -1;
	attributes.send_cq = attributes.recv_cq = e->cq;
	return rdma_create_qp(e->id, e->pd, &attributes);
}

/* Makes a queue pair that can reach the peer, but does not connect it. */
struct endpoint *endpoint_open(const char *address, const char *port, int depth, int tos)
{
	struct rdma_addrinfo hints = { .ai_flags = RAI_NUMERICHOST, .ai_port_space = RDMA_PS_TCP };
	struct rdma_addrinfo *peer;
	struct endpoint *e;
	int error = 0;

	if (rdma_getaddrinfo(address, port, &hints, &peer))
		return NULL;
	e = calloc(1, sizeof(*e));
	if (e && create(e, peer->ai_dst_addr, depth, tos)) {
		error = errno;
		endpoint_close(e);
		endpoint_free(e);
		e = NULL;
	}
	rdma_freeaddrinfo(peer);
	errno = error;
	return e;
}

int endpoint_connect(struct endpoint *e, const void *data, int length, int ird, int ord, int rnr)
{
	struct rdma_conn_param parameters = {
		.private_data = data,
		.private_data_len = length,
		.responder_resources = ird,
		.initiator_depth = ord,
		.flow_control = 1,
		.retry_count = 7,
		.rnr_retry_count = rnr,
	};

	return rdma_connect(e->id, &parameters);
}

/* Stops answering, and tells nobody. */
int endpoint_fall_silent(struct endpoint *e)
{
	struct ibv_qp_attr attributes = { .qp_state = IBV_QPS_ERR };

	return failed(ibv_modify_qp(e->id->qp, &attributes, IBV_QP_STATE));
}

struct ibv_mr *endpoint_register(struct endpoint *e, void *start, size_t length, int access)
{
	return ibv_reg_mr(e->pd, start, length, access);
}

int region_deregister(struct ibv_mr *region)
{
	return failed(ibv_dereg_mr(region));
}

uint32_t region_key(const struct ibv_mr *region)
{
	return region->rkey;
}

static int post(struct endpoint *e, struct ibv_send_wr *request)
{
	struct ibv_send_wr *refused;

	return failed(ibv_post_send(e->id->qp, request, &refused));
}

/* Returns the key of a new window on all of the region. Unlike a region's, it can be invalidated. */
int64_t endpoint_bind_window(struct endpoint *e, struct ibv_mr *region)
{
	struct ibv_send_wr request = { .opcode = IBV_WR_BIND_MW };
	struct ibv_mw *window;

	if (e->window_count == MAX_WINDOWS)
		return failed(ENOSPC);
	window = ibv_alloc_mw(e->pd, IBV_MW_TYPE_2);
	if (!window)
		return -1;
	e->windows[e->window_count++] = window;
	request.bind_mw.mw = window;
	request.bind_mw.rkey = ibv_inc_rkey(window->rkey);
	request.bind_mw.bind_info = (struct ibv_mw_bind_info){
		region, (uintptr_t)region->addr, region->length,
		IBV_ACCESS_REMOTE_READ | IBV_ACCESS_REMOTE_WRITE,
	};
	return post(e, &request) ? -1 : (int64_t)request.bind_mw.rkey;
}

/* The remote address and key are for RDMA Read and Write. The completion has tag 0. */
int endpoint_post(struct endpoint *e, int opcode, struct ibv_mr *region, size_t offset,
		  uint32_t length, uint64_t remote_address, uint32_t remote_key)
{
	struct ibv_sge element = { (uintptr_t)region->addr + offset, length, region->lkey };
	struct ibv_send_wr request = {
		.sg_list = &element,
		.num_sge = length != 0,
		.opcode = opcode,
		.wr.rdma = { remote_address, remote_key },
	};

	return post(e, &request);
}

int endpoint_post_receive(struct endpoint *e, struct ibv_mr *region, size_t offset,
			  uint32_t length, uint64_t tag)
{
	struct ibv_sge element = { (uintptr_t)region->addr + offset, length, region->lkey };
	struct ibv_recv_wr request = { .wr_id = tag, .sg_list = &element, .num_sge = 1 };
	struct ibv_recv_wr *refused;

	return failed(ibv_post_recv(e->id->qp, &request, &refused));
}

/* Returns 1 if there was one. */
static int take_completion(struct endpoint *e, struct event *out)
{
	struct ibv_wc completion;
	int count = ibv_poll_cq(e->cq, 1, &completion);

	if (count <= 0)
		return count ? failed(EIO) : 0;
	*out = (struct event){
		.kind = COMPLETION,
		.code = completion.status,
		.tag = completion.wr_id,
		.length = completion.byte_len,
		.has_invalidated = !!(completion.wc_flags & WITH_INVALIDATE),
		.invalidated = completion.invalidated_rkey,
	};
	return 1;
}

/* Waits for the next event. Completions come before events of the connection. */
int endpoint_wait(struct endpoint *e, int timeout_ms, struct event *out)
{
	struct pollfd sources[] = { { e->completions->fd, POLLIN, 0 }, { e->events->fd, POLLIN, 0 } };
	struct ibv_cq *cq;
	void *context;
	int found;

	for (;;) {
		found = take_completion(e, out);
		if (!found)
			found = failed(ibv_req_notify_cq(e->cq, 0)) ?: take_completion(e, out);
		if (found)
			return found < 0 ? -1 : 0;
		found = poll(sources, 2, timeout_ms);
		if (found <= 0) {
			*out = (struct event){ .kind = TIMEOUT };
			return found;
		}
		if (!sources[0].revents)
			return take_connection_event(e, out);
		if (ibv_get_cq_event(e->completions, &cq, &context))
			return -1;
		ibv_ack_cq_events(cq, 1);
	}
}
