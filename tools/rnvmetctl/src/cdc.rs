// SPDX-License-Identifier: GPL-2.0

//! `cdc`: a central discovery controller.
//!
//! One thread runs a task for each connection and each target. They share the [`Directory`], and
//! never wait while they have borrowed it, so a peer that stalls holds up only its own task.

mod admission;
mod association;
mod auth;
mod catalog;
mod client;
mod config;
mod connection;
mod directory;
mod hosts;
mod limits;
mod logs;
mod mdns;
mod pull;
mod registration;
mod status;
mod store;
mod zones;

pub use limits::DISCOVERY_PORT;

use crate::{
    cli::{Cdc, CdcQuery},
    failure::Code,
    interrupt,
    monitor::http,
    output::note,
};
use anyhow::{Context, Result};
use config::Source;
use directory::{Directory, Shared};
use rustix::process::{getrlimit, setrlimit, Resource, Rlimit};
use sd_notify::NotifyState;
use std::{
    cell::RefCell,
    net::SocketAddr,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};
use store::Store;
use tokio::{
    net::{TcpListener, TcpSocket},
    runtime,
    task::{self, LocalSet},
    time,
};

const TICK: Duration = Duration::from_millis(250);

pub fn run(options: &Cdc) -> Result<()> {
    match &options.query {
        Some(CdcQuery::Status { json }) => status::show(&options.state, *json),
        Some(CdcQuery::Metrics) => status::show_metrics(&options.state),
        Some(CdcQuery::Check { file }) => config::check(file),
        None => {
            let runtime = runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            LocalSet::new().block_on(&runtime, serve(options))
        }
    }
}

async fn serve(options: &Cdc) -> Result<()> {
    let (mut source, config) = Source::open(options.config.as_deref())?;
    let secret = auth::Secret::load(options.secret_file.as_deref())?;
    let (store, state) = Store::open(&options.state)?;
    let files = getrlimit(Resource::Nofile);
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: files.maximum,
            ..files
        },
    )?;
    interrupt::defer()?;

    let shared = Rc::new(RefCell::new(Directory::new(state, secret)?));
    shared.borrow_mut().configure(config);
    // The name has to be the same after a crash.
    store.save(&shared).await?;
    let nqn = shared.borrow().nqn.to_string();
    let mut addresses = Vec::new();
    for &address in &options.listen {
        let listener = listen(address)
            .with_context(|| Code::InvalidInput.with(format!("cannot listen on {address}")))?;
        addresses.push(listener.local_addr()?);
        task::spawn_local(connection::accept_all(shared.clone(), listener));
    }
    task::spawn_local(status::answer_all(
        shared.clone(),
        status::listen(&options.state)?,
    ));
    if let Some(address) = options.metrics {
        let directory = options.state.clone();
        let page = Arc::new(move || status::metrics(&directory));
        task::spawn_local(http::accept_all(http::listen(address).await?, page));
    }
    let announcement = (!options.no_mdns).then(|| mdns::announce(&nqn, &addresses));
    addresses
        .iter()
        .for_each(|address| note(format!("{nqn} listens on {address}")));
    let _ = sd_notify::notify(false, &[NotifyState::Ready]);

    let store = Rc::new(store);
    task::spawn_local(publish_changes(shared.clone()));
    task::spawn_local(store::save_changes(store.clone(), shared.clone()));
    while interrupt::check().is_ok() {
        pull::start_new(&shared);
        time::sleep(TICK).await;
        source.follow(&shared).await;
        shared.borrow_mut().forget_absent_hosts();
    }
    drop(announcement);
    store.save(&shared).await
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // After a restart, all hosts come back at once.
    socket.listen(limits::MAX_CONNECTIONS as u32)
}

/// Takes at most half of the time, however often the targets change.
async fn publish_changes(shared: Shared) {
    let changed = shared.borrow().entries_changed.clone();
    loop {
        changed.notified().await;
        let start = Instant::now();
        shared.borrow_mut().publish();
        time::sleep(start.elapsed()).await;
    }
}
