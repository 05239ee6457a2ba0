// SPDX-License-Identifier: GPL-2.0

#include <linux/file.h>
#include <linux/key.h>
#include <linux/nvme-keyring.h>
#include <linux/tcp.h>
#include <net/handshake.h>
#include <net/sock.h>
#include <net/tls_prot.h>
#include <uapi/linux/tls.h>

const char *HELPER(key_description)(const struct key *key) { return key->description; }
struct key *HELPER(key_get)(struct key *key) { return key_get(key); }
key_serial_t HELPER(key_serial)(const struct key *key) { return key_serial(key); }
int HELPER(sock_error)(struct sock *sk) { return sock_error(sk); }
u64 HELPER(tcp_bytes_sent)(struct sock *sk) { return data_race(tcp_sk(sk)->bytes_sent); }
