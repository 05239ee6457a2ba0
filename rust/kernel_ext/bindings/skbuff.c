// SPDX-License-Identifier: GPL-2.0

#include <linux/netdevice.h>
#include <linux/skbuff.h>
#include <net/sock.h>

void HELPER(dev_consume_skb_any)(struct sk_buff *skb) { dev_consume_skb_any(skb); }
void *HELPER(skb_frag_address)(const skb_frag_t *frag) { return skb_frag_address(frag); }
bool HELPER(skb_frags_readable)(const struct sk_buff *skb) { return skb_frags_readable(skb); }
struct sk_buff *HELPER(skb_get)(struct sk_buff *skb) { return skb_get(skb); }
bool HELPER(skb_head_is_page)(const struct sk_buff *skb) { return skb->head_frag; }
struct sk_buff *HELPER(skb_list_next)(const struct sk_buff *skb) { return skb->next; }
struct skb_shared_info *HELPER(skb_shinfo)(const struct sk_buff *skb) { return skb_shinfo(skb); }
bool HELPER(sk_stream_is_writeable)(const struct sock *sk) { return sk_stream_is_writeable(sk); }
