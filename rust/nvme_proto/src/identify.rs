// SPDX-License-Identifier: GPL-2.0

//! The structures that Identify returns, each as far as the last field that we fill.

pub mod build;

use crate::wire::{wire_struct, U16, U32, U64};

/// The length of every structure, with the zeroes that follow what is defined here.
pub const LEN: usize = 4096;

/// Values for the fields of [`Controller`].
#[allow(missing_docs)]
pub mod controller {
    pub const CMIC_MULTI_PORT: u8 = 1 << 0;
    pub const CMIC_MULTI_CONTROLLER: u8 = 1 << 1;
    pub const CMIC_ANA: u8 = 1 << 3;
    pub const CTRATT_128_BIT_HOST_ID: u32 = 1 << 0;
    pub const CTRATT_TRAFFIC_BASED_KEEP_ALIVE: u32 = 1 << 6;
    pub const TYPE_IO: u8 = 1;
    pub const TYPE_DISCOVERY: u8 = 2;
    pub const DCTYPE_CENTRAL: u8 = 2;
    pub const FRMW_ONE_READ_ONLY_SLOT: u8 = 0b11;
    pub const LPA_SMART_PER_NAMESPACE: u8 = 1 << 0;
    pub const LPA_COMMAND_EFFECTS: u8 = 1 << 1;
    pub const LPA_EXTENDED_DATA: u8 = 1 << 2;
    pub const ANACAP_ALL_STATES: u8 = 0x1f;
    pub const SQES_64_BYTES: u8 = 0x66;
    pub const CQES_16_BYTES: u8 = 0x44;
    pub const ONCS_COMPARE: u16 = 1 << 0;
    pub const ONCS_DATASET_MANAGEMENT: u16 = 1 << 2;
    pub const ONCS_WRITE_ZEROES: u16 = 1 << 3;
    pub const ONCS_SAVE_AND_SELECT: u16 = 1 << 4;
    pub const ONCS_VERIFY: u16 = 1 << 7;
    pub const ONCS_COPY: u16 = 1 << 8;
    pub const FUSES_COMPARE_AND_WRITE: u16 = 1 << 0;
    pub const ONCS_ALL_FAST_COPY: u16 = 1 << 10;
    pub const OCFS_FORMAT_0: u16 = 1 << 0;
    pub const OCFS_FORMAT_2: u16 = 1 << 2;
    pub const VSCC_STANDARD_FORMAT: u8 = 1 << 0;
    pub const ONCS_RESERVATIONS: u16 = 1 << 5;
    pub const VWC_PRESENT: u8 = 1 << 0;
    pub const VWC_NO_BROADCAST_FLUSH: u8 = 0b10 << 1;
    pub const NWPC_WRITE_PROTECT: u8 = 1 << 0;
    pub const SGLS_SUPPORTED: u32 = 1 << 0;
    pub const SGLS_KEYED: u32 = 1 << 2;
    pub const SGLS_OFFSET: u32 = 1 << 20;
    pub const SGLS_TRANSPORT: u32 = 1 << 21;
    pub const FCATT_STATIC: u8 = 1 << 0;
    pub const OFCS_DISCONNECT: u16 = 1 << 0;
}

wire_struct! {
    /// Identify Controller.
    pub struct Controller: 1807 {
        pub vid: U16,
        pub ssvid: U16,
        pub sn: [u8; 20],
        pub mn: [u8; 40],
        pub fr: [u8; 8],
        pub rab: u8,
        pub ieee: [u8; 3],
        pub cmic: u8,
        pub mdts: u8,
        pub cntlid: U16,
        pub ver: U32,
        unused84: [u8; 8],
        pub oaes: U32,
        pub ctratt: U32,
        unused100: [u8; 11],
        pub cntrltype: u8,
        unused112: [u8; 146],
        pub acl: u8,
        pub aerl: u8,
        pub frmw: u8,
        pub lpa: u8,
        pub elpe: u8,
        pub npss: u8,
        pub avscc: u8,
        unused265: [u8; 7],
        pub hmpre: U32,
        pub hmmin: U32,
        unused280: [u8; 40],
        pub kas: U16,
        unused322: [u8; 18],
        pub endgidmax: U16,
        pub anatt: u8,
        pub anacap: u8,
        pub anagrpmax: U32,
        pub nanagrpid: U32,
        unused352: [u8; 160],
        pub sqes: u8,
        pub cqes: u8,
        pub maxcmd: U16,
        pub nn: U32,
        pub oncs: U16,
        pub fuses: U16,
        pub fna: u8,
        pub vwc: u8,
        unused526: [u8; 4],
        pub nvscc: u8,
        pub nwpc: u8,
        pub acwu: U16,
        pub ocfs: U16,
        pub sgls: U32,
        pub mnan: U32,
        unused544: [u8; 224],
        pub subnqn: [u8; 256],
        unused1024: [u8; 768],
        pub ioccsz: U32,
        pub iorcsz: U32,
        pub icdoff: U16,
        pub fcatt: u8,
        pub msdbd: u8,
        pub ofcs: U16,
        pub dctype: u8,
    }
}

/// Values for the fields of [`Namespace`] and [`IndependentNamespace`].
#[allow(missing_docs)]
pub mod namespace {
    pub const NSFEAT_ATOMICS: u8 = 1 << 1;
    pub const NSFEAT_OPTIMAL_SIZES: u8 = 0b11 << 4;
    pub const FLBAS_EXTENDED: u8 = 1 << 4;
    pub const MC_EXTENDED: u8 = 1 << 0;
    pub const DPC_TYPE_1: u8 = 1 << 0;
    pub const DPC_TYPE_3: u8 = 1 << 2;
    pub const DPC_LAST_BYTES: u8 = 1 << 4;
    pub const OZCS_READ_ACROSS_ZONES: u16 = 1 << 0;
    pub const NMIC_SHARED: u8 = 1 << 0;
    pub const DLFEAT_READS_ZEROES: u8 = 0b001;
    pub const DLFEAT_WRITE_ZEROES_DEALLOCATES: u8 = 1 << 3;
    pub const NSATTR_WRITE_PROTECTED: u8 = 1 << 0;
    pub const INDEPENDENT_ROTATIONAL: u8 = 1 << 4;
    pub const INDEPENDENT_NO_WRITE_CACHE: u8 = 1 << 5;
    pub const NSTAT_READY: u8 = 1 << 0;
    pub const DESCRIPTOR_EUI64: u8 = 1;
    pub const DESCRIPTOR_NGUID: u8 = 2;
    pub const DESCRIPTOR_UUID: u8 = 3;
    pub const DESCRIPTOR_COMMAND_SET: u8 = 4;
}

wire_struct! {
    /// Identify Namespace, with one LBA format.
    pub struct Namespace: 132 {
        pub nsze: U64,
        pub ncap: U64,
        pub nuse: U64,
        pub nsfeat: u8,
        pub nlbaf: u8,
        pub flbas: u8,
        pub mc: u8,
        pub dpc: u8,
        pub dps: u8,
        pub nmic: u8,
        pub rescap: u8,
        pub fpi: u8,
        pub dlfeat: u8,
        pub nawun: U16,
        pub nawupf: U16,
        pub nacwu: U16,
        unused40: [u8; 24],
        pub npwg: U16,
        pub npwa: U16,
        pub npdg: U16,
        pub npda: U16,
        pub nows: U16,
        pub mssrl: U16,
        pub mcl: U32,
        pub msrc: u8,
        unused81: [u8; 11],
        pub anagrpid: U32,
        unused96: [u8; 3],
        pub nsattr: u8,
        pub nvmsetid: U16,
        pub endgid: U16,
        pub nguid: [u8; 16],
        pub eui64: [u8; 8],
        pub ms: U16,
        pub lbads: u8,
        pub rp: u8,
    }
}

wire_struct! {
    /// Identify Controller, the part that is specific to the NVM command set.
    pub struct NvmController: 2 {
        pub vsl: u8,
        pub wzsl: u8,
    }
}

wire_struct! {
    /// Identify Namespace, the part that is specific to the NVM command set.
    pub struct NvmNamespace: 288 {
        unused0: [u8; 268],
        pub npdgl: U32,
        unused272: [u8; 12],
        pub npdal: U32,
    }
}

wire_struct! {
    /// Identify Controller, the part that is specific to the zoned command set.
    pub struct ZonedController: 1 {
        pub zasl: u8,
    }
}

wire_struct! {
    /// Identify Namespace, the part that is specific to the zoned command set.
    pub struct ZonedNamespace: 2824 {
        pub zoc: U16,
        pub ozcs: U16,
        pub mar: U32,
        pub mor: U32,
        unused12: [u8; 2804],
        pub zsze: U64,
    }
}

wire_struct! {
    /// Identify Namespace, the part that is independent of the command set.
    pub struct IndependentNamespace: 15 {
        pub nsfeat: u8,
        pub nmic: u8,
        pub rescap: u8,
        pub fpi: u8,
        pub anagrpid: U32,
        pub nsattr: u8,
        unused9: [u8; 3],
        pub endgid: U16,
        pub nstat: u8,
    }
}
