//! Frames in, fragments of MP4 out. It reads no clock.

use std::sync::Arc;

use bytes::Bytes;

use crate::media::fault::Fault;
use crate::media::formats::fmp4::{self, Header, Sample};
use crate::media::frames::{Formats, Frame, Kind, Track, Tracks};

/// No part is longer, given sound or at least 15 pictures a second.
pub const PART_TARGET_MS: i64 = 500;
/// A part must last 85% of the target.
const SHORTEST_PART_MS: i64 = 425;
/// A keyframe this much before a segment is due ends it.
const EARLY_MS: i64 = 250;
/// A segment may last this much over the target duration, to which its length must round.
const OVERRUN_MS: i64 = 400;
/// And this much more by its last frame.
const LAST_FRAME_MS: i64 = 99;
/// Only a stream whose time stands still gets this far.
const MAX_SEGMENT_BYTES: usize = 128 << 20;
const LONGEST_TARGET_SECONDS: i64 = 10;
/// Pictures keep time, unless they fall this far behind the sound.
const SOUND_LEAD_MS: i64 = 50;
/// Players stall on a track that has no samples, so sound that has been away for this long is taken out.
const SOUND_GONE_MS: i64 = 3000;
/// Added to every time, since MP4 has no negative ones.
const HEADROOM_MS: i64 = 10_000;
const AAC_BLOCK: u64 = 1024;

/// A part of a segment, or without low latency all of it.
pub struct Piece {
    pub header: Arc<Header>,
    pub bytes: Bytes,
    pub duration_ms: i64,
    /// A player can start with it.
    pub is_independent: bool,
    pub ends_segment: bool,
    /// What follows has another header.
    pub ends_run: bool,
}

pub struct Cutter {
    pub segment_ms: i64,
    pub makes_parts: bool,
    /// Fixed by the first segment, since a playlist may never change it.
    pub target_seconds: Option<i64>,
    /// As of the latest frames. They are those of `run` from its next keyframe on.
    formats: Formats,
    run: Option<Run>,
    fragments: u32,
}

/// A stretch in one format.
struct Run {
    header: Arc<Header>,
    formats: Formats,
    tracks: Tracks<Samples>,
    clock_ms: i64,
    sound_ms: i64,
    part_start_ms: i64,
    segment_start_ms: i64,
    segment_bytes: usize,
    began_on_keyframe: bool,
}

#[derive(Default)]
struct Samples {
    whole: Vec<Sample>,
    /// Its duration is known only once the next has come.
    last: Option<Sample>,
}

impl Cutter {
    pub fn new(formats: Formats, target_seconds: Option<i64>) -> Self {
        Self { segment_ms: 2000, makes_parts: false, target_seconds, formats, run: None, fragments: 0 }
    }

    pub fn push(&mut self, frame: &Frame) -> Result<Option<Piece>, Fault> {
        self.formats.set(frame.track(), frame.format.clone());
        let can_start = frame.starts_group() || self.formats.video().is_none();
        if can_start && frame.is_video() && self.run.as_ref().is_some_and(|run| run.has_lost_sound()) {
            self.formats.retain(|track| track != Track::AUDIO);
        }
        let longest_ms = self.target_seconds.unwrap_or(LONGEST_TARGET_SECONDS) * 1000 + OVERRUN_MS;
        let overruns = |start_ms: i64| frame.dts_ms - start_ms > longest_ms + LAST_FRAME_MS;
        // No segment can span such a gap, so the stream starts afresh after it.
        let is_after_gap = self.run.as_ref().is_some_and(|run| overruns(run.clock_ms));
        if is_after_gap && !can_start {
            return self.finish();
        }
        if can_start && (is_after_gap || self.run.as_ref().is_none_or(|run| !run.has(&self.formats))) {
            self.run.iter_mut().filter(|run| !overruns(run.segment_start_ms)).for_each(|run| run.follow_clock(frame));
            let last = self.finish()?;
            self.run.insert(Run::new(self.formats.clone(), frame.dts_ms)?).add(frame);
            return Ok(last);
        }
        let Some(run) = &mut self.run else { return Ok(None) };
        if run.formats.get(frame.track()).is_none_or(|format| !format.same_as(&frame.format)) {
            run.sound_ms = if frame.is_video() { run.sound_ms } else { frame.dts_ms };
            return Ok(None);
        }
        if run.segment_bytes > MAX_SEGMENT_BYTES {
            return Err(format!(
                "a segment would be over {} MiB; check the stream's timestamps",
                MAX_SEGMENT_BYTES >> 20
            )
            .into());
        }
        if overruns(run.segment_start_ms) {
            let last = self.cut(true, false)?;
            self.run.iter_mut().for_each(|run| run.add(frame));
            return Ok(last);
        }
        run.add(frame);
        let length_ms = run.clock_ms - run.segment_start_ms;
        let early_ms = if frame.is_video() { EARLY_MS } else { 0 };
        let wanted_ms = self.segment_ms.min(longest_ms - OVERRUN_MS) - early_ms;
        // A segment that began between keyframes ends at the next, which puts the following ones back in step.
        let is_due = can_start && (length_ms >= wanted_ms || !run.began_on_keyframe);
        if is_due || length_ms >= longest_ms {
            self.cut(true, can_start)
        } else if self.makes_parts && run.clock_ms - run.part_start_ms >= SHORTEST_PART_MS {
            self.cut(false, can_start)
        } else {
            Ok(None)
        }
    }

    /// Ends the segment with all that is held.
    pub fn finish(&mut self) -> Result<Option<Piece>, Fault> {
        if let Some(run) = &mut self.run {
            run.tracks.values_mut().for_each(|samples| samples.whole.extend(samples.last.take()));
            run.clock_ms = run.clock_ms.max(run.part_start_ms + 1);
        }
        let last = self.cut(true, true);
        self.run = None;
        Ok(last?.map(|piece| Piece { ends_run: true, ..piece }))
    }

    fn cut(&mut self, ends_segment: bool, is_at_keyframe: bool) -> Result<Option<Piece>, Fault> {
        let Some(run) = self.run.as_mut().filter(|run| run.has_piece()) else { return Ok(None) };
        let mut tracks = Vec::new();
        for (track, _) in run.formats.iter() {
            tracks.extend(run.tracks.get_mut(track).map(|samples| (track.kind, std::mem::take(&mut samples.whole))));
        }
        let is_independent = tracks[0].1.first().is_some_and(|first| first.is_independent);
        let duration_ms = run.clock_ms - std::mem::replace(&mut run.part_start_ms, run.clock_ms);
        if ends_segment {
            let length_ms = run.clock_ms - std::mem::replace(&mut run.segment_start_ms, run.clock_ms);
            self.target_seconds.get_or_insert((length_ms.max(self.segment_ms) + 999 - OVERRUN_MS / 2) / 1000);
            (run.began_on_keyframe, run.segment_bytes) = (is_at_keyframe, 0);
        }
        self.fragments = self.fragments.wrapping_add(1);
        let (header, bytes) = (run.header.clone(), fmp4::fragment(self.fragments, &tracks)?);
        Ok(Some(Piece { header, bytes, duration_ms, is_independent, ends_segment, ends_run: false }))
    }
}

impl Run {
    fn new(formats: Formats, start_ms: i64) -> Result<Self, Fault> {
        Ok(Self {
            header: Arc::new(fmp4::header(&formats)?),
            tracks: formats.iter().map(|(track, _)| (track, Samples::default())).collect(),
            formats,
            clock_ms: start_ms,
            sound_ms: start_ms,
            part_start_ms: start_ms,
            segment_start_ms: start_ms,
            segment_bytes: 0,
            began_on_keyframe: true,
        })
    }

    fn has(&self, formats: &Formats) -> bool {
        let is_kept = |track| formats.get(track).zip(self.formats.get(track)).is_some_and(|(a, b)| a.same_as(b));
        formats.iter().chain(self.formats.iter()).all(|(track, _)| is_kept(track))
    }

    fn has_lost_sound(&self) -> bool {
        self.formats.has(Track::AUDIO) && self.clock_ms - self.sound_ms > SOUND_GONE_MS
    }

    fn has_piece(&self) -> bool {
        self.clock_ms > self.part_start_ms && self.tracks.values().any(|samples| !samples.whole.is_empty())
    }

    fn follow_clock(&mut self, frame: &Frame) {
        let lead_ms = if frame.is_video() || self.formats.video().is_none() { 0 } else { SOUND_LEAD_MS };
        self.clock_ms = self.clock_ms.max(frame.dts_ms - lead_ms);
    }

    fn add(&mut self, frame: &Frame) {
        self.follow_clock(frame);
        self.segment_bytes += size_of::<Sample>() + frame.data.len();
        let Some(samples) = self.tracks.get_mut(frame.track()) else { return };
        let ticks = |ms: i64| ms * i64::from(fmp4::timescale(&frame.format)) / 1000;
        let (mut time, mut duration) = (ticks(frame.dts_ms + HEADROOM_MS).max(0) as u64, ticks(40) as u32);
        if frame.track().kind == Kind::Audio {
            (self.sound_ms, duration) = (frame.dts_ms, AAC_BLOCK as u32);
            // Times in milliseconds would leave tiny gaps between blocks, which some players make audible.
            let expected = samples.last.as_ref().map(|last| last.time + AAC_BLOCK);
            time = expected.filter(|expected| expected.abs_diff(time) < AAC_BLOCK / 2).unwrap_or(time);
        }
        if let Some(last) = samples.last.take() {
            time = time.max(last.time + 1);
            samples.whole.push(Sample { duration: (time - last.time) as u32, ..last });
        }
        let (composition_offset, is_independent) = (ticks(frame.cts_ms.into()), frame.keyframe || !frame.is_video());
        samples.last = Some(Sample { time, duration, composition_offset, is_independent, data: frame.data.clone() });
    }
}
