//! HLS, live or on demand. Our own client fetches playlists, segments and keys; GStreamer only demuxes.

mod fetch;
mod lanes;
mod rendition;

use std::time::Duration;

use m3u8_rs::{AlternativeMediaType, MasterPlaylist, MediaPlaylist, Playlist};
use url::Url;

use super::body::{Body, Fetcher};
use super::reader::Raw;
use crate::media::Fault;
use crate::media::frame::Track;
use crate::media::timing::{Pace, UNRELATED_MS};
use lanes::Lane;
use rendition::Rendition;

const MAX_PLAYLIST_BYTES: usize = 8 << 20;

pub struct Hls {
    /// The main rendition, then a separate audio one if the master playlist has it.
    lanes: Vec<Lane>,
    pub target_duration: Duration,
    pub is_live: bool,
    /// The length of the segments that were passed over to reach the start offset.
    pub skipped_ms: i64,
}

impl Hls {
    pub async fn open(body: Body, offset_ms: i64) -> Result<Self, Fault> {
        let (fetcher, url) = body.web_origin().ok_or("HLS can be played only from an HTTP(S) URL")?;
        let playlists = match parse(body).await? {
            Playlist::MediaPlaylist(playlist) => vec![(url, playlist)],
            Playlist::MasterPlaylist(master) => {
                let urls = choose(&master, &url)?;
                futures_util::future::try_join_all(urls.iter().map(|url| load(&fetcher, url))).await?
            }
        };
        let main = &playlists[0].1;
        let target_duration = Duration::from_secs(main.target_duration.clamp(1, 60));
        let (is_live, (_, skipped_ms)) = (!main.end_list, fetch::first_segment(main, offset_ms));
        let ignored = if playlists.len() == 1 { [None, None] } else { [Some(Track::Audio), Some(Track::Video)] };
        let lanes = playlists.into_iter().zip(ignored).map(|((url, playlist), ignores)| {
            Lane::new(Rendition::start(fetcher.clone(), url, playlist, offset_ms), ignores)
        });
        Ok(Self { lanes: lanes.collect(), target_duration, is_live, skipped_ms })
    }

    pub fn pace(&self) -> Pace {
        if self.lanes[0].rendition.is_behind() { Pace::CatchUp } else { Pace::RealTime }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        // Renditions on one clock may still start a few segments apart.
        lanes::merge(&mut self.lanes, UNRELATED_MS + 3 * self.target_duration.as_millis() as i64).await
    }
}

async fn parse(body: Body) -> Result<Playlist, Fault> {
    let text = body.collect(MAX_PLAYLIST_BYTES).await.map_err(|fault| fault.of("the HLS playlist"))?;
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
    match parse(body).await? {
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
