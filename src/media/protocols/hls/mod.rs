//! HLS, live or on demand. Our own client fetches playlists, segments and keys; GStreamer only demuxes.

mod fetch;
mod merge;
mod rendition;

use std::time::Duration;

use futures_util::stream::try_unfold;
use m3u8_rs::{AlternativeMediaType, MasterPlaylist, MediaPlaylist, Playlist};
use url::Url;

use crate::media::budget::Budget;
use crate::media::fault::Fault;
use crate::media::frames::Track;
use crate::media::source::{Body, Fetcher, Origin, Reader};
use crate::media::timing::UNRELATED_MS;
use merge::{Input, merge};
use rendition::Rendition;

const MAX_PLAYLIST_BYTES: usize = 8 << 20;

pub async fn read(body: Body, offset_ms: i64) -> Result<Reader, Fault> {
    let (fetcher, url) = body.web_origin().ok_or("HLS can be played only from an HTTP(S) URL")?;
    // The main rendition, then a separate audio one if the master playlist has it.
    let playlists = match parse(body, &fetcher.budget).await? {
        Playlist::MediaPlaylist(playlist) => vec![(url, playlist)],
        Playlist::MasterPlaylist(master) => {
            let urls = choose(&master, &url)?;
            futures_util::future::try_join_all(urls.iter().map(|url| load(&fetcher, url))).await?
        }
    };
    let main = &playlists[0].1;
    let three_segments = 3 * Duration::from_secs(main.target_duration.clamp(1, 60));
    let origin =
        if main.end_list { Origin::Skipped { ms: fetch::first_segment(main, offset_ms).1 } } else { Origin::LiveEdge };
    let ignored = if playlists.len() == 1 { [None, None] } else { [Some(Track::AUDIO), Some(Track::VIDEO)] };
    let inputs = playlists.into_iter().zip(ignored).map(|((url, playlist), ignores)| {
        Input::new(Rendition::start(fetcher.clone(), url, playlist, offset_ms), ignores)
    });
    let inputs: Vec<_> = inputs.collect();
    let is_behind = inputs[0].rendition.is_behind.clone();
    // Renditions on one clock may still start a few segments apart.
    let unrelated_ms = UNRELATED_MS + three_segments.as_millis() as i64;
    let mut reader = Reader::new(try_unfold(inputs, move |mut inputs| async move {
        Ok(merge(&mut inputs, unrelated_ms).await?.map(|raw| (raw, inputs)))
    }));
    (reader.origin, reader.min_timeout, reader.is_behind) = (origin, three_segments, Some(is_behind));
    Ok(reader)
}

async fn parse(body: Body, budget: &Budget) -> Result<Playlist, Fault> {
    let text = body.collect(MAX_PLAYLIST_BYTES, budget).await.map_err(|fault| fault.of("the HLS playlist"))?.share();
    let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text).trim_ascii_start();
    let lines: Vec<&[u8]> = text.split(|byte| *byte == b'\n').flat_map(|line| [parsable(line), b"\n"]).collect();
    m3u8_rs::parse_playlist_res(&lines.concat()).map_err(|_| "the HLS playlist is malformed".into())
}

/// m3u8-rs stumbles over a comma in a segment's title, and over `METHOD=NONE` unless it has an IV.
fn parsable(line: &[u8]) -> &[u8] {
    match line.trim_ascii() {
        b"#EXT-X-KEY:METHOD=NONE" => b"#EXT-X-KEY:METHOD=NONE,IV=0x0",
        line if line.starts_with(b"#EXTINF:") => line.split_inclusive(|byte| *byte == b',').next().unwrap_or(line),
        line => line,
    }
}

/// A media playlist, with the URL that its own references are relative to.
async fn load(fetcher: &Fetcher, url: &Url) -> Result<(Url, MediaPlaylist), Fault> {
    let body = fetcher.get(url, None).await?;
    let base = body.web_origin().map_or_else(|| url.clone(), |(_, url)| url);
    match parse(body, &fetcher.budget).await? {
        Playlist::MediaPlaylist(playlist) => Ok((base, playlist)),
        Playlist::MasterPlaylist(_) => Err("an HLS master playlist leads to another".into()),
    }
}

/// The variant with the most bandwidth, and its default audio if that is separate.
fn choose(master: &MasterPlaylist, base: &Url) -> Result<Vec<Url>, Fault> {
    let variants = master.variants.iter().filter(|variant| !variant.is_i_frame);
    let best = variants.max_by_key(|variant| variant.bandwidth).ok_or("the HLS master playlist has no variant")?;
    let in_group = master.alternatives.iter().filter(|media| {
        media.media_type == AlternativeMediaType::Audio && Some(&media.group_id) == best.audio.as_ref()
    });
    let audio = in_group
        .min_by_key(|media| !media.default)
        .and_then(|media| media.uri.as_ref())
        .filter(|uri| **uri != best.uri);
    [&best.uri].into_iter().chain(audio).map(|uri| resolve(base, uri)).collect()
}

fn resolve(base: &Url, reference: &str) -> Result<Url, Fault> {
    let url = base.join(reference).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| "the HLS playlist refers to something that is not an HTTP(S) URL".into())
}
