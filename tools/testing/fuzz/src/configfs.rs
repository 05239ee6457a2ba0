// SPDX-License-Identifier: GPL-2.0

//! What is written to configfs: a value that is taken means what it says, and reads back.

use nvme_proto::{auth::SecretText, fc::Address, nqn::Nqn, setting};

/// Returns the values of the runs of digits in `text`.
fn numbers(text: &[u8]) -> impl Iterator<Item = u128> + '_ {
    let runs = text.split(|byte| !byte.is_ascii_digit());
    runs.filter(|run| !run.is_empty()).map(|run| {
        let digits = run.iter().map(|digit| u128::from(digit - b'0'));
        digits.fold(0, |sum, digit| (sum * 10 + digit).min(1 << 100))
    })
}

fn check_text(text: &[u8]) {
    let line = setting::line(text);
    assert!(text.starts_with(line) && !line.contains(&b'\n'));
    assert!(!setting::is_printable(line) || line.iter().all(|b| b.is_ascii() && *b >= b' '));
    if let Some(word) = setting::word::<32>(text) {
        assert_eq!(setting::word(word.as_bytes()), Some(word));
        assert!(!word.as_bytes().iter().any(u8::is_ascii_whitespace));
    }
    if let Some(nqn) = Nqn::new(line) {
        assert_eq!(nqn.as_bytes(), line);
        assert_eq!(Nqn::from_field(&nqn.to_field()), Some(nqn));
        // A name must not be able to forge a line of the log.
        assert!(setting::is_printable(nqn.to_string().as_bytes()));
    }
}

fn is_number(text: &[u8]) -> bool {
    let number = setting::leading_decimal(text);
    let check = |number: &u16| assert_eq!(numbers(text).next(), Some((*number).into()));
    number.inspect(check).is_some()
}

fn is_version(text: &[u8]) -> bool {
    let Some(version) = setting::version(text) else {
        return false;
    };
    let parts = [version >> 16, (version >> 8) & 0xff, version & 0xff];
    let fields: Vec<_> = text.split(|&byte| byte == b'.').take(3).collect();
    let is_bare = |field: &&[u8]| !field.is_empty() && field.iter().all(u8::is_ascii_digit);
    let written = if fields.iter().all(is_bare) {
        fields.len()
    } else {
        2
    };
    let said = numbers(text).take(written);
    assert!(said.eq(parts.into_iter().take(written).map(u128::from)));
    let shown = format!("{}.{}.{}\n", parts[0], parts[1], parts[2]);
    assert_eq!(setting::version(shown.as_bytes()), Some(version));
    true
}

fn is_nguid(text: &[u8]) -> bool {
    let Some(nguid) = setting::nguid(text) else {
        return false;
    };
    let shown = format!("{:032x}", u128::from_be_bytes(nguid));
    let digits = text.iter().filter(|byte| !b"-:".contains(byte)).take(32);
    assert!(digits.map(u8::to_ascii_lowercase).eq(shown.bytes()));
    assert_eq!(setting::nguid(shown.as_bytes()), Some(nguid));
    true
}

fn has_limits(text: &[u8]) -> bool {
    let mut found = false;
    for word in setting::list(text).into_iter().flatten() {
        assert!(!word.is_empty() && !word.iter().any(u8::is_ascii_whitespace));
        let Some(limit @ (nqn, commands, bytes)) = setting::host_limit(word) else {
            continue;
        };
        let rates = word.strip_prefix(nqn.as_bytes()).unwrap();
        assert!(numbers(rates).eq([commands, bytes].map(u128::from)));
        let shown = [nqn.as_bytes(), format!("={commands}/{bytes}").as_bytes()].concat();
        assert_eq!(setting::host_limit(&shown), Some(limit));
        found = true;
    }
    found
}

fn is_fc_address(text: &[u8]) -> bool {
    let Some(address) = Address::parse(text) else {
        return false;
    };
    let shown = address.to_string();
    let spellings = [shown.replace("0x", ""), shown];
    assert!(spellings
        .iter()
        .any(|s| s.as_bytes().eq_ignore_ascii_case(text)));
    assert_eq!(Address::parse(spellings[1].as_bytes()), Some(address));
    true
}

fn is_secret(text: &[u8]) -> bool {
    let check = |secret: &SecretText<'_>| {
        assert!(secret.transformation <= 3 && text.ends_with(secret.encoded));
        assert_eq!(
            numbers(&text[7..]).next(),
            Some(secret.transformation.into())
        );
    };
    SecretText::parse(text).inspect(check).is_some()
}

/// The input is a value, which every parser gets. Deep: one that has a syntax took it.
pub fn check(text: &[u8]) -> bool {
    check_text(text);
    let parsers = [
        is_number,
        is_version,
        is_nguid,
        has_limits,
        is_fc_address,
        is_secret,
    ];
    parsers.map(|parser| parser(text)).contains(&true)
}

/// A value of each syntax.
pub fn seeds() -> Vec<Vec<u8>> {
    let values = [
        " 65535\n",
        "2.1\n",
        "65535.255.255",
        "01234567-89ab-cdef-0123-456789ABCDEF\n",
        "nqn.2014-08.org.example:a=100/0 b=c=0/18446744073709551615\n",
        "nn-0x20000090fa123456:pn-0x10000090fa123456",
        "nn-20000090fa123456:pn-10000090FA123456",
        "DHHC-1:01:c2VjcmV0:",
    ];
    values.map(Vec::from).into()
}
