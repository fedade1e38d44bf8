//! Streams and files over HTTP(S).

use super::Protocol;
use super::hls;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::source::{Body, Reader, read_container};
use crate::stream::{LiveSource, Scheme};

pub(super) const PROTOCOL: Protocol = Protocol {
    schemes: Scheme::WEB,
    read: Some(|source, _, context| Box::pin(read(source, context))),
    write: None,
    to_read: &[],
    to_write: &[],
};

const SNIFFED_BYTES: usize = 16;

async fn read(source: &LiveSource, context: &Context) -> Result<Reader, Fault> {
    read_body(Body::open(&source.url, source.login(), context).await?, 0).await
}

/// Tells what the body is by its first bytes, never by a name or a header. Starts near `offset_ms` if it can.
pub async fn read_body(mut body: Body, offset_ms: i64) -> Result<Reader, Fault> {
    let start = body.peek(SNIFFED_BYTES).await?;
    if start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start).trim_ascii_start().starts_with(b"#EXTM3U") {
        hls::read(body, offset_ms).await
    } else {
        read_container(body, offset_ms).await
    }
}
