// SPDX-License-Identifier: GPL-2.0

//! Taking a fuzzer's input apart, and putting seeds together.

/// What is left of an input. Zeroes follow its end.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes up to `len` bytes.
    pub fn take(&mut self, len: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        taken
    }

    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let mut array = [0; N];
        put(&mut array, 0, self.take(N));
        array
    }

    pub fn u8(&mut self) -> u8 {
        self.array::<1>()[0]
    }

    pub fn u16(&mut self) -> u16 {
        u16::from_le_bytes(self.array())
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.u8()) % choices.len()]
    }

    /// Takes what [`counted`] made.
    pub fn counted(&mut self) -> &'a [u8] {
        let len = self.u16();
        self.take(len.into())
    }
}

/// Returns `bytes` behind their number.
pub fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_le_bytes(), bytes].concat()
}

pub fn put(bytes: &mut [u8], offset: usize, value: &[u8]) {
    bytes[offset..][..value.len()].copy_from_slice(value);
}

/// Reads a little-endian field.
pub fn le(field: &[u8]) -> u64 {
    u64::from_le_bytes(Input(field).array())
}

/// Reads a big-endian field.
pub fn be(field: &[u8]) -> u64 {
    field.iter().fold(0, |sum, &b| (sum << 8) | u64::from(b))
}

/// Returns what precedes the first NUL.
pub fn until_nul(field: &[u8]) -> &[u8] {
    field.split(|&byte| byte == 0).next().unwrap()
}

/// Returns a command whose `len` bytes of data the transport moves. `cdws` start at dword 10.
pub fn command(opcode: u8, nsid: u32, len: u32, cdws: &[u32]) -> [u8; 64] {
    let mut sqe = [0; 64];
    put(&mut sqe, 0, &[opcode, 0x40]);
    put(&mut sqe, 4, &nsid.to_le_bytes());
    put(&mut sqe, 32, &len.to_le_bytes());
    sqe[39] = 0x5a;
    for (index, cdw) in cdws.iter().enumerate() {
        put(&mut sqe, 40 + 4 * index, &cdw.to_le_bytes());
    }
    sqe
}
