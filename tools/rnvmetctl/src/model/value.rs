// SPDX-License-Identifier: GPL-2.0

//! The values of attributes. Each is brought into the form in which the target prints it, so
//! that two values mean the same if they are the same text.

use nvme_proto::setting;
use uuid::Uuid;

pub const NO_PATH: &str = "(null)";

#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    Boolean,
    Number(i128, i128),
    /// A largest value, and the digits that are printed.
    Hex(i128, usize),
    OneOf(&'static [&'static str]),
    /// Printable ASCII, up to so many characters.
    Label(usize),
    /// No spaces, up to so many bytes.
    Word(usize),
    Words,
    Path,
    Uuid,
    Eui64,
    Version,
    Secret,
}

/// Returns `None` for an attribute that this program does not know.
pub fn syntax(attribute: &str) -> Option<Syntax> {
    use Syntax::*;
    const U32: i128 = u32::MAX as i128;
    Some(match attribute {
        "enable" | "buffered_io" | "clear_ids" | "resv_enable" | "param_pi_enable" => Boolean,
        "attr_allow_any_host" | "attr_pi_enable" | "attr_static_controllers" => Boolean,
        "device_read_only" | "device_nguid_from_uuid" | "device_exclusive" | "param_drained" => {
            Boolean
        }
        "attr_subsystem_reset" | "param_strict" | "dhchap_admin_only" => Boolean,
        "discovery_auth" | "param_list_all_ports" | "attr_cluster" => Boolean,
        "attr_cntlid_min" | "attr_cntlid_max" | "attr_qid_max" => Number(1, 0xffff),
        "addr_portid" => Number(0, 0xffff),
        "ana_grpid" => Number(1, 128),
        "admin_timeout" | "io_timeout" | "param_srq_size" | "device_block_size" => Number(0, U32),
        "device_iops_limit" | "device_bps_limit" | "param_max_buffer_bytes" => {
            Number(0, u64::MAX.into())
        }
        "param_inline_data_size" | "param_max_queue_size" | "param_mdts" => {
            Number(-1, i32::MAX.into())
        }
        "param_so_priority" => Number(0, U32),
        "param_poll_usecs" => Number(0, 1_000_000),
        "param_max_pending" | "param_max_discovery" => Number(1, U32),
        "param_connect_timeout" | "param_auth_timeout" => Number(1, U32),
        "attr_vendor_id" | "attr_subsys_vendor_id" => Hex(0xffff, 1),
        "attr_ieee_oui" => Hex(0xff_ffff, 6),
        "addr_trtype" => OneOf(&["tcp", "rdma", "fc", "loop", "pci"]),
        "addr_adrfam" => OneOf(&["ipv4", "ipv6", "ib", "fc", "loop", "pci"]),
        "addr_treq" => OneOf(&["not specified", "not required", "required"]),
        "addr_tsas" => OneOf(&["none", "tls1.3", "connected", "reserved"]),
        "ana_state" => OneOf(&[
            "optimized",
            "non-optimized",
            "inaccessible",
            "persistent-loss",
            "change",
        ]),
        "dhchap_hash" => OneOf(&["hmac(sha256)", "hmac(sha384)", "hmac(sha512)"]),
        "dhchap_dhgroup" => OneOf(&[
            "null",
            "ffdhe2048",
            "ffdhe3072",
            "ffdhe4096",
            "ffdhe6144",
            "ffdhe8192",
        ]),
        "attr_serial" => Label(20),
        "attr_model" => Label(40),
        "attr_firmware" => Label(8),
        "addr_trsvcid" => Word(31),
        "addr_traddr" | "discovery_nqn" | "p2pmem" => Word(255),
        "device_hosts" | "attr_host_limits" | "discovery_central_hosts" => Words,
        "device_path" | "resv_state_file" => Path,
        "device_uuid" | "device_nguid" => Uuid,
        "device_eui64" => Eui64,
        "attr_version" => Version,
        "dhchap_key" | "dhchap_old_key" | "dhchap_ctrl_key" => Secret,
        _ => return None,
    })
}

/// Returns the default of `attribute`, if every target that has it agrees on one.
pub fn default(attribute: &str) -> Option<&'static str> {
    Some(match attribute {
        "param_max_pending" | "param_max_discovery" => "4096",
        "param_connect_timeout" => "30",
        "param_auth_timeout" => "120",
        "attr_subsystem_reset" | "ana_grpid" => "1",
        "attr_qid_max" => "128",
        "ana_state" => "optimized",
        "device_hosts" => "*",
        "attr_host_limits" | "discovery_central_hosts" => "-",
        "dhchap_hash" => "hmac(sha256)",
        "dhchap_dhgroup" => "null",
        "addr_tsas" => "none",
        "device_path" => NO_PATH,
        "device_eui64" => "0000000000000000",
        "discovery_nqn" => super::DISCOVERY_NQN,
        "resv_state_file" => "",
        "device_iops_limit" | "device_bps_limit" | "device_block_size" => "0",
        "param_srq_size" | "param_so_priority" | "param_poll_usecs" => "0",
        _ => match syntax(attribute)? {
            Syntax::Boolean => "0",
            Syntax::Secret => "",
            _ => return None,
        },
    })
}

/// Tells whether a target that lacks `attribute` serves hosts just as one with this value would.
pub fn is_neutral(attribute: &str, value: &str) -> bool {
    value == default(attribute).unwrap_or("0")
        || matches!(value, "" | "-1" | "0x0")
        || matches!(attribute, "device_exclusive" | "param_list_all_ports")
}

impl Syntax {
    /// Returns `text` as the target would print it, or what is wrong with it.
    pub fn normalize(self, text: &str) -> Result<String, String> {
        let text = text.trim();
        // The target takes a page at a time, and would see the rest as a second value.
        if text.len() > 4094 {
            return Err("is longer than 4094 bytes".into());
        }
        if self != Self::Words && text.contains(char::is_control) {
            return Err("holds a control character".into());
        }
        let kept_if = |good: bool, fault: String| good.then(|| text.to_owned()).ok_or(fault);
        match self {
            Self::Boolean => match text.to_lowercase().as_str() {
                "1" | "1.0" | "true" | "y" | "yes" | "on" => Ok("1".into()),
                "0" | "0.0" | "false" | "n" | "no" | "off" => Ok("0".into()),
                _ => Err("is neither true (1) nor false (0)".into()),
            },
            Self::Number(min, max) => number(text, min, max).map(|n| n.to_string()),
            Self::Hex(max, digits) => number(text, 0, max).map(|n| format!("0x{n:0digits$x}")),
            Self::OneOf(words) => words
                .iter()
                .find(|word| word.eq_ignore_ascii_case(text))
                .map(ToString::to_string)
                .ok_or_else(|| format!("is not one of: {}", words.join(", "))),
            Self::Label(max) => kept_if(
                text.is_ascii() && text.len() <= max,
                format!("is not up to {max} characters of ASCII"),
            ),
            Self::Word(max) => kept_if(
                !text.contains(char::is_whitespace) && text.len() <= max,
                format!("is not one word of up to {max} bytes"),
            ),
            Self::Words => Ok(text.split_whitespace().collect::<Vec<_>>().join(" ")),
            Self::Path => Ok(text.to_owned()),
            Self::Uuid => Uuid::try_parse(text)
                .or_else(|_| Uuid::try_parse(&text.replace(['-', ':'], "")))
                .map(|uuid| uuid.to_string())
                .map_err(|_| "is not 32 hexadecimal digits".into()),
            Self::Eui64 => setting::eui64(text.as_bytes())
                .map(|bytes| format!("{:016x}", u64::from_be_bytes(bytes)))
                .ok_or("is not 16 hexadecimal digits".into()),
            Self::Version => version(text).ok_or("is not a version such as 1.4 or 2.0.1".into()),
            Self::Secret => kept_if(
                (0..=3).any(|hash| text.starts_with(&format!("DHHC-1:0{hash}:"))),
                "does not start with DHHC-1:00: to DHHC-1:03:".into(),
            ),
        }
    }
}

pub fn number(text: &str, min: i128, max: i128) -> Result<i128, String> {
    let whole = match text.split_once('.') {
        Some((whole, "0" | "00")) => whole,
        _ => text,
    };
    let value = match whole.strip_prefix("0x").or(whole.strip_prefix("0X")) {
        Some(digits) => i128::from_str_radix(digits, 16),
        // The kernel reads some attributes as C does, and others in decimal.
        None if whole.starts_with('0') && whole.parse().is_ok_and(|n: i128| n > 7) => {
            return Err("could be octal or decimal; drop the leading zero, or write 0x".into());
        }
        None => whole.parse(),
    };
    value
        .ok()
        .filter(|value| (min..=max).contains(value))
        .ok_or_else(|| format!("is not a whole number from {min} to {max}"))
}

fn version(text: &str) -> Option<String> {
    let parts: Option<Vec<u8>> = text.split('.').map(|part| part.parse().ok()).collect();
    match parts?[..] {
        [major] => Some(format!("{major}.0")),
        [major, minor] | [major, minor, 0] => Some(format!("{major}.{minor}")),
        [major, minor, tertiary] => Some(format!("{major}.{minor}.{tertiary}")),
        _ => None,
    }
}
