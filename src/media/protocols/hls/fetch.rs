//! Following one media playlist and downloading its segments.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockModeDecrypt, KeyIvInit};
use bytes::Bytes;
use m3u8_rs::{ByteRange, Key, KeyMethod, Map, MediaPlaylist};
use tokio::sync::mpsc;
use url::Url;

use super::{load, resolve};
use crate::media::budget::Download;
use crate::media::fault::Fault;
use crate::media::source::Fetcher;
use crate::media::work::blocking;

const MAX_SEGMENT_BYTES: usize = 128 << 20;
/// How far from the live edge playing starts.
const LIVE_EDGE_SEGMENTS: usize = 3;
/// Failures in a row that end the source. One lost segment or playlist does not.
const MAX_FAILURES: u32 = 3;

pub struct Segment {
    pub bytes: Bytes,
    /// Whether it does not follow on from the one before. It then starts with its initialisation section.
    pub starts_run: bool,
}

/// The index of the segment to start with, and the length of those before it that count as skipped.
pub fn first_segment(playlist: &MediaPlaylist, offset_ms: i64) -> (usize, i64) {
    if !playlist.end_list {
        return (playlist.segments.len().saturating_sub(LIVE_EDGE_SEGMENTS), 0);
    }
    let ends = playlist.segments.iter().scan(0, |end_ms, segment| {
        *end_ms += (segment.duration * 1000.0) as i64;
        Some(*end_ms)
    });
    (1..)
        .zip(ends)
        .take(playlist.segments.len().saturating_sub(1))
        .take_while(|(_, end_ms)| *end_ms <= offset_ms)
        .last()
        .unwrap_or((0, 0))
}

pub struct Follower {
    pub fetcher: Fetcher,
    pub url: Url,
    pub segments: mpsc::Sender<Result<Segment, Fault>>,
    /// Set while more is waiting than we started with.
    pub behind: Arc<AtomicBool>,
    /// How long the segment before the next one plays. The room that it takes comes free only after that.
    pub lead: Duration,
    pub cached_key: Option<(Url, Bytes)>,
}

impl Follower {
    pub async fn follow(&mut self, mut playlist: MediaPlaylist, offset_ms: i64) -> Result<(), Fault> {
        let mut next = playlist.media_sequence + first_segment(&playlist, offset_ms).0 as u64;
        let (mut base, mut run_map, mut failures) = (self.url.clone(), None::<Option<Map>>, 0);
        loop {
            let (first, end) =
                (playlist.media_sequence, playlist.media_sequence.saturating_add(playlist.segments.len() as u64));
            // We fell out of the window, or the origin restarted its numbering. A cache that is a little stale is neither.
            if next < first || next > end + LIVE_EDGE_SEGMENTS as u64 {
                (next, run_map) = (first + first_segment(&playlist, 0).0 as u64, None);
            }
            self.behind
                .store(!playlist.end_list && end.saturating_sub(next) > LIVE_EDGE_SEGMENTS as u64, Ordering::Relaxed);
            let (mut key, mut map, mut range_end) = (None, None, 0);
            for (number, segment) in (first..end).zip(&playlist.segments) {
                key = segment.key.as_ref().or(key);
                map = segment.map.as_ref().or(map);
                let range = segment
                    .byte_range
                    .as_ref()
                    .map(|range| ByteRange { offset: range.offset.or(Some(range_end)), ..*range });
                range_end = range.as_ref().map_or(0, |range| range.offset.unwrap_or(0).saturating_add(range.length));
                if number < next {
                    continue;
                }
                next = number + 1;
                let starts_run = segment.discontinuity || run_map.as_ref().map(Option::as_ref) != Some(map);
                let init = if starts_run { map } else { None };
                match self.download(&base, (&segment.uri, range.as_ref()), init, key, number).await {
                    Ok(bytes) => {
                        (run_map, failures) = (Some(map.cloned()), 0);
                        self.lead = Duration::try_from_secs_f32(segment.duration.min(60.0)).unwrap_or_default();
                        let _ = self.segments.send(Ok(Segment { bytes, starts_run })).await;
                    }
                    Err(fault) if fault.is_fatal() || fault.is_ours() || failures + 1 >= MAX_FAILURES => {
                        return Err(fault.of("an HLS segment"));
                    }
                    Err(_) => (run_map, failures) = (None, failures + 1),
                }
            }
            if playlist.end_list {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(playlist.target_duration.clamp(1, 60) * 500)).await;
            match load(&self.fetcher, &self.url).await {
                Ok(reloaded) => (base, playlist) = reloaded,
                Err(fault) if fault.is_ours() || failures + 1 >= MAX_FAILURES => return Err(fault),
                Err(_) => failures += 1,
            }
        }
    }

    async fn download(
        &mut self,
        base: &Url,
        (uri, range): (&str, Option<&ByteRange>),
        init: Option<&Map>,
        key: Option<&Key>,
        number: u64,
    ) -> Result<Bytes, Fault> {
        let segment = self.get(&resolve(base, uri)?, range).await?;
        let mut segment = self.decrypt(base, segment, key, number).await?;
        if let Some(map) = init {
            let mut section = self.get(&resolve(base, &map.uri)?, map.byte_range.as_ref()).await?;
            // The section is encrypted only if the key came before it, which the parsed playlist no longer shows.
            if section.bytes.get(4..8) != Some(b"ftyp") && !section.bytes.starts_with(&[0x47, 0x40]) {
                section = self.decrypt(base, section, key, number).await?;
            }
            segment.prepend(section);
        }
        Ok(segment.share())
    }

    async fn get(&self, url: &Url, range: Option<&ByteRange>) -> Result<Download, Fault> {
        let bounds = range
            .map(|range| (range.offset.unwrap_or(0), range.offset.unwrap_or(0).saturating_add(range.length.max(1))));
        let body = self.fetcher.get(url, bounds.map(|(from, to)| (from, Some(to)))).await?;
        let is_whole = !body.is_partial();
        let mut download = body.collect_ahead(MAX_SEGMENT_BYTES, &self.fetcher.budget, self.lead).await?;
        if is_whole && let Some((from, to)) = bounds {
            download.bytes.truncate(to as usize);
            download.bytes.drain(..download.bytes.len().min(from as usize));
        }
        Ok(download)
    }

    async fn decrypt(
        &mut self,
        base: &Url,
        mut data: Download,
        key: Option<&Key>,
        number: u64,
    ) -> Result<Download, Fault> {
        let Some(key) = key.filter(|key| key.method != KeyMethod::None) else { return Ok(data) };
        if key.method != KeyMethod::AES128 {
            return Err(Fault::fatal(format!(
                "unsupported HLS encryption {}; only AES-128 can be relayed",
                key.method
            )));
        }
        let url = resolve(base, key.uri.as_deref().unwrap_or_default())?;
        let secret = match self.cached_key.take().filter(|(known, _)| *known == url) {
            Some((_, secret)) => secret,
            None => self.fetcher.get(&url, None).await?.collect(1024, &self.fetcher.budget).await?.share(),
        };
        self.cached_key = Some((url, secret.clone()));
        let vector = match &key.iv {
            Some(hex) => u128::from_str_radix(hex.trim_start_matches("0x").trim_start_matches("0X"), 16)
                .map_err(|_| "its IV is malformed")?,
            None => number.into(),
        };
        blocking(move || {
            let cipher = cbc::Decryptor::<aes::Aes128>::new_from_slices(&secret, &vector.to_be_bytes());
            let clear = cipher.map_err(|_| "its key is not 16 bytes")?.decrypt_padded::<Pkcs7>(&mut data.bytes);
            let length = clear.map_err(|_| "its key does not decrypt it")?.len();
            data.bytes.truncate(length);
            Ok(data)
        })
        .await
    }
}
