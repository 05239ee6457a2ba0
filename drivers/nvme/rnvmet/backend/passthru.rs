// SPDX-License-Identifier: GPL-2.0

//! A whole NVMe controller, which gets the hosts' own commands.

use crate::{
    model::{
        backend::{
            self, Backend, DriveFacts, Geometry, PreparedIo, Start, Storage, Timeouts, Usage,
        },
        operation::Operation,
        request::{self, Request, Slot},
    },
    refusal::{refuse, Refusal, Verdict},
};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};
use kernel_ext::{
    block::RequestPages,
    io::{Payload, Transfer, Wait},
    nvme::drive::{self, Command, Completion, Drive, DriveIo, Namespace},
    page::{PageBuffer, PagePool},
};
use nvme_proto::{
    capsule::{field, Sqe},
    command::{self, admin, nvm},
    identify::{self, controller},
    passthru::{
        self,
        length::{self, Format, Length},
        Passthru,
    },
    status::{Error, Outcome, Status},
};
use zerocopy::{FromBytes, FromZeros};

/// The first with Fabrics.
const MIN_VERSION: u32 = 0x0001_0201;

/// A drive with what is needed to check its commands.
struct PassthruBackend {
    drive: Drive,
    timeouts: Arc<Timeouts>,
    has_write_cache: bool,
    /// Whether the vendor's admin commands, and its I/O commands, have the standard format.
    standard_formats: [bool; 2],
}

pub(super) fn open(path: &CStr, timeouts: Arc<Timeouts>) -> Verdict<KBox<dyn Backend>> {
    let drive = match Drive::open(path) {
        Ok(drive) => drive,
        Err(EINVAL) => return refuse(EINVAL, "not an NVMe controller, such as /dev/nvme0:"),
        Err(error) => return refuse(error, "cannot open"),
    };
    let data = read_identify(&drive, 0x01).map_err(|e| Refusal::new(e, "cannot identify"))?;
    let (id, _) = identify::Controller::ref_from_prefix(data.chunk(0)).map_err(|_| EINVAL)?;
    if id.cntrltype == controller::TYPE_DISCOVERY {
        return refuse(EINVAL, "a discovery controller has nothing to export:");
    }
    let backend = PassthruBackend {
        has_write_cache: id.vwc & controller::VWC_PRESENT != 0,
        standard_formats: [id.avscc, id.nvscc].map(|f| f & controller::VSCC_STANDARD_FORMAT != 0),
        drive,
        timeouts,
    };
    Ok(KBox::new(backend, GFP_KERNEL)?)
}

/// Sends a command of our own.
fn ask(drive: &Drive, namespace: Option<&Namespace>, sqe: &Sqe, data: &mut PageBuffer) -> Result {
    let command = Command::new(zerocopy::transmute_ref!(sqe));
    match drive.execute(namespace, &command, data.into())?.status {
        0 => Ok(()),
        _ => Err(EIO),
    }
}

fn read_identify(drive: &Drive, cns: u32) -> Result<PageBuffer> {
    let (mut sqe, mut data) = (Sqe::new_zeroed(), PageBuffer::default());
    (sqe.opcode, sqe.cdw10) = (admin::opcode::IDENTIFY, cns.into());
    PagePool::new(0).fill(&mut data, identify::LEN)?;
    ask(drive, None, &sqe, &mut data).map(|()| data)
}

impl PassthruBackend {
    fn check_len(&self, len: u32) -> Result<(), Error> {
        let fits = u64::from(len) <= self.drive.max_transfer();
        fits.then_some(())
            .ok_or(Status::INVALID_FIELD.at(field::SGL))
    }

    fn prepare_admin(&self, sqe: &Sqe, len: u32, is_vendors: bool) -> Result<Command, Error> {
        let [is_standard, _] = self.standard_formats;
        self.check_len(len)?;
        length::check_vendor(sqe, len, is_vendors && is_standard)?;
        let mut command = Command::new(zerocopy::transmute_ref!(sqe));
        command.timeout = self.timeouts.admin.load(Relaxed);
        Ok(command)
    }
}

fn start(mut request: Request, _: Transfer, wait: Wait) {
    let Some(reference) = &request.namespace else {
        return;
    };
    // A command that does not wait would take the tag that an earlier one sleeps for.
    if wait == Wait::No && reference.has_deferred() {
        return request::defer(request);
    }
    let prepared = reference.backend.drive().ok_or(Slot::UNDECIDED);
    match prepared.and_then(|drive| drive.prepare(&request.sqe, request.data_len)) {
        Ok((namespace, command)) if namespace.has_effects(&command) => {
            request.operation = Operation::Execute;
            request::defer(request);
        }
        Ok((namespace, command)) => drive::submit(request, &namespace, &command, wait),
        Err(error) => request::complete(request, Err(error)),
    }
}

impl Backend for PassthruBackend {
    fn geometry(&self) -> Geometry {
        Geometry::default()
    }

    fn size(&self) -> u64 {
        0
    }

    fn storage(&self) -> Storage<'_> {
        Storage::Drive(&self.drive)
    }

    fn starter(&self) -> Start {
        start
    }

    fn takes(&self, pages: &RequestPages, _: Usage) -> bool {
        // They come from an NVMe queue, and so are aligned as a drive wants them.
        pages.count() <= self.drive.max_pages()
    }

    fn flush(&self) -> Result {
        if !self.has_write_cache {
            return Ok(());
        }
        let mut sqe = Sqe::new_zeroed();
        sqe.opcode = nvm::opcode::FLUSH;
        let list = read_identify(&self.drive, 0x02)?;
        let nsids = <[[u8; 4]]>::ref_from_bytes(list.chunk(0)).unwrap_or_default();
        let nsids = nsids.iter().map(|&nsid| u32::from_le_bytes(nsid));
        nsids.take_while(|&nsid| nsid != 0).try_for_each(|nsid| {
            sqe.nsid = nsid.into();
            // The driver has none for a namespace that it cannot use.
            self.drive.namespace(nsid).map_or(Ok(()), |namespace| {
                let mut no_data = PageBuffer::default();
                ask(&self.drive, Some(&namespace), &sqe, &mut no_data)
            })
        })
    }

    fn drive(&self) -> Option<&dyn backend::Drive> {
        Some(self)
    }
}

impl backend::Drive for PassthruBackend {
    fn facts(&self) -> DriveFacts {
        let pages = self.drive.max_transfer() / 4096;
        DriveFacts {
            version: self.drive.version().max(MIN_VERSION),
            has_command_sets: self.drive.has_command_sets(),
            mdts: pages.checked_ilog2().unwrap_or(0).max(1) as u8,
        }
    }

    fn prepare(&self, sqe: &Sqe, len: u32) -> Result<PreparedIo, Error> {
        let namespace = self.drive.namespace(sqe.nsid.get());
        let namespace = namespace.ok_or(Status::INVALID_NAMESPACE.at(field::NSID))?;
        let ((csi, block_shift, metadata_len), [_, has_standard_vendor_format]) =
            (namespace.format(), self.standard_formats);
        let format = Format {
            csi,
            block_shift,
            has_metadata: metadata_len != 0,
            has_standard_vendor_format,
        };
        self.check_len(len)?;
        let mut command = Command::new(zerocopy::transmute_ref!(sqe));
        command.wants_sgl = length::check_io(sqe, len, format)? == Length::Unknown;
        command.timeout = self.timeouts.io.load(Relaxed);
        Ok((namespace, command))
    }

    fn execute(&self, sqe: &Sqe, request: &mut Slot) -> Outcome {
        let len = request.data_len;
        let (namespace, command) = match request.command? {
            command::Command::Passthru(Passthru::Io(_)) => {
                let (namespace, command) = self.prepare(sqe, len)?;
                (Some(namespace), command)
            }
            admin => {
                let is_vendors = matches!(admin, command::Command::Passthru(Passthru::Vendor(_)));
                (None, self.prepare_admin(sqe, len, is_vendors)?)
            }
        };
        let ended = self
            .drive
            .execute(namespace.as_ref(), &command, request.payload());
        let ended = ended.map_err(|error| backend::status_of(error, false))?;
        passthru::outcome(ended.status, ended.result)
    }
}

impl DriveIo for Slot {
    #[inline]
    fn payload(&mut self) -> Payload<'_> {
        self.memory()
    }

    #[inline]
    fn complete(request: Request, completion: Result<Completion>) {
        match completion {
            Ok(ended) => request::complete(request, passthru::outcome(ended.status, ended.result)),
            Err(error) => backend::complete(request, Err(error)),
        }
    }
}
