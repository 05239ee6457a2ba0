// SPDX-License-Identifier: GPL-2.0

//! A TCP connection, with or without TLS.

use anyhow::{anyhow, Context, Result};
use openssl::ssl::{Ssl, SslContext, SslMethod, SslVersion};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

const STALL_LIMIT: Duration = Duration::from_secs(60);

pub trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

/// A TLS PSK as the target's keyring holds it.
#[derive(Clone)]
pub struct Psk {
    pub identity: String,
    pub key: String,
}

pub fn open(address: &str, psk: Option<&Psk>) -> Result<Box<dyn Stream>> {
    let stream = TcpStream::connect(address).with_context(|| format!("connecting to {address}"))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(STALL_LIMIT))?;
    stream.set_write_timeout(Some(STALL_LIMIT))?;
    let Some(Psk { identity, key }) = psk.cloned() else {
        return Ok(Box::new(stream));
    };

    let mut context = SslContext::builder(SslMethod::tls_client())?;
    context.set_min_proto_version(Some(SslVersion::TLS1_3))?;
    context.set_ciphersuites("TLS_AES_128_GCM_SHA256")?;
    context.set_read_ahead(true);
    context.set_psk_client_callback(move |_, _, mut identity_out, mut key_out| {
        // A length of zero fails the handshake.
        Ok(write!(identity_out, "{identity}\0")
            .and_then(|()| key_out.write_all(key.as_bytes()))
            .map_or(0, |()| key.len()))
    });
    let session = Ssl::new(&context.build())?.connect(stream);
    Ok(Box::new(session.map_err(|error| anyhow!("TLS: {error}"))?))
}
