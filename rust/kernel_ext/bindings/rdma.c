// SPDX-License-Identifier: GPL-2.0

#include <linux/inetdevice.h>
#include <net/addrconf.h>
#include <rdma/ib_cm.h>
#include <rdma/ib_verbs.h>
#include <rdma/mr_pool.h>
#include <rdma/rdma_cm.h>
#include <rdma/rw.h>

struct ib_pd *HELPER(ib_alloc_pd)(struct ib_device *dev) { return ib_alloc_pd(dev, 0); }
void HELPER(ib_dealloc_pd)(struct ib_pd *pd) { ib_dealloc_pd(pd); }
struct ib_srq *HELPER(ib_create_srq)(struct ib_pd *pd, struct ib_srq_init_attr *attr) { return ib_create_srq(pd, attr); }
void HELPER(ib_destroy_srq)(struct ib_srq *srq) { ib_destroy_srq(srq); }
const struct ib_device_attr *HELPER(ib_device_attrs)(struct ib_device *dev) { return &dev->attrs; }
u32 HELPER(ib_device_vectors)(struct ib_device *dev) { return min_t(u32, dev->num_comp_vectors, num_online_cpus()); }
u64 HELPER(ib_dma_map_single)(struct ib_device *dev, void *bytes, size_t len, enum dma_data_direction dir) { return ib_dma_map_single(dev, bytes, len, dir); }
int HELPER(ib_dma_mapping_error)(struct ib_device *dev, u64 addr) { return ib_dma_mapping_error(dev, addr); }
void HELPER(ib_dma_sync_single_for_cpu)(struct ib_device *dev, u64 addr, size_t len, enum dma_data_direction dir) { ib_dma_sync_single_for_cpu(dev, addr, len, dir); }
void HELPER(ib_dma_sync_single_for_device)(struct ib_device *dev, u64 addr, size_t len, enum dma_data_direction dir) { ib_dma_sync_single_for_device(dev, addr, len, dir); }
void HELPER(ib_dma_unmap_single)(struct ib_device *dev, u64 addr, size_t len, enum dma_data_direction dir) { ib_dma_unmap_single(dev, addr, len, dir); }
int HELPER(ib_post_recv)(struct ib_qp *qp, const struct ib_recv_wr *wr) { return ib_post_recv(qp, wr, NULL); }
int HELPER(ib_post_send)(struct ib_qp *qp, const struct ib_send_wr *wr) { return ib_post_send(qp, wr, NULL); }
int HELPER(ib_post_srq_recv)(struct ib_srq *srq, const struct ib_recv_wr *wr) { return ib_post_srq_recv(srq, wr, NULL); }
int HELPER(ib_qp_add_mr)(struct ib_qp *qp, u32 pages) { return ib_mr_pool_init(qp, &qp->rdma_mrs, 1, IB_MR_TYPE_MEM_REG, pages, 0); }
void HELPER(ib_wait_for_last_wqe)(struct ib_qp *qp, u32 millis) { wait_for_completion_timeout(&qp->srq_completion, msecs_to_jiffies(millis)); }
struct rdma_cm_id *HELPER(rdma_create_id)(rdma_cm_event_handler handler, void *context) { return rdma_create_id(&init_net, handler, context, RDMA_PS_TCP, IB_QPT_RC); }
bool HELPER(rdma_protocol_iwarp)(struct ib_device *dev, u32 port) { return rdma_protocol_iwarp(dev, port); }

__be32 HELPER(in_ifaddr_address)(const struct in_ifaddr *ifa) { return ifa->ifa_local; }
struct net_device *HELPER(in_ifaddr_device)(const struct in_ifaddr *ifa) { return ifa->ifa_dev->dev; }
struct in6_addr HELPER(inet6_ifaddr_address)(const struct inet6_ifaddr *ifa) { return ifa->addr; }
struct net_device *HELPER(inet6_ifaddr_device)(const struct inet6_ifaddr *ifa) { return ifa->idev->dev; }
bool HELPER(netdev_in_init_net)(const struct net_device *dev) { return net_eq(dev_net(dev), &init_net); }
int HELPER(netdev_index)(const struct net_device *dev) { return dev->ifindex; }
