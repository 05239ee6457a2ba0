// SPDX-License-Identifier: GPL-2.0

//! The block size for which an image was partitioned. With any other, a host finds nothing on it.

use std::{fs::File, os::unix::fs::FileExt};

/// The size that a file would get anyway comes first, and wins if the image leaves a doubt.
const SIZES: [u32; 4] = [4096, 512, 1024, 2048];

/// What starts a partition that is in use, and where.
const SIGNATURES: [(u64, &[u8]); 7] = [
    (0, b"XFSB"),
    (0, b"LUKS"),
    (510, &[0x55, 0xaa]), // FAT, NTFS and an extended partition
    (512, b"LABELONE"),
    (1080, &[0x53, 0xef]), // ext4
    (4086, b"SWAPSPACE2"),
    (0x10040, b"_BHRfS_M"),
];

struct Image {
    file: File,
    len: u64,
}

/// Returns `None` if the file has no partition table, or one that does not tell.
pub fn block_size(path: &str) -> Option<u32> {
    let file = File::open(path).ok()?;
    let len = file.metadata().ok()?.len();
    let image = Image { file, len };
    image.of_gpt().or_else(|| image.of_mbr())
}

impl Image {
    fn has(&self, offset: u64, expected: &[u8]) -> bool {
        let mut found = vec![0; expected.len()];
        self.file.read_exact_at(&mut found, offset).is_ok() && found == expected
    }

    /// The header is block 1, and says so.
    fn of_gpt(&self) -> Option<u32> {
        let is_header = |at| self.has(at, b"EFI PART") && self.has(at + 24, &1u64.to_le_bytes());
        SIZES.into_iter().find(|size| is_header((*size).into()))
    }

    /// An MBR counts in blocks, and does not say how large they are.
    fn of_mbr(&self) -> Option<u32> {
        let partitions = self.mbr_partitions()?;
        let end = partitions.iter().map(|(start, len)| start + len).max()?;
        let fits = |size: &u32| end * u64::from(*size) <= self.len;
        let is_used = |size: &u32| {
            let mut starts = partitions.iter().map(|(start, _)| start * u64::from(*size));
            starts.any(|start| SIGNATURES.iter().any(|(at, s)| self.has(start + at, s)))
        };
        match Vec::from_iter([4096, 512].into_iter().filter(fits))[..] {
            [only] => Some(only),
            ref both => both.iter().copied().find(is_used),
        }
    }

    /// Returns the first block and the length of each.
    fn mbr_partitions(&self) -> Option<Vec<(u64, u64)>> {
        let mut table = [0; 64];
        self.file.read_exact_at(&mut table, 446).ok()?;
        let is_valid = table.iter().step_by(16).all(|flag| flag & 0x7f == 0);
        let number = |bytes: &[u8]| bytes.iter().rfold(0, |n, byte| (n << 8) | u64::from(*byte));
        let used = table.chunks(16).filter(|entry| entry[4] != 0);
        let partitions = used.map(|entry| (number(&entry[8..12]), number(&entry[12..])));
        (is_valid && self.has(510, &[0x55, 0xaa])).then(|| partitions.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{env, fs, process};

    const MIB: u64 = 1 << 20;

    fn mbr(start: u32, len: u32) -> (u64, Vec<u8>) {
        let entry = [
            [0; 4],
            [0x83, 0, 0, 0],
            start.to_le_bytes(),
            len.to_le_bytes(),
        ]
        .concat();
        (446, [&entry[..], &[0; 48], &[0x55, 0xaa]].concat())
    }

    fn gpt(at: u64) -> (u64, Vec<u8>) {
        (at, [&b"EFI PART"[..], &[0; 16], &[1]].concat())
    }

    #[test]
    fn the_block_size_comes_from_the_table_and_in_doubt_from_the_partitions() {
        let xfs = |at| (at, b"XFSB".to_vec());
        let path = env::temp_dir().join(format!("rnvmetctl-image-{}", process::id()));
        for (name, parts, expected) in [
            ("blank", vec![], None),
            ("GPT", vec![mbr(1, 131071), gpt(512)], Some(512)),
            ("4Kn GPT", vec![mbr(1, 16383), gpt(4096)], Some(4096)),
            ("GPT over GPT", vec![gpt(512), gpt(4096)], Some(4096)),
            ("MBR", vec![mbr(2048, 129024)], Some(512)),
            ("4Kn MBR", vec![mbr(256, 16128), xfs(MIB)], Some(4096)),
            ("4Kn MBR, unused", vec![mbr(256, 16128)], None),
            ("MBR, grown", vec![mbr(2048, 8192), xfs(MIB)], Some(512)),
            ("MBR, too large", vec![mbr(2048, u32::MAX)], None),
            ("boot code", vec![mbr(2048, 129024), (462, vec![7])], None),
        ] {
            let file = File::create(&path).unwrap();
            file.set_len(64 * MIB).unwrap();
            for (at, bytes) in parts {
                file.write_all_at(&bytes, at).unwrap();
            }
            assert_eq!(block_size(path.to_str().unwrap()), expected, "{name}");
        }
        fs::remove_file(path).unwrap();
    }
}
