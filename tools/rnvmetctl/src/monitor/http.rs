// SPDX-License-Identifier: GPL-2.0

//! Metrics over HTTP.

use super::{metrics, Snapshot};
use crate::output::note;
use anyhow::{Context, Result};
use http_body_util::Full;
use hyper::{
    body::{Bytes, Incoming},
    header::{HeaderValue, CONTENT_TYPE},
    server::conn::http1,
    service::service_fn,
    Method, Request, Response, StatusCode,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};
use tokio::{
    net::{TcpListener, TcpStream},
    runtime,
    sync::Semaphore,
    task, time,
};

/// Further ones wait in the socket's backlog.
const MAX_CONNECTIONS: usize = 64;

const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(60);

/// Makes the page. It may block.
pub type Scrape = Arc<dyn Fn() -> Result<String> + Send + Sync>;

pub fn serve(address: SocketAddr) -> Result<()> {
    // With one thread for them, scrapes take turns, and many cannot load the server more than one.
    let mut runtime = runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().max_blocking_threads(1).build()?;
    let scrape = Arc::new(|| Ok(metrics::exposition(&Snapshot::take()?)));
    runtime.block_on(async { accept_all(listen(address).await?, scrape).await })
}

pub async fn listen(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    note(format!("serving http://{}/metrics", listener.local_addr()?));
    Ok(listener)
}

pub async fn accept_all(listener: TcpListener, scrape: Scrape) -> Result<()> {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let (permit, scrape) = (Arc::clone(&room).acquire_owned().await?, scrape.clone());
        match listener.accept().await {
            Ok((stream, _)) => drop(task::spawn(async move {
                let _ = time::timeout(CONNECTION_TIMEOUT, converse(stream, scrape)).await;
                drop(permit);
            })),
            Err(error) => {
                note(format!("cannot accept a connection: {error}"));
                time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn converse(stream: TcpStream, scrape: Scrape) -> hyper::Result<()> {
    let mut server = http1::Builder::new();
    server
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT);
    server
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(16 << 10);
    server
        .serve_connection(
            TokioIo::new(stream),
            service_fn(move |request| answer(request, scrape.clone())),
        )
        .await
}

async fn answer(
    request: Request<Incoming>,
    scrape: Scrape,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => match run(scrape).await {
            Ok(page) => (StatusCode::OK, page),
            Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}\n")),
        },
        (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, String::new()),
        _ => (
            StatusCode::NOT_FOUND,
            "The metrics are at /metrics.\n".into(),
        ),
    };
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let format = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, format);
    Ok(response)
}

async fn run(scrape: Scrape) -> Result<String> {
    task::spawn_blocking(move || scrape()).await?
}
