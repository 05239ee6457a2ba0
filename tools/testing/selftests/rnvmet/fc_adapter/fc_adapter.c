// SPDX-License-Identifier: GPL-2.0
/*
 * A Fibre Channel adapter for tests, whose link is a process. lib/initiator/fc_adapter.py is the
 * other end. Each open file of /dev/fc_adapter is a port.
 *
 * Unlike nvme-fcloop it passes any bytes, calls the target from interrupts, can defer commands and
 * join data with the response, and reaches memory only by its DMA addresses. It can die as lpfc's
 * hardware does, and use up the bounce buffers. It warns when the target breaks the rules of
 * linux/nvme-fc-driver.h.
 */

#include <linux/dma-mapping.h>
#include <linux/io.h>
#include <linux/irq_work.h>
#include <linux/kfifo.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/poll.h>
#include <uapi/scsi/fc/fc_els.h>
#include <uapi/scsi/fc/fc_fs.h>
#include <linux/nvme-fc-driver.h>

#define EXCHANGES 512
#define HW_QUEUES 3
#define BALLAST_ORDER 4

/* The ioctls. Each takes a request_header, which its payload follows. */
enum {
	REGISTER = 0xfc00,	/* id: port name; value: features; len: most segments */
	UNREGISTER,
	LINK_SERVICE,		/* value: host */
	COMMAND,		/* value: a bit for each operation to refuse */
	COMPLETE,		/* value: fcp_error; len: bytes to move */
	ABORT,
	INVALIDATE,		/* value: host */
	ANSWER,			/* id: the target's link service; value: an errno */
	DIE,			/* nothing is completed any more, not even at UNREGISTER */
	RESET,			/* after UNREGISTER: completes what the dead port still has */
	CROWD,			/* takes all bounce buffers but for value pages */
	UNCROWD,
};

enum { FEATURE_JOIN = 1, FEATURE_DEFER = 2 };

struct request_header {
	u32 id;
	u32 value;
	u32 len;
};

enum {
	LINK_RESPONSE, LINK_REQUEST, OPERATION, ABORTED, RELEASED, UNDEFERRED, HOST_RELEASED,
	DISCOVERY, DELETED, LINK_ABORTED,
};

struct event {
	u32 type;
	u32 id;
	u32 op;
	u32 hwqid;
	u32 offset;
	u32 transfer_length;
	u32 len;
	u8 payload[64];
};

struct exchange {
	struct nvmefc_tgt_fcp_req req;
	u8 command[128];
	u32 refused_ops;
	bool lent, busy, aborted;
};

struct link_service {
	struct nvmefc_ls_rsp rsp;
	struct list_head entry;
	u32 id;
};

/* The private part of a link service that the target sends. */
struct link_request {
	struct nvmefc_ls_req *req;
	struct list_head entry;
	u32 id;
};

struct mapping {
	struct list_head entry;
	dma_addr_t address;
	size_t len;
};

struct host {
	struct port *port;
	u32 id;
};

struct port {
	struct nvmet_fc_target_template template;
	struct nvmet_fc_target_port *target, *last_target;
	struct mutex ioctl_lock;
	spinlock_t lock;	/* for the events, the flags, requests and unsent */
	wait_queue_head_t wait;
	DECLARE_KFIFO(events, struct event, 2048);
	struct exchange exchanges[EXCHANGES];
	struct host hosts[4];
	struct list_head requests;	/* the target's link services, until they are answered */
	struct list_head unsent;	/* the responses to link services, if the port is dead */
	struct list_head crowd;
	u32 last_request;
	bool leaving, dead;
};

static struct platform_device *device;
/* What CROWD maps, over and over. */
static struct page *ballast;

/* A call into the target, to be made from an interrupt. */
struct call {
	struct irq_work work;
	int ioctl;
	struct nvmet_fc_target_port *target;
	void *host;
	void *exchange;
	void *payload;
	u32 len;
	int result;
};

static void make_call(struct irq_work *work)
{
	struct call *c = container_of(work, struct call, work);
	struct nvmefc_tgt_fcp_req *req = c->exchange;
	struct nvmefc_ls_req *ls = c->exchange;

	if (c->ioctl == LINK_SERVICE)
		c->result = nvmet_fc_rcv_ls_req(c->target, c->host, c->exchange, c->payload, c->len);
	else if (c->ioctl == COMMAND)
		c->result = nvmet_fc_rcv_fcp_req(c->target, req, c->payload, c->len);
	else if (c->ioctl == COMPLETE)
		req->done(req);
	else if (c->ioctl == ANSWER)
		ls->done(ls, c->result);
	else if (c->ioctl == ABORT)
		nvmet_fc_rcv_fcp_abort(c->target, req);
	else
		nvmet_fc_invalidate_host(c->target, c->host);
}

static int from_interrupt(struct call call)
{
	/* Not IRQ_WORK_INIT_HARD: like a device's handler, this may take a spinlock_t. */
	call.work = IRQ_WORK_INIT(make_call);
	irq_work_queue(&call.work);
	irq_work_sync(&call.work);
	return call.result;
}

static struct port *port_of(struct nvmet_fc_target_port *target)
{
	return *(struct port **)target->private;
}

static void report(struct port *port, struct event event, dma_addr_t payload)
{
	if (event.len && !WARN_ON(event.len > sizeof(event.payload)))
		memcpy(event.payload, phys_to_virt(payload), event.len);
	WARN_ON(!kfifo_in_spinlocked(&port->events, &event, 1, &port->lock));
	wake_up(&port->wait);
}

static void report_on(struct port *port, struct exchange *exchange, u32 type)
{
	report(port, (struct event){ .type = type, .id = exchange - port->exchanges }, 0);
}

static int xmt_ls_rsp(struct nvmet_fc_target_port *target, struct nvmefc_ls_rsp *rsp)
{
	struct link_service *service = container_of(rsp, struct link_service, rsp);
	struct event event = { .type = LINK_RESPONSE, .id = service->id, .len = rsp->rsplen };
	struct port *port = port_of(target);

	scoped_guard(spinlock_irqsave, &port->lock) {
		if (port->dead) {
			list_add_tail(&service->entry, &port->unsent);
			return 0;
		}
	}
	report(port, event, rsp->rspdma);
	rsp->done(rsp);
	kfree(service);
	return 0;
}

static int ls_req(struct nvmet_fc_target_port *target, void *handle, struct nvmefc_ls_req *req)
{
	struct host *host = handle;
	struct event event = { .type = LINK_REQUEST, .id = host->id, .len = req->rqstlen };
	struct link_request *request = req->private;
	struct port *port = host->port;

	scoped_guard(spinlock_irqsave, &port->lock) {
		*request = (struct link_request){ .req = req, .id = ++port->last_request };
		list_add_tail(&request->entry, &port->requests);
		event.op = request->id;
	}
	report(port, event, req->rqstdma);
	return 0;
}

/* Takes the oldest link service of the target if id is 0. */
static struct nvmefc_ls_req *take_request(struct port *port, u32 id)
{
	struct link_request *request;

	guard(spinlock_irqsave)(&port->lock);
	list_for_each_entry(request, &port->requests, entry) {
		if (!id || request->id == id) {
			list_del(&request->entry);
			return request->req;
		}
	}
	return NULL;
}

static void ls_abort(struct nvmet_fc_target_port *target, void *handle, struct nvmefc_ls_req *req)
{
	u32 id = ((struct link_request *)req->private)->id;
	struct port *port = port_of(target);

	if (take_request(port, id)) {
		report(port, (struct event){ .type = LINK_ABORTED, .id = id }, 0);
		req->done(req, -ECANCELED);
	}
}

static int fcp_op(struct nvmet_fc_target_port *target, struct nvmefc_tgt_fcp_req *req)
{
	struct exchange *exchange = container_of(req, struct exchange, req);
	struct port *port = port_of(target);
	bool joined = req->op == NVMET_FCOP_READDATA_RSP;
	struct event event = {
		.type = OPERATION,
		.id = exchange - port->exchanges,
		.op = req->op,
		.hwqid = req->hwqid,
		.offset = req->op == NVMET_FCOP_RSP ? 0 : req->offset,
		.transfer_length = req->op == NVMET_FCOP_RSP ? 0 : req->transfer_length,
		.len = joined || req->op == NVMET_FCOP_RSP ? req->rsplen : 0,
	};
	struct scatterlist *sg;
	u32 mapped = 0;
	int i;

	WARN_ON(joined && !port->template.target_features);
	WARN_ON(req->hwqid >= HW_QUEUES);
	if (req->op != NVMET_FCOP_RSP) {
		for_each_sg(req->sg, sg, req->sg_cnt, i)
			mapped += sg_dma_len(sg);
		WARN_ON(req->sg_cnt > port->template.max_sgl_segments);
		WARN_ON(!mapped || mapped != req->transfer_length);
	}
	scoped_guard(spinlock_irqsave, &port->lock) {
		if (WARN_ON(!exchange->lent || exchange->busy || exchange->aborted))
			return -EINVAL;
		if (port->leaving || exchange->refused_ops & BIT(req->op))
			return -ENXIO;
		exchange->busy = true;
	}
	report(port, event, req->rspdma);
	return 0;
}

static void fcp_abort(struct nvmet_fc_target_port *target, struct nvmefc_tgt_fcp_req *req)
{
	struct exchange *exchange = container_of(req, struct exchange, req);
	struct port *port = port_of(target);

	scoped_guard(spinlock_irqsave, &port->lock) {
		WARN_ON(!exchange->lent || exchange->aborted);
		WARN_ON(exchange->busy && req->op != NVMET_FCOP_WRITEDATA);
		exchange->aborted = true;
	}
	report_on(port, exchange, ABORTED);
}

static void fcp_req_release(struct nvmet_fc_target_port *target, struct nvmefc_tgt_fcp_req *req)
{
	struct exchange *exchange = container_of(req, struct exchange, req);
	struct port *port = port_of(target);

	scoped_guard(spinlock_irqsave, &port->lock) {
		WARN_ON(!exchange->lent || exchange->busy);
		exchange->lent = false;
	}
	report_on(port, exchange, RELEASED);
}

static void defer_rcv(struct nvmet_fc_target_port *target, struct nvmefc_tgt_fcp_req *req)
{
	struct exchange *exchange = container_of(req, struct exchange, req);

	WARN_ON(!exchange->lent);
	memset(exchange->command, 0xee, sizeof(exchange->command));
	report_on(port_of(target), exchange, UNDEFERRED);
}

static void discovery_event(struct nvmet_fc_target_port *target)
{
	report(port_of(target), (struct event){ .type = DISCOVERY }, 0);
}

static void host_release(void *handle)
{
	struct host *host = handle;

	report(host->port, (struct event){ .type = HOST_RELEASED, .id = host->id }, 0);
}

static int host_traddr(void *handle, u64 *node_name, u64 *port_name)
{
	*node_name = 0x3000;
	*port_name = 0x4000 + ((struct host *)handle)->id;
	return 0;
}

static void targetport_delete(struct nvmet_fc_target_port *target)
{
	struct port *port = port_of(target);

	for (int i = 0; i < EXCHANGES; i++)
		WARN_ON(port->exchanges[i].lent && !(port->dead && port->exchanges[i].busy));
	report(port, (struct event){ .type = DELETED }, 0);
}

static int register_port(struct port *port, struct request_header *request)
{
	struct nvmet_fc_port_info info = { .node_name = 0x1000, .port_name = request->id };
	int error;

	if (port->dead)
		return -EBUSY;
	port->leaving = false;
	port->template = (struct nvmet_fc_target_template){
		.targetport_delete = targetport_delete,
		.xmt_ls_rsp = xmt_ls_rsp,
		.fcp_op = fcp_op,
		.fcp_abort = fcp_abort,
		.fcp_req_release = fcp_req_release,
		.defer_rcv = request->value & FEATURE_DEFER ? defer_rcv : NULL,
		.discovery_event = discovery_event,
		.ls_req = ls_req,
		.ls_abort = ls_abort,
		.host_release = host_release,
		.host_traddr = host_traddr,
		.max_hw_queues = HW_QUEUES,
		.max_sgl_segments = request->len,
		.max_dif_sgl_segments = request->len,
		.dma_boundary = U32_MAX,
		.target_features = request->value & FEATURE_JOIN ? NVMET_FCTGTFEAT_READDATA_RSP : 0,
		.target_priv_sz = sizeof(port),
		.lsrqst_priv_sz = sizeof(struct link_request),
	};
	error = nvmet_fc_register_targetport(&info, &port->template, &device->dev, &port->target);
	if (!error)
		*(struct port **)port->target->private = port;
	return error;
}

/* Ends the exchange's operation, having moved len bytes to or from data. */
static int end_operation(struct port *port, struct exchange *exchange, int fcp_error,
			 u8 __user *data, u32 len)
{
	struct nvmefc_tgt_fcp_req *req = &exchange->req;
	struct scatterlist *sg;
	u32 moved = 0;
	int i;

	scoped_guard(spinlock_irqsave, &port->lock) {
		if (!exchange->busy)
			return -EINVAL;
		exchange->busy = false;
	}
	for_each_sg(req->sg, sg, req->op == NVMET_FCOP_RSP ? 0 : req->sg_cnt, i) {
		void *memory = phys_to_virt(sg_dma_address(sg));
		u32 part = min(sg_dma_len(sg), len - moved);

		if (req->op == NVMET_FCOP_WRITEDATA ? copy_from_user(memory, data + moved, part) :
						      copy_to_user(data + moved, memory, part))
			fcp_error = -EFAULT;
		moved += part;
	}
	req->transferred_length = moved;
	req->fcp_error = fcp_error;
	return from_interrupt((struct call){ .ioctl = COMPLETE, .exchange = req });
}

static int answer(struct port *port, struct request_header *request, u8 __user *payload)
{
	struct nvmefc_ls_req *req = take_request(port, request->id);
	int error = -request->value;

	if (!req)
		return -ENOENT;
	if (copy_from_user(phys_to_virt(req->rspdma), payload, min(request->len, req->rsplen)))
		error = -EFAULT;
	from_interrupt((struct call){ .ioctl = ANSWER, .exchange = req, .result = error });
	return 0;
}

/* Fails what an unregistered port still has. Like lpfc, it looks at the port as it does so. */
static void reset_port(struct port *port)
{
	struct link_service *service, *next;
	struct nvmefc_ls_req *req;

	while ((req = take_request(port, 0)))
		req->done(req, -ENXIO);
	list_for_each_entry_safe(service, next, &port->unsent, entry) {
		WARN_ON(port_of(port->last_target) != port);
		list_del(&service->entry);
		service->rsp.done(&service->rsp);
		kfree(service);
	}
	for (int i = 0; i < EXCHANGES; i++) {
		if (port->exchanges[i].busy) {
			WARN_ON(port_of(port->last_target) != port);
			end_operation(port, &port->exchanges[i], -ENXIO, NULL, 0);
			port->exchanges[i].lent = false;
		}
	}
	port->dead = false;
}

/* As when the hardware is stopped: the operations that are under way fail, unless it is dead. */
static void unregister_port(struct port *port)
{
	scoped_guard(spinlock_irqsave, &port->lock)
		port->leaving = true;
	for (int i = 0; i < EXCHANGES && !port->dead; i++)
		end_operation(port, &port->exchanges[i], -ENXIO, NULL, 0);
	nvmet_fc_unregister_targetport(port->target);
	port->last_target = port->target;
	port->target = NULL;
	if (!port->dead)
		reset_port(port);
}

static bool add_mapping(struct list_head *list, size_t len)
{
	struct mapping *mapping = kzalloc_obj(*mapping);

	if (!mapping)
		return false;
	mapping->len = len;
	mapping->address = dma_map_page_attrs(&device->dev, ballast, 0, len, DMA_TO_DEVICE,
					      DMA_ATTR_NO_WARN);
	if (dma_mapping_error(&device->dev, mapping->address)) {
		kfree(mapping);
		return false;
	}
	list_add(&mapping->entry, list);
	return true;
}

static void remove_mappings(struct list_head *list)
{
	struct mapping *mapping, *next;

	list_for_each_entry_safe(mapping, next, list, entry) {
		dma_unmap_page(&device->dev, mapping->address, mapping->len, DMA_TO_DEVICE);
		list_del(&mapping->entry);
		kfree(mapping);
	}
}

static int crowd(struct port *port, u32 spare_pages)
{
	LIST_HEAD(spare);

	/* Without bounce buffers, mappings would never run out. */
	if (dma_max_mapping_size(&device->dev) == SIZE_MAX)
		return -EOPNOTSUPP;
	remove_mappings(&port->crowd);
	while (spare_pages--)
		add_mapping(&spare, PAGE_SIZE);
	for (size_t len = PAGE_SIZE << BALLAST_ORDER; len >= PAGE_SIZE; len /= 2) {
		while (add_mapping(&port->crowd, len))
			cond_resched();
	}
	remove_mappings(&spare);
	return 0;
}

static int receive_link_service(struct call call, u32 id, u8 __user *payload)
{
	struct link_service *service = kzalloc_obj(*service);
	int error;

	if (!service)
		return -ENOMEM;
	service->id = id;
	call.exchange = &service->rsp;
	call.payload = memdup_user(payload, call.len);
	error = PTR_ERR_OR_ZERO(call.payload);
	if (!error) {
		error = from_interrupt(call);
		kfree_sensitive(call.payload);
	}
	if (error)
		kfree(service);
	return error;
}

static int receive_command(struct call call, struct exchange *exchange, u8 __user *payload)
{
	int error;

	if (exchange->lent || call.len > sizeof(exchange->command))
		return -EINVAL;
	if (copy_from_user(exchange->command, payload, call.len))
		return -EFAULT;
	memset(&exchange->req, 0xee, sizeof(exchange->req));
	exchange->aborted = false;
	exchange->lent = true;
	call.payload = exchange->command;
	error = from_interrupt(call);
	if (error != -EOVERFLOW)
		memset(exchange->command, 0xee, sizeof(exchange->command));
	if (error && error != -EOVERFLOW)
		exchange->lent = false;
	return error;
}

static long port_ioctl(struct file *file, unsigned int ioctl, unsigned long argument)
{
	u8 __user *payload = (u8 __user *)argument + sizeof(struct request_header);
	struct port *port = file->private_data;
	struct request_header request;
	struct exchange *exchange;
	struct call call;

	if (copy_from_user(&request, (void __user *)argument, sizeof(request)))
		return -EFAULT;
	guard(mutex)(&port->ioctl_lock);
	if ((ioctl == REGISTER || ioctl == RESET) == !!port->target)
		return -ENODEV;
	exchange = &port->exchanges[request.id % EXCHANGES];
	call = (struct call){
		.ioctl = ioctl,
		.target = port->target,
		.host = &port->hosts[request.value % ARRAY_SIZE(port->hosts)],
		.exchange = &exchange->req,
		.len = request.len,
	};
	switch (ioctl) {
	case REGISTER:
		return register_port(port, &request);
	case UNREGISTER:
		unregister_port(port);
		return 0;
	case LINK_SERVICE:
		return receive_link_service(call, request.id, payload);
	case COMMAND:
		exchange->refused_ops = request.value;
		return receive_command(call, exchange, payload);
	case COMPLETE:
		return end_operation(port, exchange, request.value, payload, request.len);
	case ABORT:
	case INVALIDATE:
		return from_interrupt(call);
	case ANSWER:
		return answer(port, &request, payload);
	case DIE:
		scoped_guard(spinlock_irqsave, &port->lock)
			port->dead = true;
		return 0;
	case RESET:
		reset_port(port);
		return 0;
	case CROWD:
		return crowd(port, request.value);
	case UNCROWD:
		remove_mappings(&port->crowd);
		return 0;
	}
	return -ENOTTY;
}

static ssize_t port_read(struct file *file, char __user *buffer, size_t len, loff_t *position)
{
	struct port *port = file->private_data;
	struct event event;

	if (len != sizeof(event))
		return -EINVAL;
	if (!kfifo_out_spinlocked(&port->events, &event, 1, &port->lock))
		return -EAGAIN;
	return copy_to_user(buffer, &event, len) ? -EFAULT : len;
}

static __poll_t port_poll(struct file *file, poll_table *table)
{
	struct port *port = file->private_data;

	poll_wait(file, &port->wait, table);
	return kfifo_is_empty(&port->events) ? 0 : EPOLLIN;
}

static int port_open(struct inode *inode, struct file *file)
{
	struct port *port = kvzalloc(sizeof(*port), GFP_KERNEL);

	if (!port)
		return -ENOMEM;
	mutex_init(&port->ioctl_lock);
	spin_lock_init(&port->lock);
	init_waitqueue_head(&port->wait);
	INIT_KFIFO(port->events);
	INIT_LIST_HEAD(&port->requests);
	INIT_LIST_HEAD(&port->unsent);
	INIT_LIST_HEAD(&port->crowd);
	for (int i = 0; i < ARRAY_SIZE(port->hosts); i++)
		port->hosts[i] = (struct host){ port, i };
	file->private_data = port;
	return 0;
}

static int port_release(struct inode *inode, struct file *file)
{
	struct port *port = file->private_data;

	remove_mappings(&port->crowd);
	if (port->target)
		unregister_port(port);
	reset_port(port);
	kvfree(port);
	return 0;
}

static const struct file_operations port_operations = {
	.owner = THIS_MODULE,
	.open = port_open,
	.release = port_release,
	.read = port_read,
	.poll = port_poll,
	.unlocked_ioctl = port_ioctl,
};

static struct miscdevice misc = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = KBUILD_MODNAME,
	.fops = &port_operations,
};

static int __init fc_adapter_init(void)
{
	int error;

	ballast = alloc_pages(GFP_KERNEL | __GFP_ZERO, BALLAST_ORDER);
	if (!ballast)
		return -ENOMEM;
	device = platform_device_register_simple(KBUILD_MODNAME, PLATFORM_DEVID_NONE, NULL, 0);
	error = PTR_ERR_OR_ZERO(device);
	if (error)
		goto free_ballast;
	error = dma_coerce_mask_and_coherent(&device->dev, DMA_BIT_MASK(64)) ?: misc_register(&misc);
	if (!error)
		return 0;
	platform_device_unregister(device);
free_ballast:
	__free_pages(ballast, BALLAST_ORDER);
	return error;
}

static void __exit fc_adapter_exit(void)
{
	misc_deregister(&misc);
	platform_device_unregister(device);
	__free_pages(ballast, BALLAST_ORDER);
}

module_init(fc_adapter_init);
module_exit(fc_adapter_exit);
MODULE_DESCRIPTION("A Fibre Channel adapter for testing NVMe targets");
MODULE_LICENSE("GPL");
