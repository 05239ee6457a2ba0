// SPDX-License-Identifier: GPL-2.0
/*
 * Gives the software adapters the habits of real ones, and records what the kernel asks of them.
 * lib/verbs/quirks.py is its user. Load and unload it only while nothing is connected.
 *
 * Queue pairs of processes, which are the hosts in these tests, are left alone.
 */

#include <linux/module.h>
#include <rdma/ib_verbs.h>

#define PARAMETER(name) static int name; module_param(name, int, 0644)

/* irdma and qedr: no Last WQE Reached event. */
PARAMETER(no_last_wqe);
/* bnxt_re: this is the limit that it reports, and it refuses a shared queue of that size. */
PARAMETER(max_srq_wr);
/* cxgb4 behind an IOMMU: the pages of a memory region. Each mapping is one DMA segment. */
PARAMETER(max_mr_pages);
/* mlx5: it would rather have a Read of more elements than this registered. */
PARAMETER(max_sgl_rd);
/* The errors with which creating a queue pair and allocating a memory region fail. */
PARAMETER(qp_errno);
PARAMETER(mr_errno);

/* Of the kernel's newest queue pair. */
PARAMETER(max_send_wr);
PARAMETER(max_rd_atomic);
PARAMETER(rnr_retry);
PARAMETER(traffic_class);
PARAMETER(receives_posted);
/* Of all. */
PARAMETER(mrs_refused);

struct original {
	struct ib_device_attr attrs;
	struct ib_device_ops ops;
};

static struct ib_client client;

static const struct ib_device_ops *original_ops(struct ib_device *device)
{
	struct original *original = ib_get_client_data(device, &client);

	return &original->ops;
}

static bool is_kernel_connection(struct ib_qp *qp)
{
	return qp->qp_type == IB_QPT_RC && !qp->uobject;
}

static int create_qp(struct ib_qp *qp, struct ib_qp_init_attr *attr, struct ib_udata *udata)
{
	if (is_kernel_connection(qp)) {
		if (qp_errno)
			return -qp_errno;
		/* The others go too, since a handler of ours could not outlive this module. */
		if (no_last_wqe)
			qp->event_handler = NULL;
		max_send_wr = attr->cap.max_send_wr;
		receives_posted = 0;
	}
	return original_ops(qp->device)->create_qp(qp, attr, udata);
}

static int modify_qp(struct ib_qp *qp, struct ib_qp_attr *attr, int mask, struct ib_udata *udata)
{
	if (is_kernel_connection(qp)) {
		if (mask & IB_QP_MAX_QP_RD_ATOMIC)
			max_rd_atomic = attr->max_rd_atomic;
		if (mask & IB_QP_RNR_RETRY)
			rnr_retry = attr->rnr_retry;
		if (mask & IB_QP_AV)
			traffic_class = rdma_ah_read_grh(&attr->ah_attr)->traffic_class;
	}
	return original_ops(qp->device)->modify_qp(qp, attr, mask, udata);
}

static int post_recv(struct ib_qp *qp, const struct ib_recv_wr *first,
		     const struct ib_recv_wr **bad)
{
	if (is_kernel_connection(qp)) {
		for (const struct ib_recv_wr *wr = first; wr; wr = wr->next)
			receives_posted++;
	}
	return original_ops(qp->device)->post_recv(qp, first, bad);
}

static int create_srq(struct ib_srq *srq, struct ib_srq_init_attr *attr, struct ib_udata *udata)
{
	if (max_srq_wr && attr->attr.max_wr >= max_srq_wr)
		return -EINVAL;
	return original_ops(srq->device)->create_srq(srq, attr, udata);
}

static struct ib_mr *alloc_mr(struct ib_pd *pd, enum ib_mr_type type, u32 pages)
{
	if (mr_errno) {
		mrs_refused++;
		return ERR_PTR(-mr_errno);
	}
	return original_ops(pd->device)->alloc_mr(pd, type, pages);
}

static int map_mr_sg(struct ib_mr *mr, struct scatterlist *sg, int entries, unsigned int *offset)
{
	/* Merged, the whole list would have come here as one entry, of which only a part fits. */
	if (max_mr_pages && sg_nents(sg) > max_mr_pages)
		return 0;
	return original_ops(mr->device)->map_mr_sg(mr, sg, entries, offset);
}

static int add_device(struct ib_device *device)
{
	struct original *original;

	if (device->dma_device)
		return -EOPNOTSUPP;
	original = kmalloc(sizeof(*original), GFP_KERNEL);
	if (!original)
		return -ENOMEM;
	original->attrs = device->attrs;
	original->ops = device->ops;
	ib_set_client_data(device, &client, original);

	if (max_srq_wr)
		device->attrs.max_srq_wr = max_srq_wr;
	if (max_mr_pages)
		device->attrs.max_fast_reg_page_list_len = max_mr_pages;
	device->attrs.max_sgl_rd = max_sgl_rd;
	device->ops.create_qp = create_qp;
	device->ops.modify_qp = modify_qp;
	device->ops.post_recv = post_recv;
	device->ops.create_srq = create_srq;
	device->ops.alloc_mr = alloc_mr;
	device->ops.map_mr_sg = map_mr_sg;
	return 0;
}

static void remove_device(struct ib_device *device, void *data)
{
	struct original *original = data;

	device->attrs = original->attrs;
	device->ops.create_qp = original->ops.create_qp;
	device->ops.modify_qp = original->ops.modify_qp;
	device->ops.post_recv = original->ops.post_recv;
	device->ops.create_srq = original->ops.create_srq;
	device->ops.alloc_mr = original->ops.alloc_mr;
	device->ops.map_mr_sg = original->ops.map_mr_sg;
	/* The connection manager's own queue pair may be inside post_recv(). */
	synchronize_rcu_tasks();
	kfree(original);
}

static struct ib_client client = {
	.name = KBUILD_MODNAME,
	.add = add_device,
	.remove = remove_device,
};

static int __init rdma_quirks_init(void)
{
	return ib_register_client(&client);
}

static void __exit rdma_quirks_exit(void)
{
	ib_unregister_client(&client);
}

module_init(rdma_quirks_init);
module_exit(rdma_quirks_exit);
MODULE_DESCRIPTION("The habits of real RDMA adapters, for tests");
MODULE_LICENSE("GPL");
