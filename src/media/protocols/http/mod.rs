//! Streams and files over HTTP(S).

use url::Url;

use super::Protocol;
use super::hls;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::formats::m3u::{Playlist, Variables};
use crate::media::source::{Body, Fetcher, Reader, read_container, web_url};
use crate::stream::{LiveSource, Scheme, TrackChoice};

pub(super) const PROTOCOL: Protocol = Protocol {
    schemes: Scheme::WEB,
    read: Some(|source, _, context| Box::pin(read(source, context))),
    write: None,
    to_read: &[],
    to_write: &[],
};

/// A directory's list may lead to the station's own, and that to the stream.
const MAX_LISTS_DEEP: u32 = 2;

async fn read(source: &LiveSource, context: &Context) -> Result<Reader, Fault> {
    read_body(Body::open_with(&source.url, source.login(), &source.headers, context).await?, 0, source.tracks).await
}

/// Tells what the body is by its first bytes, never by a name or a header. Starts near `offset_ms` if it can.
pub async fn read_body(body: Body, offset_ms: i64, choice: TrackChoice) -> Result<Reader, Fault> {
    read_within(body, offset_ms, choice, MAX_LISTS_DEEP).await
}

async fn read_within(mut body: Body, offset_ms: i64, choice: TrackChoice, lists_left: u32) -> Result<Reader, Fault> {
    if !body.is_playlist().await? {
        return read_container(body, offset_ms, choice).await;
    }
    match body.into_playlist(&Variables::default()).await? {
        (fetcher, url, Playlist::Media(listing)) => Ok(hls::read_media(&fetcher, url, listing, offset_ms, choice)),
        (fetcher, url, Playlist::Master(master)) => hls::read_master(&fetcher, &url, &master, offset_ms, choice).await,
        (fetcher, url, Playlist::Links(links)) => {
            let lists_left = lists_left.checked_sub(1).ok_or("its links lead only to more lists of links")?;
            Box::pin(read_first_of(&links, &fetcher, &url, choice, lists_left)).await
        }
    }
}

async fn read_first_of(
    links: &[String],
    fetcher: &Fetcher,
    base: &Url,
    choice: TrackChoice,
    lists_left: u32,
) -> Result<Reader, Fault> {
    let mut fault = Fault::new("it has no HTTP(S) link");
    for url in links.iter().filter_map(|link| web_url(base, link)) {
        match async { read_within(fetcher.get(&url, None).await?, 0, choice, lists_left).await }.await {
            Ok(reader) => return Ok(reader),
            Err(latest) => fault = latest,
        }
    }
    Err(fault.of("the station's list"))
}
