//! A peer's tracks as samples on one timeline, with no picture that cannot be decoded.

use std::time::{Duration, Instant, UNIX_EPOCH};

use str0m::media::{KeyframeRequestKind, MediaData};

use super::{Codec, Connection, Line, Sample};
use crate::media::timing::RtpClock;
use crate::stream::Kind;

/// Platforms want one every 2 s, and the answer takes a picture or two. Browsers send none unless they are asked.
const KEYFRAME_INTERVAL: Duration = Duration::from_millis(1940);
const SHORTEST_REQUEST_GAP: Duration = Duration::from_millis(500);

pub struct Receiver {
    lines: Vec<Line>,
    clock: RtpClock,
    first_arrival: Option<Instant>,
    /// `None` while pictures are dropped for lack of one.
    last_keyframe: Option<Instant>,
    is_keyframe_wanted: bool,
    last_request: Option<Instant>,
}

impl Receiver {
    pub fn new(connection: &Connection) -> Self {
        let lines = Vec::from_iter(connection.lines.iter().copied().filter(|line| line.is_incoming));
        let rates = lines.iter().map(|line| (if line.kind == Kind::Video { 90_000 } else { 48_000 }, None));
        // The stamps in GStreamer 1.22's reports can run twice as fast as their clock.
        let clock = RtpClock::new(rates).doubting_first_reports();
        let (first_arrival, last_keyframe, is_keyframe_wanted, last_request) = Default::default();
        Self { lines, clock, first_arrival, last_keyframe, is_keyframe_wanted, last_request }
    }

    pub fn has_video(&self) -> bool {
        self.lines.iter().any(|line| line.kind == Kind::Video)
    }

    /// For somebody who has just begun to watch.
    pub fn want_keyframe(&mut self) {
        self.is_keyframe_wanted = true;
    }

    pub fn take(&mut self, media: MediaData, connection: &mut Connection) -> Option<Sample> {
        let (at, codec) =
            (self.lines.iter().position(|line| line.mid == media.mid)?, Codec::of(media.params.spec().codec)?);
        let arrival =
            media.network_time.saturating_duration_since(*self.first_arrival.get_or_insert(media.network_time));
        if let Some(report) = media.last_sender_info {
            let clock_ms = match report.ntp_time.duration_since(UNIX_EPOCH) {
                Ok(after) => after.as_millis() as i64,
                Err(before) => -(before.duration().as_millis() as i64),
            };
            self.clock.take_report(at, report.rtp_time.numer() as u32, clock_ms);
        }
        let time_ms = self.clock.time_ms(at, media.time.numer() as u32, arrival.as_millis() as i64);
        let (is_keyframe, is_video) = (media.is_keyframe(), codec.kind() == Kind::Video);
        if is_keyframe {
            (self.last_keyframe, self.is_keyframe_wanted) = (Some(media.network_time), false);
        } else if is_video && !media.contiguous {
            self.last_keyframe = None;
        }
        self.ask_for_keyframe_if_due(connection);
        let is_usable = !media.data.is_empty() && (!is_video || self.last_keyframe.is_some());
        is_usable.then_some(Sample { codec, time_ms, is_keyframe, data: media.data })
    }

    fn ask_for_keyframe_if_due(&mut self, connection: &mut Connection) {
        let is_due = self.is_keyframe_wanted || self.last_keyframe.is_none_or(|at| at.elapsed() >= KEYFRAME_INTERVAL);
        if is_due
            && self.last_request.is_none_or(|at| at.elapsed() >= SHORTEST_REQUEST_GAP)
            && let Some(video) = self.lines.iter().find(|line| line.kind == Kind::Video)
            && let Some(mut writer) = connection.rtc.writer(video.mid)
        {
            // An encoder that takes neither kind keeps its own interval.
            let kinds = [KeyframeRequestKind::Pli, KeyframeRequestKind::Fir];
            if kinds.into_iter().any(|kind| writer.request_keyframe(None, kind).is_ok()) {
                self.last_request = Some(Instant::now());
            }
        }
    }
}
