//! A relay's show and its call, and what its reports say of viewers, guests and encoders.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Report;
use super::driver::Inputs;
use super::machine::{FeedId, Input};
use crate::media::call::Call;
use crate::media::ingest::Ingest;
use crate::media::playback::{AFTERLIFE, Show, Shows};
use crate::secret::Secret;
use crate::stream::status::{Audience, IngestProtocol, OutputState};
use crate::stream::{Job, MixSource, Source, Use};

/// A stream over WebRTC that is silent for this long has ended. A shorter break must not split its record.
const LONGEST_BREAK: Duration = Duration::from_secs(3);

pub struct Delivery {
    pub task: String,
    shows: Arc<Shows>,
    pub show: Option<Arc<Show>>,
    audience: Option<Audience>,
    archive_dir: PathBuf,
    /// Those that open feeds read. The latest is last.
    encoders: Vec<Encoder>,
    call: Option<Call>,
    /// The streams over WebRTC that the last report had in use, each with its last sign of life.
    web_uses: Vec<(Use, Instant)>,
}

struct Encoder {
    feed: FeedId,
    key: Secret,
    is_mixed: bool,
}

impl Delivery {
    pub fn new(task: String, shows: Arc<Shows>, audience: Option<Audience>, archive_dir: PathBuf) -> Self {
        Self { task, shows, show: None, audience, archive_dir, encoders: Vec::new(), call: None, web_uses: Vec::new() }
    }

    pub fn open_feed(&mut self, feed: FeedId, source: &Source) {
        self.encoders.extend(source.ingest_key().map(|key| Encoder { feed, key: key.clone(), is_mixed: false }));
        source.mix().into_iter().for_each(|mix| self.edit_mix(feed, mix));
    }

    pub fn edit_mix(&mut self, feed: FeedId, mix: &MixSource) {
        self.close_feed(feed);
        let keys = mix.inputs.iter().filter_map(|input| input.source.ingest_key());
        self.encoders.extend(keys.map(|key| Encoder { feed, key: key.clone(), is_mixed: true }));
    }

    pub fn close_feed(&mut self, feed: FeedId) {
        self.encoders.retain(|encoder| encoder.feed != feed);
    }

    pub fn configure(&mut self, job: &Job, ingest: &Ingest, inputs: &Inputs) {
        match (&job.playback, &self.show) {
            (Some(settings), Some(show)) => show.configure(settings),
            (Some(settings), None) => {
                let show = Show::new(settings, self.audience.unwrap_or_default(), self.archive_dir.clone());
                self.shows.open(&self.task, self.show.insert(show).clone());
            }
            (None, _) => self.close(Duration::ZERO),
        }
        let Some(mix) = job.source.mix().filter(|mix| !mix.guests.is_empty()) else { return self.call = None };
        let inputs = inputs.clone();
        self.call
            .get_or_insert_with(|| ingest.calls.open(move || _ = inputs.send(Input::CallChanged)))
            .admit(Some(mix));
    }

    pub fn complete(&mut self, report: &mut Report, airing: Option<FeedId>, ingest: &Ingest) {
        let (mut from_encoders, mut from_webrtc_encoders) = (0, 0);
        for (link, bytes) in self.encoders.iter().filter_map(|encoder| ingest.take_reading(&encoder.key)) {
            report.status.health.iter_mut().for_each(|health| health.ingest = Some(link));
            *if link.protocol == IngestProtocol::WebRtc { &mut from_webrtc_encoders } else { &mut from_encoders } +=
                bytes;
        }
        if let Some(show) = &self.show {
            let (delivered, audience) = show.report();
            (report.delivered, self.audience) = (delivered, Some(audience));
            (report.delivered.from_encoders, report.delivered.from_webrtc_encoders) =
                (from_encoders, from_webrtc_encoders);
            report.status.warnings.extend(show.warnings());
        }
        report.status.audience = self.audience.map(|audience| match self.show {
            Some(_) => audience,
            None => Audience { viewers: 0, ..audience },
        });
        let mut streams = self.call.as_ref().map(Call::streams).unwrap_or_default();
        if let Some(encoder) = self.encoders.iter().find(|encoder| Some(encoder.feed) == airing && !encoder.is_mixed)
            && let Some((has_video, until)) = ingest.web_publisher(&encoder.key)
        {
            let reaches_target = report.status.targets.values().any(|target| target.state == OutputState::Live);
            streams.push((Use::WebRtcRelay { has_video }, until, !reaches_target));
        }
        note_web_uses(&mut self.web_uses, streams, report, Instant::now());
    }

    fn close(&mut self, afterlife: Duration) {
        if let Some(show) = self.show.take() {
            self.shows.close(self.task.clone(), show, afterlife);
        }
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        self.close(AFTERLIFE);
    }
}

/// `streams` each have their last sign of life, and whether they have ended. One that goes is dated back to that sign.
fn note_web_uses(
    told: &mut Vec<(Use, Instant)>,
    streams: Vec<(Use, Instant, bool)>,
    report: &mut Report,
    now: Instant,
) {
    let is_flowing = |(_, until, has_ended): &(Use, Instant, bool)| !has_ended && now - *until < LONGEST_BREAK;
    for (used, told_until) in told.iter() {
        let stream = streams.iter().find(|(known, ..)| known == used);
        if !stream.is_some_and(is_flowing) {
            let until = stream.map_or(*told_until, |(_, until, _)| *until);
            report.unused_ms = report.unused_ms.max((now - until).as_millis() as i64);
        }
    }
    *told = streams.into_iter().filter(is_flowing).map(|(used, until, _)| (used, until)).collect();
    report.in_use.extend(told.iter().map(|(used, _)| used.clone()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_that_falls_silent_ends_when_it_did_and_a_short_break_ends_nothing() {
        let (start, used, mut told) = (Instant::now(), Use::WebRtcRelay { has_video: true }, Vec::new());
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut report_at = |now, until: Option<u64>| {
            let (mut report, streams) = (Report::default(), until.map(|until| (used.clone(), at(until), false)));
            note_web_uses(&mut told, streams.into_iter().collect(), &mut report, at(now));
            (report.in_use.len(), report.unused_ms)
        };
        let seen = [(0, Some(0)), (2, Some(0)), (4, Some(3)), (8, Some(4)), (10, Some(4)), (12, Some(12)), (14, None)];
        let expected = [(1, 0), (1, 0), (1, 0), (0, 4000), (0, 0), (1, 0), (0, 2000)];
        assert_eq!(seen.map(|(now, until)| report_at(now, until)), expected);
    }
}
