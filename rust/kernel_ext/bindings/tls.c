// SPDX-License-Identifier: GPL-2.0

#include <linux/file.h>
#include <linux/key.h>
#include <linux/nvme-keyring.h>
#include <linux/tcp.h>
#include <net/handshake.h>
#include <net/sock.h>
#include <net/tls.h>
#include <net/tls_prot.h>
#include <uapi/linux/tls.h>

const char *HELPER(key_description)(const struct key *key) { return key->description; }
struct key *HELPER(key_get)(struct key *key) { return key_get(key); }
key_serial_t HELPER(key_serial)(const struct key *key) { return key_serial(key); }
int HELPER(sock_error)(struct sock *sk) { return sock_error(sk); }
int HELPER(socket_set_u32)(struct socket *sock, int level, int option, u32 value) { return READ_ONCE(sock->ops)->setsockopt(sock, level, option, KERNEL_SOCKPTR(&value), sizeof(value)); }
u64 HELPER(tcp_bytes_sent)(struct sock *sk) { return data_race(tcp_sk(sk)->bytes_sent); }
bool HELPER(sk_has_tls)(const struct sock *sk) { return inet_csk(sk)->icsk_ulp_ops && !strcmp(inet_csk(sk)->icsk_ulp_ops->name, "tls"); }
bool HELPER(tls_holds_record)(const struct sock *sk) { return tls_get_ctx(sk)->partially_sent_record; }
void HELPER(sk_write_space)(struct sock *sk) { sk->sk_write_space(sk); }
