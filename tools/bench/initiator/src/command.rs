// SPDX-License-Identifier: GPL-2.0

//! Submission and completion queue entries.

const OPCODE_WRITE: u8 = 0x01;
const OPCODE_READ: u8 = 0x02;
const OPCODE_GET_LOG_PAGE: u8 = 0x02;
const OPCODE_IDENTIFY: u8 = 0x06;
const OPCODE_SET_FEATURES: u8 = 0x09;
const OPCODE_FABRICS: u8 = 0x7f;
const FCTYPE_PROPERTY_SET: u8 = 0x00;
const FCTYPE_CONNECT: u8 = 0x01;
const FCTYPE_PROPERTY_GET: u8 = 0x04;
const FEATURE_NUMBER_OF_QUEUES: u8 = 0x07;
const PSDT_SGL: u8 = 0x40;
const SGL_IN_CAPSULE: u8 = 0x01;
const SGL_TRANSPORT: u8 = 0x5a;

/// A submission queue entry.
#[derive(Clone, Copy)]
pub struct Command(pub [u8; 64]);

impl Command {
    fn new(opcode: u8) -> Self {
        Self([0; 64]).with(0, &[opcode, PSDT_SGL]).transport_data(0)
    }

    fn with(mut self, offset: usize, field: &[u8]) -> Self {
        self.0[offset..][..field.len()].copy_from_slice(field);
        self
    }

    pub fn connect(qid: u16, entries: u16) -> Self {
        Self::new(OPCODE_FABRICS)
            .with(4, &[FCTYPE_CONNECT])
            .with(42, &qid.to_le_bytes())
            .with(44, &(entries - 1).to_le_bytes())
    }

    /// Sets the Keep Alive Timeout of a Connect.
    pub fn kato(self, milliseconds: u32) -> Self {
        self.with(48, &milliseconds.to_le_bytes())
    }

    /// Reads a property of four bytes.
    pub fn property_get(offset: u32) -> Self {
        Self::new(OPCODE_FABRICS)
            .with(4, &[FCTYPE_PROPERTY_GET])
            .with(44, &offset.to_le_bytes())
    }

    /// Writes a property of four bytes.
    pub fn property_set(offset: u32, value: u32) -> Self {
        Self::new(OPCODE_FABRICS)
            .with(4, &[FCTYPE_PROPERTY_SET])
            .with(44, &offset.to_le_bytes())
            .with(48, &value.to_le_bytes())
    }

    pub fn identify(cns: u8, nsid: u32) -> Self {
        Self::new(OPCODE_IDENTIFY)
            .with(4, &nsid.to_le_bytes())
            .with(40, &[cns])
    }

    pub fn get_log_page(lid: u8, offset: usize, len: usize) -> Self {
        Self::new(OPCODE_GET_LOG_PAGE)
            .with(40, &[lid])
            .with(42, &(len as u32 / 4 - 1).to_le_bytes())
            .with(48, &(offset as u64).to_le_bytes())
            .transport_data(len)
    }

    pub fn set_queue_count(queues: u16) -> Self {
        let zero_based = (queues - 1).to_le_bytes();
        Self::new(OPCODE_SET_FEATURES)
            .with(40, &[FEATURE_NUMBER_OF_QUEUES])
            .with(44, &zero_based)
            .with(46, &zero_based)
    }

    pub fn read(nsid: u32, slba: u64, nlb: u16) -> Self {
        Self::new(OPCODE_READ).blocks(nsid, slba, nlb)
    }

    pub fn write(nsid: u32, slba: u64, nlb: u16) -> Self {
        Self::new(OPCODE_WRITE).blocks(nsid, slba, nlb)
    }

    fn blocks(self, nsid: u32, slba: u64, nlb: u16) -> Self {
        self.with(4, &nsid.to_le_bytes())
            .with(40, &slba.to_le_bytes())
            .with(48, &nlb.to_le_bytes())
    }

    pub fn cid(self, cid: u16) -> Self {
        self.with(2, &cid.to_le_bytes())
    }

    pub fn in_capsule_data(self, len: usize) -> Self {
        self.sgl(SGL_IN_CAPSULE, len)
    }

    pub fn transport_data(self, len: usize) -> Self {
        self.sgl(SGL_TRANSPORT, len)
    }

    fn sgl(self, identifier: u8, len: usize) -> Self {
        self.with(32, &(len as u32).to_le_bytes())
            .with(39, &[identifier])
    }
}

/// The fields of a completion queue entry that the initiator looks at.
#[derive(Clone, Copy)]
pub struct Completion {
    pub result: u32,
    pub cid: u16,
    pub status: u16,
}

impl Completion {
    pub fn parse(cqe: &[u8]) -> Self {
        Self {
            result: le32(cqe, 0),
            cid: le16(cqe, 12),
            status: le16(cqe, 14) >> 1,
        }
    }
}

pub fn le16(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes([bytes[at], bytes[at + 1]])
}

pub fn le32(bytes: &[u8], at: usize) -> u32 {
    u32::from(le16(bytes, at)) | (u32::from(le16(bytes, at + 2)) << 16)
}

pub fn le64(bytes: &[u8], at: usize) -> u64 {
    u64::from(le32(bytes, at)) | (u64::from(le32(bytes, at + 4)) << 32)
}
