// SPDX-License-Identifier: GPL-2.0

//! The text of settings. The `configfs` fuzz target has the round trips.

use nvme_proto::{nqn::Nqn, setting};

#[test]
fn no_part_of_a_version_is_dropped_for_being_too_large() {
    assert_eq!(setting::version(b"2.1\n"), Some(0x0002_0100));
    assert_eq!(setting::version(b"2.1.x"), Some(0x0002_0100));
    assert_eq!(setting::version(b"65535.255. 255"), Some(u32::MAX));
    for large in ["65536", "4294967296"] {
        for form in ["N.1.1", "1.N.1", "1.1.N"] {
            let text = form.replace('N', large);
            assert_eq!(setting::version(text.as_bytes()), None, "{text}");
        }
    }
}

#[test]
fn a_limit_has_a_name_and_two_rates() {
    let name = Nqn::new(b"a=b/c").unwrap();
    assert_eq!(setting::host_limit(b"a=b/c=1/2"), Some((name, 1, 2)));
    for text in ["a", "=1/2", "a=1", "a=1/", "a=1/2/3", "a=-1/2", "a=1/2k"] {
        assert_eq!(setting::host_limit(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn an_eui64_has_eight_bytes_and_no_more() {
    let expected = Some(0x0011_2233_4455_66ab_u64.to_be_bytes());
    for text in ["00112233445566ab", "00:11:22:33-44-55-66-AB\n"] {
        assert_eq!(setting::eui64(text.as_bytes()), expected, "{text}");
    }
    for text in ["", "00112233445566a", "00112233445566ag", &"1".repeat(32)] {
        assert_eq!(setting::eui64(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn a_port_number_is_read_as_the_kernel_reads_it() {
    for text in ["4420", "+4420", "0x1144", "0X1144", "+0x01144", "010504"] {
        assert_eq!(setting::port_number(text.as_bytes()), Some(4420), "{text}");
    }
    assert_eq!(setting::port_number(b"0"), Some(0));
    for text in ["", "+", "++1", "-1", "0x", "0x+1", "08", "1a", "65536"] {
        assert_eq!(setting::port_number(text.as_bytes()), None, "{text}");
    }
}
