//! One stream's samples on their way to a peer, from a keyframe on.

use std::time::{Duration, Instant};

use str0m::media::{Frequency, MediaTime, Mid};

use super::{Codec, Connection, Line, Sample};
use crate::media::fault::Fault;
use crate::stream::Kind;

/// RTP's times have no sign, and sound may be stamped before the first picture.
const FIRST_MS: i64 = 60_000;

pub struct Sender {
    lines: Vec<Line>,
    began: Instant,
    /// From the stream's time to the peer's. `None` until the stream's first sample.
    shift_ms: Option<i64>,
    latest_ms: i64,
    /// The most that a sample's time has been ahead of our clock.
    lead_ms: i64,
    has_keyframe: bool,
}

impl Sender {
    /// One for each stream that the peer has room for: its first video and audio tracks, its second, and so on.
    pub fn all(connection: &Connection) -> Vec<Self> {
        let of_kind =
            |kind| connection.lines.iter().copied().filter(move |line| !line.is_incoming && line.kind == kind);
        let sender = |at| {
            let lines = Vec::from_iter([Kind::Video, Kind::Audio].into_iter().filter_map(|kind| of_kind(kind).nth(at)));
            let began = Instant::now();
            (!lines.is_empty()).then_some(Self {
                lines,
                began,
                shift_ms: None,
                latest_ms: 0,
                lead_ms: 0,
                has_keyframe: false,
            })
        };
        (0..).map_while(sender).collect()
    }

    pub fn has_line(&self, mid: Mid) -> bool {
        self.lines.iter().any(|line| line.mid == mid)
    }

    /// What follows is another stream, or the same after a hole.
    pub fn start_over(&mut self) {
        (self.shift_ms, self.lead_ms, self.has_keyframe) = (None, 0, false);
    }

    /// Returns whether it was sent.
    pub fn send(&mut self, sample: &Sample, connection: &mut Connection) -> Result<bool, Fault> {
        let kind = sample.codec.kind();
        let Some(line) = self.lines.iter().find(|line| line.kind == kind) else { return Ok(false) };
        self.has_keyframe |= sample.is_keyframe;
        let Some(writer) = connection.rtc.writer(line.mid).filter(|_| kind == Kind::Audio || self.has_keyframe) else {
            return Ok(false);
        };
        // A decoder of a higher profile takes the lower ones.
        let agreed = writer.payload_params().filter(|params| Codec::of(params.spec().codec) == Some(sample.codec));
        let Some(payload_type) =
            agreed.max_by_key(|params| params.spec().format.profile_level_id).map(|best| best.pt())
        else {
            return Ok(false);
        };
        let now_ms = self.began.elapsed().as_millis() as i64;
        let at_ms = sample.time_ms + *self.shift_ms.get_or_insert(now_ms.max(self.latest_ms + 1) - sample.time_ms);
        (self.latest_ms, self.lead_ms) = (self.latest_ms.max(at_ms), self.lead_ms.max(at_ms - now_ms));
        // Reports to the peer relate both tracks to this one clock, which keeps them in sync.
        let taken_at = self.began + Duration::from_millis((at_ms - self.lead_ms).max(0) as u64);
        let rate = if kind == Kind::Video { Frequency::NINETY_KHZ } else { Frequency::FORTY_EIGHT_KHZ };
        let time = MediaTime::new((at_ms + FIRST_MS).max(0) as u64 * u64::from(rate.get() / 1000), rate);
        writer.write(payload_type, taken_at, time, sample.data.clone()).map_err(Fault::new)?;
        connection.advance().map(|()| true)
    }
}
