//! HLS, live or on demand. Our own client fetches playlists, segments and keys; GStreamer only demuxes.

mod fetch;
mod rendition;

use std::time::Duration;

use m3u8_rs::{AlternativeMediaType, MasterPlaylist, MediaPlaylist, Playlist};
use url::Url;

use super::body::{Body, Fetcher};
use super::reader::Raw;
use crate::media::Fault;
use crate::media::frame::Track;
use crate::media::timing::Pace;
use rendition::Rendition;

const MOST_PLAYLIST_BYTES: usize = 8 << 20;

pub struct Hls {
    /// The main rendition, then a separate audio one if the master playlist has it.
    lanes: Vec<Lane>,
    pub target_duration: Duration,
    /// The length of the segments that were passed over to reach the start offset.
    pub skipped_ms: i64,
}

struct Lane {
    rendition: Rendition,
    /// A track that comes from the other lane instead.
    ignores: Option<Track>,
    head: Option<Option<Raw>>,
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
        let (_, skipped_ms) = fetch::first_segment(main, offset_ms);
        let ignored = if playlists.len() == 1 { [None, None] } else { [Some(Track::Audio), Some(Track::Video)] };
        let lanes = playlists.into_iter().zip(ignored).map(|((url, playlist), ignores)| Lane {
            rendition: Rendition::start(fetcher.clone(), url, playlist, offset_ms),
            ignores,
            head: None,
        });
        Ok(Self { lanes: lanes.collect(), target_duration, skipped_ms })
    }

    pub fn pace(&self) -> Pace {
        if self.lanes[0].rendition.is_behind() { Pace::CatchUp } else { Pace::RealTime }
    }

    /// Merges the lanes by time. A cut waits until every lane has reached it. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        for lane in &mut self.lanes {
            while lane.head.is_none() {
                let raw = lane.rendition.next().await?;
                if !matches!(&raw, Some(Raw::Frame(frame)) if Some(frame.track()) == lane.ignores) {
                    lane.head = Some(raw);
                }
            }
        }
        let turn = |lane: &&mut Lane| match lane.head.as_ref().and_then(Option::as_ref) {
            Some(Raw::Announce(_)) => (0, 0),
            Some(Raw::Frame(frame)) => (1, frame.dts_ms),
            Some(Raw::Cut) => (2, 0),
            None => (3, 0),
        };
        let raw = self.lanes.iter_mut().min_by_key(turn).and_then(|lane| lane.head.take()).flatten();
        if matches!(raw, Some(Raw::Cut)) {
            self.lanes.iter_mut().for_each(|lane| lane.head = None);
        }
        Ok(raw)
    }
}

async fn parse(body: Body) -> Result<Playlist, Fault> {
    let text = body.collect(MOST_PLAYLIST_BYTES).await.map_err(|fault| fault.of("the HLS playlist"))?;
    let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text).trim_ascii_start();
    m3u8_rs::parse_playlist_res(&[text, b"\n"].concat()).map_err(|_| "the HLS playlist is malformed".into())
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
