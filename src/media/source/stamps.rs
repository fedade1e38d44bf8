//! Giving a demuxer's buffers their times.

use std::sync::Arc;
use std::time::Instant;

use gst::prelude::*;
use parking_lot::Mutex;

use crate::media::formats::ts::{TICKS_PER_MS, WRAP_TICKS};
use crate::media::frames::{Format, Kind, Track, Tracks};
use crate::media::gstreamer::signed_ms;
use crate::media::timing::DecodeTimes;

const WRAP_MS: i64 = WRAP_TICKS / TICKS_PER_MS;

/// Which time a frame gets.
#[derive(Clone)]
pub enum Times {
    Stream,
    AsStamped,
    /// The stream's own, which GStreamer has moved and not unwrapped.
    Own(Arc<Mutex<OwnClock>>),
    /// That of its arrival, counted from this.
    Arrival(Instant),
}

/// Shared by a stream's tracks.
pub struct OwnClock {
    first_pts_ms: Tracks<i64>,
    shift_ms: Option<i64>,
    latest_ms: Option<i64>,
}

impl Times {
    /// For a stream whose tracks are known to start at these times.
    pub(super) fn own(first_pts_ms: Tracks<i64>) -> Self {
        Self::Own(Arc::new(Mutex::new(OwnClock { first_pts_ms, shift_ms: None, latest_ms: None })))
    }
}

impl OwnClock {
    fn read(&mut self, track: Track, stamped_ms: i64) -> i64 {
        let ms =
            stamped_ms + *self.shift_ms.get_or_insert(self.first_pts_ms.get(track).map_or(0, |ms| ms - stamped_ms));
        let wraps = (self.latest_ms.unwrap_or(ms) - ms + WRAP_MS / 2).div_euclid(WRAP_MS);
        *self.latest_ms.insert(ms + wraps * WRAP_MS)
    }
}

pub struct Stamper {
    track: Track,
    times: Times,
    decoding: DecodeTimes,
    expected_ms: f64,
    /// Where the present edit of an edit list starts in the movie, and whether its pictures are still behind the last's.
    edit: Option<gst::ClockTime>,
    is_catching_up: bool,
}

impl Stamper {
    pub fn new(track: Track, times: Times, lacks_dts: bool) -> Self {
        let mut decoding = DecodeTimes::default();
        decoding.are_lacking = lacks_dts.then_some(true);
        Self { track, times, decoding, expected_ms: 0.0, edit: None, is_catching_up: false }
    }

    /// The times of decoding and of presentation.
    pub fn stamp(&mut self, buffer: &gst::Buffer, segment: Option<&gst::Segment>, format: &Format) -> (i64, i64) {
        let segment = segment.and_then(|segment| segment.downcast_ref::<gst::ClockTime>());
        let ms = |time: Option<gst::ClockTime>| match &self.times {
            Times::Stream => segment?.to_stream_time_full(time?).map(signed_ms),
            Times::AsStamped => Some(signed_ms(time?.into_positive())),
            Times::Own(clock) => Some(clock.lock().read(self.track, signed_ms(time?.into_positive()))),
            Times::Arrival(start) => Some(start.elapsed().as_millis() as i64),
        };
        let stamped_ms = ms(buffer.pts().or(buffer.dts()));
        let pts_ms = stamped_ms.unwrap_or(self.expected_ms.round() as i64);
        let stated_dts_ms = buffer.dts().and_then(|dts| ms(Some(dts))).unwrap_or(pts_ms);
        let (dts_ms, pts_ms) = if self.track.kind == Kind::Video {
            if format.codec.is_some_and(|codec| !codec.reorders) {
                self.decoding.are_lacking = Some(false);
            }
            let stated_dts_ms = self.after_last_edit(stated_dts_ms, segment.and_then(|segment| segment.time()));
            let pts_ms = if self.is_catching_up { pts_ms.max(stated_dts_ms) } else { pts_ms };
            (self.decoding.of(stated_dts_ms, pts_ms), pts_ms)
        } else {
            (pts_ms, pts_ms)
        };
        // An RTP packet may hold many blocks of sound, and stamps only the first.
        self.expected_ms = stamped_ms.map_or(self.expected_ms, |_| dts_ms as f64) + duration_ms(buffer, format);
        (dts_ms, pts_ms)
    }

    /// An edit opens with the pictures that its first depends on. Their time belongs to the edit before, so they are
    /// rushed through.
    fn after_last_edit(&mut self, dts_ms: i64, edit: Option<gst::ClockTime>) -> i64 {
        let is_new = std::mem::replace(&mut self.edit, edit) < edit && matches!(self.times, Times::Stream);
        let last_ms = self.decoding.last_ms.filter(|last_ms| (is_new || self.is_catching_up) && dts_ms <= *last_ms);
        self.is_catching_up = last_ms.is_some();
        last_ms.map_or(dts_ms, |last_ms| last_ms + 1)
    }
}

fn duration_ms(buffer: &gst::Buffer, format: &Format) -> f64 {
    let stated = buffer.duration().map(|duration| duration.seconds_f64() * 1000.0);
    stated.filter(|ms| *ms > 0.0).or_else(|| format.aac_block_ms()).unwrap_or(0.0)
}
