# SPDX-License-Identifier: GPL-2.0
"""Good and bad values for every attribute that nvmet has."""

from .tree import DISCOVERY_NQN

DEVICE = "/dev/loop7"
FILE = "/tmp/differential/file"
UUID = "0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0"
# Made by "nvme gen-dhchap-key --secret=00..1f".
KEY = "DHHC-1:00:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:"

JUNK = ["\n", " ", "junk\n"]
BOOLEAN = ["1", "0\n", "1\n", "0", "Y\n", "n", "on", "off\n", "true", "False", "2", "10", " 1"]
BOOLEAN += JUNK


def number(*limits):
    """Each limit with its neighbours, and every way to spell a number."""
    values = [f"{limit + step}\n" for limit in limits for step in (-1, 1, 0)]
    return [*values, "7", "0x10\n", "010", "+3", " 4", "5 ", "6x", "9" * 20, *JUNK]


def one_of(*words):
    first = words[0]
    return [*(f"{word}\n" for word in words), first, first.upper(), first[:-1], f"{first}x", *JUNK]


def text(limit):
    lengths = ["a" * (limit + step) + end for step in (-1, 0, 1) for end in ("", "\n")]
    return [*lengths, "b", " c d \n", "e\nf\n", "g\th", "\xe9", *JUNK]


def address_text(size):
    """Without the value that fills the field, which is in intended.CORRECTED."""
    return [value for value in text(size) if value != "a" * size]


IDENTIFIER = [UUID, UUID.upper() + "\n", "1" * 32, "22:" * 15 + "22", "0" * 32, UUID[:-1]]
IDENTIFIER += [UUID[:-1] + "g", UUID[:-1] + "1-more", "00000000-0000-0000-0000-000000000000", *JUNK]
SECRET = [KEY, KEY + "\n", KEY.replace(":00:", ":01:"), KEY.replace(":00:", ":04:"), *JUNK]

ADDRESS = {
    "addr_adrfam": one_of("ipv4", "ipv6", "ib", "fc", "pci", "pcie", "loop"),
    "addr_traddr": ["127.0.0.1\n", "::1", "0.0.0.0", "::\n", "192.0.2.9", *address_text(256)],
    "addr_treq": one_of("required", "not required", "not specified"),
    "addr_trsvcid": ["4420\n", "4421", "65536", "none", *address_text(32)],
    "addr_trtype": one_of("tcp", "rdma", "fc", "loop", "pci"),
}

# The attributes of each kind of directory.
VALUES = {
    "root": {"discovery_nqn": ["nqn.2026-12.test:discovery", "s1", DISCOVERY_NQN, *text(255)]},
    "host": {
        "dhchap_key": SECRET,
        "dhchap_ctrl_key": SECRET,
        "dhchap_hash": one_of("hmac(sha384)", "hmac(sha512)", "hmac(sha256)", "hmac(md5)"),
        "dhchap_dhgroup": one_of(*(f"ffdhe{n}" for n in (2048, 3072, 4096, 6144, 8192)), "null"),
    },
    "port": {
        **ADDRESS,
        "addr_tsas": one_of("none", "tls1.3", "connected", "datagram"),
        "param_inline_data_size": number(0, 16384, 2**31),
        "param_max_queue_size": number(0, 16, 1024, 2**31),
        "param_mdts": number(0, 8, 255),
        "param_pi_enable": BOOLEAN,
    },
    "referral": {**ADDRESS, "addr_portid": number(0, 65535), "enable": BOOLEAN},
    "ana_group": {
        "ana_state": one_of(
            "inaccessible", "non-optimized", "persistent-loss", "change", "optimized"
        ),
    },
    "subsystem": {
        "attr_allow_any_host": BOOLEAN,
        "attr_cntlid_max": number(1, 65519, 65535),
        "attr_cntlid_min": number(1, 65519, 65535),
        "attr_firmware": text(8),
        "attr_ieee_oui": number(0, 2**24, 2**32),
        "attr_model": text(40),
        "attr_pi_enable": BOOLEAN,
        "attr_qid_max": number(1, 128, 65536),
        "attr_serial": text(20),
        "attr_subsys_vendor_id": number(0, 65535),
        "attr_vendor_id": number(0, 65535),
        "attr_version": ["1.3", "1.2.1\n", "2.0.0", "1.4.", " 1.4x", "1.2.3.4", "2", "2.", *JUNK],
    },
    "namespace": {
        "ana_grpid": [*number(1, 2**32), "127", "129"],
        "buffered_io": BOOLEAN,
        "device_nguid": IDENTIFIER,
        "device_path": [DEVICE, f"{FILE}\n", "/nowhere\n", "/tmp", "a b\nc", *JUNK],
        "device_uuid": IDENTIFIER,
        "enable": BOOLEAN,
        "p2pmem": BOOLEAN,
        "resv_enable": BOOLEAN,
        "revalidate_size": BOOLEAN,
    },
    "passthru": {
        "admin_timeout": number(0, 2**32),
        "clear_ids": number(0, 2**32),
        "device_path": ["/dev/nvme9\n", "(null)", *JUNK],
        "enable": BOOLEAN,
        "io_timeout": number(0, 2**32),
    },
}
