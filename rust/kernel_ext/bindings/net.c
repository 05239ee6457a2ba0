// SPDX-License-Identifier: GPL-2.0

#include <linux/inet.h>
#include <linux/net.h>
#include <linux/nsproxy.h>
#include <linux/poll.h>
#include <linux/tcp.h>
#include <net/busy_poll.h>
#include <net/ip.h>
#include <net/ipv6.h>
#include <net/sock.h>

CONSTANT(__poll_t, EPOLLOUT);

struct net *HELPER(current_net)(void) { return current->nsproxy->net_ns; }
void HELPER(init_waitqueue_func_entry)(struct wait_queue_entry *entry, wait_queue_func_t func) { init_waitqueue_func_entry(entry, func); }
void HELPER(lock_sock)(struct sock *sk) { lock_sock(sk); }
/* tcp_read_sock() never passes an urgent byte, so nothing more can be read after one. */
bool HELPER(sk_receive_ended)(struct sock *sk) { return READ_ONCE(sk->sk_err) || READ_ONCE(sk->sk_shutdown) & RCV_SHUTDOWN || READ_ONCE(tcp_sk(sk)->urg_data); }
bool HELPER(sk_peer_closed_in_order)(struct sock *sk) { return READ_ONCE(sk->sk_state) == TCP_CLOSE_WAIT && !READ_ONCE(tcp_sk(sk)->urg_data); }
u8 HELPER(sk_received_tclass)(struct sock *sk) { return sk->sk_family == AF_INET6 ? ip6_tclass(READ_ONCE(inet6_sk(sk)->rcv_flowinfo)) : 0; }
u8 HELPER(sk_received_tos)(struct sock *sk) { return inet_sk(sk)->rcv_tos; }
int HELPER(socket_set_tclass)(struct socket *sock, int tclass) { return sock->ops->setsockopt(sock, SOL_IPV6, IPV6_TCLASS, KERNEL_SOCKPTR(&tclass), sizeof(tclass)); }
void HELPER(sock_set_urgent_inline)(struct sock *sk) { sock_set_flag(sk, SOCK_URGINLINE); }
const struct proto_ops *HELPER(socket_ops)(struct socket *sock) { return READ_ONCE(sock->ops); }

#ifdef CONFIG_NET_RX_BUSY_POLL
unsigned int HELPER(sk_napi_id)(struct sock *sk) { return READ_ONCE(sk->sk_napi_id); }
#endif
