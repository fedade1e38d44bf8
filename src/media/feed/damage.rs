//! Damage in a file that its demuxer would pass over without a word.

use std::collections::VecDeque;
use std::os::unix::fs::FileExt;

use futures_util::stream::try_unfold;

use crate::media::fault::Fault;
use crate::media::formats::ending::{self, HEAD_BYTES};
use crate::media::frames::{Raw, Track, Tracks};
use crate::media::source::{Body, READ_DEADLINE, Reader};
use crate::media::timing::USUAL_FRAME_MS;
use crate::media::work::{blocking, within};

pub const CUT_SHORT: &str = "the file is cut short, and plays only as far as it goes; upload it again";
pub const LOST_START: &str = "its start has no picture to begin with, and is left out; mend or remux the file";
const HOLE: &str = "a stretch with neither picture nor sound is left out; mend or remux the file";
/// Of a download, to get past an MP4 file's index.
const MAX_PEEKED_BYTES: u64 = 4 << 20;
/// Tracks are interleaved more finely than this.
const SHORTEST_HOLE_MS: i64 = 1000;
const MAX_FRAMES_AHEAD: usize = 128;

/// False for a stream, and where the end of a download would be needed to tell.
pub async fn is_cut_short(body: &mut Body) -> Result<bool, Fault> {
    if let Some(path) = body.path() {
        return blocking(move || {
            let file = std::fs::File::open(path)?;
            let read = |at, count| {
                let mut bytes = vec![0; count];
                let count = file.read_at(&mut bytes, at).unwrap_or(0);
                bytes.truncate(count);
                bytes
            };
            Ok(ending::is_cut_short(file.metadata()?.len(), read))
        })
        .await;
    }
    let Some(length) = body.web_length() else { return Ok(false) };
    let head = within(READ_DEADLINE, "no data", body.peek(HEAD_BYTES)).await?;
    let is_mp4 = head.get(4..8) == Some(b"ftyp");
    let next_box = if is_mp4 { ending::end_of_boxes(length, reader_of(head)) } else { 0 };
    let wanted = if next_box < length.min(MAX_PEEKED_BYTES) { next_box as usize + 32 } else { 0 };
    let head = within(READ_DEADLINE, "no data", body.peek(wanted)).await?;
    Ok(ending::is_cut_short(length, reader_of(head)))
}

fn reader_of(bytes: &[u8]) -> impl Fn(u64, usize) -> Vec<u8> {
    move |at, count| bytes.iter().skip(at as usize).take(count).copied().collect()
}

/// Closes up a stretch that both tracks lack, which would be dead air. One track alone may pause, as slides do.
pub fn without_holes(reader: Reader) -> Reader {
    reader.through(|reader| {
        let closer = HoleCloser { reader, ahead: VecDeque::new(), tracks: Tracks::default(), shift_ms: 0 };
        try_unfold(closer, async |mut closer| Ok(closer.next().await?.map(|raw| (raw, closer))))
    })
}

struct HoleCloser {
    reader: Reader,
    ahead: VecDeque<Raw>,
    /// The latest time of each, as stamped.
    tracks: Tracks<i64>,
    shift_ms: i64,
}

impl HoleCloser {
    async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        let mut raw = match self.ahead.pop_front() {
            Some(raw) => Some(raw),
            None => self.reader.next().await?,
        };
        match &mut raw {
            Some(Raw::Frame(frame)) => {
                if let Some(&end_ms) = self.tracks.values().max()
                    && frame.dts_ms - end_ms > SHORTEST_HOLE_MS
                    && Track::MAIN.iter().all(|track| self.tracks.has(*track))
                    && let Some(other_ms) = self.next_beside(frame.track()).await?
                    && other_ms - end_ms > SHORTEST_HOLE_MS
                {
                    let resumes_ms = frame.dts_ms.min(other_ms);
                    self.shift_ms += resumes_ms - end_ms - 2 * USUAL_FRAME_MS;
                    self.tracks.values_mut().for_each(|latest_ms| *latest_ms = resumes_ms);
                    self.ahead.push_front(Raw::Warning(HOLE.to_owned()));
                }
                self.tracks.set(frame.track(), frame.dts_ms);
                frame.dts_ms -= self.shift_ms;
            }
            Some(Raw::Cut) => (self.tracks, self.shift_ms) = (Tracks::default(), 0),
            Some(_) | None => {}
        }
        Ok(raw)
    }

    /// The time of the next frame of another track, if one comes soon in this run.
    async fn next_beside(&mut self, track: Track) -> Result<Option<i64>, Fault> {
        for at in 0..MAX_FRAMES_AHEAD {
            if at == self.ahead.len() {
                self.ahead.extend(self.reader.next().await?);
            }
            match self.ahead.get(at) {
                Some(Raw::Frame(frame)) if frame.track() != track => return Ok(Some(frame.dts_ms)),
                Some(Raw::Cut) | None => break,
                Some(_) => {}
            }
        }
        Ok(None)
    }
}
