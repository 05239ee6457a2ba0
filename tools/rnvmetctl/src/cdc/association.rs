// SPDX-License-Identifier: GPL-2.0

//! The discovery controller of one host: its state, and its commands.

use super::{
    catalog::Viewer,
    directory::{since_epoch, Shared},
    limits::{ADMIN_QUEUE_SIZE, INACTIVITY, MAX_DATA, MAX_KEEP_ALIVE, MDTS},
    logs::Contents,
};
use nvme_proto::{
    capsule::{field, Cqe, Sqe},
    command::{
        admin::{opcode, Admin, GetLogPage},
        fabrics::Fabrics,
        feature::{Feature, GetFeature, Select, SetFeature},
        Command, QueueKind,
    },
    connect::{Connect, ConnectData, HostIdentity, Parameter, ANY_DYNAMIC_CONTROLLER},
    discovery::hosts::{self, Information, Task},
    event::{Event, Events},
    flow::SubmissionQueue,
    gate::QueueState,
    identify::{self, build, controller},
    keep_alive::round_kato,
    limits::MAX_EVENT_REQUESTS,
    log::Page,
    nqn::Nqn,
    property::{self, Phase, Property, Registers},
    status::{Error, Status},
    text::Text,
};
use std::{
    future::Future,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    rc::Rc,
    time::Duration,
};
use tokio::{sync::Notify, time::Instant};
use uuid::Uuid;
use zerocopy::{FromZeros, IntoBytes};

/// 2.1.
const VERSION: u32 = 0x0002_0100;
const EVENTS: u32 = Event::DiscoveryChanged.bit();

pub enum Answer {
    Done(u64),
    Data(Contents),
    /// An Asynchronous Event Request waits for its event.
    Held,
    Connected(Cqe),
    /// It succeeds if this gives true.
    OnceSaved(Pin<Box<dyn Future<Output = bool>>>),
}

/// What Connect has settled.
struct Member {
    id: u16,
    host: HostIdentity,
    subnqn: Nqn,
    default_kato: u32,
}

pub struct Association {
    shared: Shared,
    peer: IpAddr,
    local: SocketAddr,
    member: Option<Member>,
    registers: Registers,
    kato: u32,
    events: Events,
    event_requests: Vec<u16>,
    pub flow: SubmissionQueue,
    /// When it ends, unless a command arrives.
    pub deadline: Instant,
    pub changed: Rc<Notify>,
}

impl Drop for Association {
    fn drop(&mut self) {
        if let Some(member) = &self.member {
            self.shared.borrow_mut().readers.remove(&member.id);
        }
    }
}

impl Association {
    /// Connect has to come before `deadline`.
    pub fn new(shared: Shared, peer: IpAddr, local: SocketAddr, deadline: Instant) -> Self {
        Self {
            shared,
            peer,
            local: SocketAddr::new(local.ip().to_canonical(), local.port()),
            member: None,
            registers: Registers::default(),
            kato: 0,
            events: Events::default(),
            event_requests: Vec::new(),
            flow: SubmissionQueue::default(),
            deadline,
            changed: Rc::default(),
        }
    }

    pub fn note_change(&mut self) {
        self.events.raise(Event::DiscoveryChanged);
    }

    pub fn take_notice(&mut self) -> Option<Cqe> {
        self.event_requests.last()?;
        let result = self.events.take()?.result();
        self.shared.borrow_mut().counters.notices += 1;
        Some(Cqe::new(
            self.event_requests.pop()?,
            self.flow.complete(),
            Ok(result.into()),
        ))
    }

    pub fn execute(&mut self, sqe: &Sqe, data: &[u8]) -> Result<Answer, Error> {
        let answer = self.dispatch(sqe, data);
        if self.member.is_some() {
            let kato = Duration::from_millis(self.kato.into()).min(MAX_KEEP_ALIVE);
            self.deadline = Instant::now() + if kato.is_zero() { INACTIVITY } else { kato };
        }
        answer
    }

    fn dispatch(&mut self, sqe: &Sqe, data: &[u8]) -> Result<Answer, Error> {
        let state = match (&self.member, self.registers.phase()) {
            (None, _) => QueueState::Unconnected,
            (Some(_), Phase::Ready) => QueueState::Ready(QueueKind::Discovery),
            (Some(_), _) => QueueState::Disabled(QueueKind::Discovery),
        };
        state.check(sqe)?;
        if sqe.opcode == hosts::OPCODE {
            return self.manage(sqe, data);
        }
        // The Host Discovery log is asked for as the discovery log is.
        let (mut plain, cdw10) = (*sqe, sqe.cdw10.get());
        let wants_hosts = sqe.opcode == opcode::GET_LOG_PAGE && cdw10 as u8 == hosts::LOG;
        if wants_hosts {
            plain.cdw10 = ((cdw10 & !0xff) | Page::Discovery as u32).into();
        }
        let command = state.admit(&plain)?;
        // Of the Fabrics commands only Connect has data, and the others have no SGL.
        if sqe.fctype().is_none() {
            command.data_len().check(sqe.sgl.length.get())?;
        }
        match command {
            Command::Fabrics(command) => self.fabrics(sqe, command, data),
            Command::Admin(Admin::GetLogPage(log)) => {
                self.get_log(&log, wants_hosts).map(Answer::Data)
            }
            Command::Admin(Admin::Identify(_)) => self.identify().map(Answer::Data),
            Command::Admin(Admin::KeepAlive) => Ok(Answer::Done(0)),
            Command::Admin(Admin::GetFeatures(get)) => {
                Ok(Answer::Done(self.get_feature(get)?.into()))
            }
            Command::Admin(Admin::SetFeatures(set)) => {
                self.set_feature(set).map(|()| Answer::Done(0))
            }
            Command::Admin(Admin::AsyncEventRequest)
                if self.event_requests.len() < MAX_EVENT_REQUESTS.into() =>
            {
                self.event_requests.push(sqe.cid.get());
                Ok(Answer::Held)
            }
            Command::Admin(Admin::AsyncEventRequest) => {
                Err(Status::ASYNC_EVENT_LIMIT_EXCEEDED.into())
            }
            _ => Err(Status::INVALID_OPCODE.at(field::OPCODE)),
        }
    }

    fn member(&self) -> Result<&Member, Error> {
        self.member
            .as_ref()
            .ok_or(Status::COMMAND_SEQUENCE_ERROR.into())
    }

    fn fabrics(&mut self, sqe: &Sqe, command: Fabrics, data: &[u8]) -> Result<Answer, Error> {
        Ok(Answer::Done(match command {
            Fabrics::Connect(connect) => return self.connect(sqe, connect, data),
            Fabrics::Get(Property::Capabilities) => {
                property::capabilities(ADMIN_QUEUE_SIZE - 1, false)
            }
            Fabrics::Get(Property::Version) => VERSION.into(),
            Fabrics::Get(Property::Configuration) => self.registers.configuration().into(),
            Fabrics::Get(Property::Status) => self.registers.status(false).into(),
            Fabrics::Get(_) => 0,
            Fabrics::Configure(cc) => {
                self.registers.configure(cc, true);
                if self.registers.phase() == Phase::Reset {
                    self.start_afresh(self.member()?.default_kato);
                }
                0
            }
            _ => return Err(Status::INVALID_FIELD.at(field::FCTYPE)),
        }))
    }

    /// A keep alive timeout asks for notices (NVMe-oF §5.4.1).
    fn start_afresh(&mut self, kato: u32) {
        self.kato = kato;
        self.events = Events::new(if kato == 0 { 0 } else { EVENTS });
        for _ in self.event_requests.drain(..) {
            self.flow.complete();
        }
    }

    fn connect(&mut self, sqe: &Sqe, connect: Connect, data: &[u8]) -> Result<Answer, Error> {
        if data.len() != nvme_proto::connect::DATA_LEN {
            return Err(Status::DATA_SGL_LENGTH_INVALID.at(field::SGL));
        }
        let ConnectData {
            host,
            subnqn,
            cntlid,
        } = ConnectData::decode(data)?;
        let checks = [
            (connect.qid == 0, Parameter::Qid),
            (connect.sqsize < ADMIN_QUEUE_SIZE, Parameter::Sqsize),
            (cntlid == ANY_DYNAMIC_CONTROLLER, Parameter::Cntlid),
            (
                [Nqn::discovery(), self.shared.borrow().nqn].contains(&subnqn),
                Parameter::Subnqn,
            ),
        ];
        if let Some((_, parameter)) = checks.into_iter().find(|(holds, _)| !holds) {
            return Err(parameter.into());
        }
        let viewer = Viewer {
            nqn: String::from_utf8_lossy(host.nqn.as_bytes()).into_owned(),
            is_local: self.peer.is_loopback(),
        };
        let id = self
            .shared
            .borrow_mut()
            .add_reader(viewer, self.peer, self.changed.clone());
        let default_kato = round_kato(connect.kato);
        self.member = Some(Member {
            id,
            host,
            subnqn,
            default_kato,
        });
        self.start_afresh(default_kato);
        let head = self
            .flow
            .complete_connect(connect.sqsize, !connect.disable_flow_control);
        Ok(Answer::Connected(Cqe::new(
            sqe.cid.get(),
            head,
            Ok(id.into()),
        )))
    }

    fn identify(&self) -> Result<Contents, Error> {
        let (member, mut id) = (self.member()?, identify::Controller::new_zeroed());
        let serial = Uuid::new_v5(&Uuid::nil(), self.shared.borrow().nqn.as_bytes()).simple();
        let facts = build::ControllerFacts {
            id: member.id,
            discovery: true,
            is_static: false,
            events: EVENTS,
            subnqn: &member.subnqn,
            version: VERSION,
            serial: &Text::<20>::formatted(serial).padded(b' '),
            model: &Text::truncated(b"rnvmet central discovery controller"),
            firmware: &Text::formatted(env!("CARGO_PKG_VERSION")),
            ieee_oui: 0,
            vendor_id: 0,
            subsystem_vendor_id: 0,
            highest_nsid: 0,
            mdts: MDTS,
            mqes: ADMIN_QUEUE_SIZE - 1,
            inline_data_len: MAX_DATA,
            sgls: controller::SGLS_TRANSPORT,
            msdbd: 1,
            queue_deletion: false,
        };
        build::controller(&facts, &mut id);
        id.dctype = controller::DCTYPE_CENTRAL;
        Ok(Contents::of_bytes(id.as_bytes().to_vec()))
    }

    fn get_log(&mut self, command: &GetLogPage, wants_hosts: bool) -> Result<Contents, Error> {
        if command.len > 4096 << MDTS {
            return Err(Status::INVALID_FIELD.at(field::CDW10));
        }
        if !command.retain_event && !wants_hosts {
            self.events.acknowledge(command.page);
        }
        let directory = self.shared.borrow();
        let reader = &directory.readers[&self.member()?.id];
        match command.page {
            _ if wants_hosts => Contents::host_log(&directory, reader, command),
            Page::Discovery => Contents::discovery_log(&directory, reader, self.local, command),
            _ => Contents::small_log(command),
        }
    }

    fn get_feature(&self, get: GetFeature) -> Result<u32, Error> {
        let default_kato = self.member()?.default_kato;
        Ok(match (get.feature, get.select) {
            (feature, Select::Capabilities) => feature.capabilities(),
            (Feature::KeepAliveTimer, Select::Current) => self.kato,
            (Feature::KeepAliveTimer, Select::Default) => default_kato,
            (_, Select::Current) => self.events.enabled,
            (_, Select::Default) if default_kato == 0 => 0,
            (_, Select::Default) => EVENTS,
        })
    }

    fn set_feature(&mut self, set: SetFeature) -> Result<(), Error> {
        match set {
            SetFeature::KeepAliveTimer(kato) => self.kato = round_kato(kato),
            SetFeature::AsyncEventConfiguration(events) if events & !EVENTS == 0 => {
                self.events.enabled = events
            }
            _ => return Err(Status::INVALID_FIELD.at(field::CDW11)),
        }
        Ok(())
    }

    /// Discovery Information Management.
    fn manage(&self, sqe: &Sqe, data: &[u8]) -> Result<Answer, Error> {
        let (task, information) = (Task::of(sqe)?, Information::parse(data)?);
        let (sender, mut directory) = ((&self.member()?.host, self.peer), self.shared.borrow_mut());
        let outcome = match directory.config.trusts(self.peer) {
            true => directory
                .hosts
                .apply(task, &information, sender, since_epoch()),
            false => Err(Status::OPERATION_DENIED),
        };
        if let Err(status) = outcome {
            directory.counters.refused_registrations += 1;
            directory.complain(
                self.peer,
                format!(
                    "a host's registration is refused with status {:#x}",
                    status.code()
                ),
            );
            return Err(status.into());
        }
        Ok(Answer::OnceSaved(Box::pin(directory.saving.confirmation())))
    }
}
