// SPDX-License-Identifier: GPL-2.0

//! The data of commands. A log is fixed when its command arrives, and is laid out piece by piece
//! as the host takes it.

use super::{
    catalog::{Catalog, Viewer},
    directory::{Directory, Reader},
    hosts::Registration,
    limits::ADMIN_QUEUE_SIZE,
};
use nvme_proto::{
    command::{admin::GetLogPage, QueueKind},
    connect::ANY_DYNAMIC_CONTROLLER,
    discovery::{
        hosts::{self, HostEntry, LogHeader},
        AddressFamily, Entry, Header, SubsystemType, TransportType, EFLAGS_NO_CONNECTIVITY,
        EFLAGS_PERSISTENT_CONNECTIONS, RECORD_LEN, TREQ_FLOW_CONTROL_OPTIONAL,
    },
    log::{build, Page, SUPPORTED},
    status::Error,
    text::Text,
    window::Window,
};
use std::{net::SocketAddr, ops::Range, rc::Rc};
use zerocopy::{FromZeros, IntoBytes};

pub struct Contents {
    /// Where in the whole the command's data starts.
    offset: usize,
    /// The start of the whole.
    head: Vec<u8>,
    rest: Rest,
}

enum Rest {
    Zeroes,
    Entries(Rc<Catalog>, Viewer, Vec<Range<usize>>),
    /// Those that the command reads, each with its position.
    Hosts(Vec<(usize, Rc<str>, Rc<Registration>)>),
}

fn record(bytes: &[u8]) -> Vec<u8> {
    [bytes, &vec![0; RECORD_LEN - bytes.len()]].concat()
}

impl Contents {
    pub fn of_bytes(head: Vec<u8>) -> Self {
        Self {
            offset: 0,
            head,
            rest: Rest::Zeroes,
        }
    }

    fn of_log(command: &GetLogPage, len: usize, head: Vec<u8>, rest: Rest) -> Result<Self, Error> {
        build::check_offset(command, len)?;
        Ok(Self {
            offset: command.offset as usize,
            head,
            rest,
        })
    }

    /// The list of logs, or the error log, which stays empty.
    pub fn small_log(command: &GetLogPage) -> Result<Self, Error> {
        let mut head = vec![0; RECORD_LEN];
        let mut window = Window::<&mut [u8]>::new(&mut head[..], 0);
        let len = match command.page {
            Page::Supported => {
                window.put(4 * usize::from(hosts::LOG), &SUPPORTED.to_le_bytes());
                build::supported_logs(QueueKind::Discovery, &mut window)
            }
            _ => build::errors(std::iter::empty(), &mut window),
        };
        Self::of_log(command, len, head, Rest::Zeroes)
    }

    pub fn discovery_log(
        directory: &Directory,
        reader: &Reader,
        local: SocketAddr,
        command: &GetLogPage,
    ) -> Result<Self, Error> {
        let view = directory
            .catalog
            .view(&directory.config.zones, &reader.viewer);
        let count = 1 + view.iter().map(Range::len).sum::<usize>();
        let header = Header {
            genctr: reader.generation.into(),
            numrec: (count as u64).into(),
            recfmt: 0.into(),
        };
        let mut own = Entry::new_zeroed();
        (own.trtype, own.adrfam) = (
            TransportType::Tcp as u8,
            AddressFamily::of(local.ip()) as u8,
        );
        (own.subtype, own.treq) = (SubsystemType::Current as u8, TREQ_FLOW_CONTROL_OPTIONAL);
        [own.cntlid, own.asqsz, own.eflags] = [
            ANY_DYNAMIC_CONTROLLER,
            ADMIN_QUEUE_SIZE,
            EFLAGS_PERSISTENT_CONNECTIONS,
        ]
        .map(Into::into);
        own.subnqn = directory.nqn.to_field();
        own.traddr = Text::<64>::formatted(local.ip()).padded(b' ');
        own.trsvcid = Text::<32>::formatted(local.port()).padded(b' ');
        let head = [header.as_bytes(), own.as_bytes()].map(record).concat();
        let rest = Rest::Entries(directory.catalog.clone(), reader.viewer.clone(), view);
        Self::of_log(command, (count + 1) * RECORD_LEN, head, rest)
    }

    /// A host sees those that share a zone with it, and a stranger none: it could claim their names.
    pub fn host_log(
        directory: &Directory,
        reader: &Reader,
        command: &GetLogPage,
    ) -> Result<Self, Error> {
        let (zones, own) = (&directory.config.zones, reader.viewer.nqn.as_str());
        let (is_trusted, is_neighbour) = (
            directory.config.trusts(reader.address),
            zones.neighbours_of(own),
        );
        let visible = directory
            .hosts
            .by_name
            .iter()
            .filter(|(name, _)| is_trusted && (***name == *own || is_neighbour(name)));
        let wanted = command.offset..command.offset.saturating_add(command.len);
        let (mut len, mut count, mut read) = (RECORD_LEN, 0, Vec::new());
        for (name, entry) in
            visible.flat_map(|(name, host)| host.entries.iter().map(move |entry| (name, entry)))
        {
            let start = len;
            len += HostEntry::len_in_log(entry.label.len().min(256));
            count += 1;
            if (start as u64) < wanted.end && len as u64 > wanted.start {
                read.push((start, name.clone(), entry.clone()));
            }
        }
        let header = LogHeader {
            genctr: directory.hosts.generation.into(),
            numrec: count.into(),
            recfmt: 0.into(),
            hdlpf: u8::from(is_trusted && zones.count() == 0),
            unused19: 0,
            thdlpl: (len as u32).into(),
        };
        Self::of_log(command, len, header.as_bytes().to_vec(), Rest::Hosts(read))
    }

    /// Writes the command's data from `start` on. `piece` is zeroed.
    pub fn fill(&self, start: usize, piece: &mut [u8]) {
        let mut window = Window::<&mut [u8]>::new(piece, (self.offset + start) as u64);
        let (first, end) = (window.start(), window.end());
        window.put(0, &self.head[..]);
        match &self.rest {
            Rest::Zeroes => {}
            Rest::Entries(catalog, viewer, view) => {
                let skipped = first.saturating_sub(self.head.len()) / RECORD_LEN;
                let positions = (self.head.len() + skipped * RECORD_LEN..end).step_by(RECORD_LEN);
                for (position, listed) in positions.zip(catalog.entries(viewer, view, skipped)) {
                    let mut entry = listed.path.entry();
                    entry.eflags = if listed.is_cut_off {
                        EFLAGS_NO_CONNECTIVITY
                    } else {
                        0
                    }
                    .into();
                    window.put(position, &entry);
                }
            }
            Rest::Hosts(all) => {
                let skipped = all
                    .partition_point(|(position, ..)| *position <= first)
                    .saturating_sub(1);
                for (position, name, registration) in
                    all[skipped..].iter().take_while(|(at, ..)| *at < end)
                {
                    let mut bytes = Vec::new();
                    registration
                        .entry(name)
                        .inspect(|entry| entry.emit(&mut bytes));
                    window.put(*position, &bytes[..]);
                }
            }
        }
    }
}
