// SPDX-License-Identifier: GPL-2.0

//! DH-HMAC-CHAP secrets.

use super::nvme_cli;
use crate::{failure::fail, file};
use anyhow::Result;
use base64::prelude::{Engine, BASE64_STANDARD};
use nvme_proto::auth::SecretText;
use std::path::Path;

/// Returns a new one for a host or subsystem.
pub fn generate(nqn: &str) -> Result<String> {
    nvme_cli::generate(&["gen-dhchap-key", "--hmac=1", "--nqn", nqn], "DHHC-1:")
}

/// Returns the identifier of its transformation and its bytes, or what is wrong with it.
pub fn decode(secret: &str) -> Result<(u8, Vec<u8>), &'static str> {
    let text = SecretText::parse(secret.as_bytes());
    let text = text.ok_or("does not start with DHHC-1:00: to DHHC-1:03:")?;
    let encoded = text.encoded.strip_suffix(b":").unwrap_or(text.encoded);
    let bytes = BASE64_STANDARD.decode(encoded).unwrap_or_default();
    match bytes.split_last_chunk() {
        Some((key, crc)) if matches!(key.len(), 32 | 48 | 64) => {
            let is_intact = crc32fast::hash(key).to_le_bytes() == *crc;
            (is_intact.then(|| (text.transformation, key.to_vec()))).ok_or("has a wrong checksum")
        }
        _ => Err("is cut short or damaged"),
    }
}

/// Returns what keeps the target from using `secret`, which it would take all the same.
pub fn fault(secret: &str) -> Option<&'static str> {
    decode(secret).err()
}

/// Reads one secret from each line of a file, or of standard input for `-`.
pub fn read(path: &Path, most: usize) -> Result<Vec<String>> {
    let text = file::read_text(path)?;
    let lines = text.lines().map(str::trim).enumerate();
    let mut secrets = Vec::new();
    for (index, secret) in lines.filter(|(_, line)| !line.is_empty()) {
        let extra = (secrets.len() == most).then_some("is one too many");
        if let Some(fault) = fault(secret).or(extra) {
            let (path, line) = (path.display(), index + 1);
            fail!(InvalidInput, "{path}:{line}: the secret {fault}");
        }
        // Linux hosts insist on the last colon.
        secrets.push(format!("{}:", secret.trim_end_matches(':')));
    }
    if secrets.is_empty() {
        fail!(InvalidInput, "{} has no secret", path.display());
    }
    Ok(secrets)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::Kind, releases};

    #[test]
    fn a_secret_that_has_lost_or_changed_a_character_is_found_out() {
        for release in releases::all() {
            let config = release.config();
            let mut secrets = config.all(Kind::Host).map(|(_, h)| h.get("dhchap_key"));
            let secret = secrets.find(|secret| !secret.is_empty()).unwrap();
            assert_eq!(fault(secret), None);
            for end in 0..secret.len() - 1 {
                assert!(fault(&secret[..end]).is_some(), "{end}");
            }
            let other = if &secret[20..21] == "A" { "B" } else { "A" };
            let changed = [&secret[..20], other, &secret[21..]].concat();
            assert_eq!(fault(&changed), Some("has a wrong checksum"));
        }
    }
}
