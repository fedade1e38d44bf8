//! The rates that `onMetaData` gives, and when it is due again.

use crate::media::frames::{Format, Formats, Frame, Kind, Tracks};

/// A field of the caps, for the bitrate that a source's own metadata gave. Parsers pass it on.
pub(super) const STATED_KBPS: &str = "stated-kbps";
const MEASURED_MS: i64 = 2000;
/// A measure ends at a keyframe, so that it spans whole groups, unless that takes this long.
const LONGEST_MEASURE_MS: i64 = 6000;

#[derive(Clone, Copy, Default)]
pub struct Rates {
    pub kbps: Option<f64>,
    pub frames_a_second: Option<f64>,
}

impl Rates {
    /// What the format says, and `self` where it is silent.
    pub(super) fn completing(self, format: &Format) -> Self {
        let stated = format.frame_rate().map(|rate| f64::from(rate.numer()) / f64::from(rate.denom()));
        Self {
            kbps: format.number(STATED_KBPS).map(f64::from).or(self.kbps),
            frames_a_second: stated.or(self.frames_a_second),
        }
    }
}

pub(super) fn rate_field(kind: Kind) -> &'static str {
    if kind == Kind::Video { "videodatarate" } else { "audiodatarate" }
}

/// Metadata rounds the rates of NTSC, as in 29.97.
pub(super) fn frame_rate(stated: f64) -> gst::Fraction {
    let whole = stated.round();
    if (stated - whole / 1.001).abs() < (stated - whole).abs().min(0.01) {
        gst::Fraction::new(whole as i32 * 1000, 1001)
    } else {
        gst::Fraction::new((stated * 100.0).round() as i32, 100)
    }
}

/// A stream's formats and rates. Those that nobody has stated are measured once for each format.
pub struct Description {
    pub formats: Formats,
    pub rates: Tracks<Rates>,
    measure: Option<Measure>,
}

#[derive(Default)]
struct Measure {
    start_ms: Option<i64>,
    tracks: Tracks<Tally>,
}

#[derive(Default)]
struct Tally {
    first_ms: i64,
    last_ms: i64,
    frames: u32,
    bytes: usize,
}

impl Description {
    pub fn new(formats: Formats) -> Self {
        let mut description = Self { formats, rates: Tracks::default(), measure: None };
        description.measure_what_is_unknown();
        description
    }

    /// Says whether metadata should be sent before this frame.
    pub fn observe(&mut self, frame: &Frame) -> bool {
        let is_new = self.formats.get(frame.track()).is_none_or(|known| !known.same_as(&frame.format));
        if is_new {
            self.formats.set(frame.track(), frame.format.clone());
            self.measure_what_is_unknown();
        }
        let Some(measure) = &mut self.measure else { return is_new };
        let length_ms = frame.dts_ms - *measure.start_ms.get_or_insert(frame.dts_ms);
        let is_boundary = frame.starts_group() || self.formats.video().is_none();
        if length_ms < if is_boundary { MEASURED_MS } else { LONGEST_MEASURE_MS } {
            let tally = measure
                .tracks
                .get_or_insert_with(frame.track(), || Tally { first_ms: frame.dts_ms, ..Tally::default() });
            (tally.last_ms, tally.frames, tally.bytes) =
                (frame.dts_ms, tally.frames + 1, tally.bytes + frame.data.len());
            return is_new;
        }
        for (track, tally) in measure.tracks.iter().filter(|(_, tally)| tally.last_ms > tally.first_ms) {
            let frame_ms = (tally.last_ms - tally.first_ms) as f64 / f64::from(tally.frames - 1);
            let kbps = tally.bytes as f64 * 8.0 / (frame_ms * f64::from(tally.frames));
            self.rates.set(track, Rates { kbps: Some(kbps.ceil()), frames_a_second: Some(1000.0 / frame_ms) });
        }
        self.measure = None;
        true
    }

    fn measure_what_is_unknown(&mut self) {
        let is_known = |format: &Format| {
            let stated = Rates::default().completing(format);
            stated.kbps.is_some() && (stated.frames_a_second.is_some() || format.track.kind == Kind::Audio)
        };
        self.measure = (!self.formats.values().all(|format| is_known(format))).then(Measure::default);
    }
}
