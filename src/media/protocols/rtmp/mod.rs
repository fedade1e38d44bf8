//! RTMP and RTMPS, on our own sockets. The chunk layer and AMF, which do no I/O, are in `formats`.

mod client;
mod connection;
mod login;
mod server;
mod target;

pub use server::{Publisher, Received};

use super::Protocol;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::source::{Reader, read_tags};
use crate::stream::{LiveSource, Scheme, UrlParts};
use client::{Client, Endpoint};

pub(super) const PROTOCOL: Protocol = Protocol {
    schemes: &[Scheme::Rtmp, Scheme::Rtmps],
    read: Some(|source, url, context| Box::pin(read(source, url, context))),
    write: Some(|target, url, link, context| Box::pin(target::write(target, url, link, context))),
    to_read: &[],
    to_write: &[],
};

async fn read(source: &LiveSource, url: UrlParts<'_>, context: &Context) -> Result<Reader, Fault> {
    let (app, stream_name) = url.app_and_stream().ok_or("the URL has no stream name")?;
    let endpoint = Endpoint { url, app, stream_name, login: source.login(), extra_codecs: &[] };
    Ok(read_tags(Client::play(&context.network(), &endpoint).await?))
}
