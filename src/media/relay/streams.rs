//! The streams that outputs can draw on: the source's own, and one for each rendition.

use std::sync::Arc;

use tokio::sync::mpsc;

use super::Internal;
use crate::media::fanout::Fanout;
use crate::media::frame::{Formats, Frame, Track};
use crate::media::transcode::{Decoder, Encoded, Encoder};
use crate::media::{Access, Context, Fault, Metered, Report};
use crate::metering::Series;
use crate::stream::Transcode;
use crate::task::TaskSpec;

/// Sound may be stamped this much before the first picture that it follows.
const SOUND_LEAD_MS: i64 = 500;

pub struct Streams {
    pub source: Fanout,
    renditions: Vec<Rendition>,
    decoder: Option<Decoder>,
    started: u64,
    context: Context,
    internal: mpsc::UnboundedSender<Internal>,
    dropped_frames: u64,
}

struct Rendition {
    id: u64,
    settings: Transcode,
    encoder: Result<Encoder, Fault>,
    fanout: Fanout,
}

impl Streams {
    pub fn new(context: Context, internal: mpsc::UnboundedSender<Internal>) -> Self {
        Self {
            source: Fanout::default(),
            renditions: Vec::new(),
            decoder: None,
            started: 0,
            context,
            internal,
            dropped_frames: 0,
        }
    }

    /// The stream for these settings and its number, once it has begun.
    pub fn find(&mut self, settings: Option<&Transcode>) -> Result<Option<(u64, &mut Fanout)>, Fault> {
        let Some(settings) = settings else { return Ok(Some((0, &mut self.source))) };
        let wanted = if settings.is_audio_only() { Track::Audio } else { Track::Video };
        if self.source.formats()[wanted].is_none() {
            return Err(Fault::new(format!(
                "the source has no {} to transcode",
                if wanted == Track::Audio { "audio" } else { "video" }
            )));
        }
        let Some(rendition) = self.renditions.iter_mut().find(|rendition| rendition.settings == *settings) else {
            return Ok(None);
        };
        rendition.encoder.as_ref().map_err(Fault::clone)?;
        Ok(rendition.fanout.has_begun().then_some((rendition.id, &mut rendition.fanout)))
    }

    pub fn all(&mut self) -> impl Iterator<Item = &mut Fanout> {
        [&mut self.source].into_iter().chain(self.renditions.iter_mut().map(|rendition| &mut rendition.fanout))
    }

    /// Lets a rendition that has failed be started again.
    pub fn forget_failure(&mut self, settings: Option<&Transcode>) {
        self.renditions.retain(|rendition| rendition.encoder.is_ok() || Some(&rendition.settings) != settings);
    }

    pub fn start_renditions(&mut self, spec: &TaskSpec) {
        for settings in spec.renditions() {
            if self.renditions.iter().all(|rendition| rendition.settings != *settings) {
                self.started += 1;
                let encoder = self.start_encoder(self.started, settings);
                self.renditions.push(Rendition {
                    id: self.started,
                    settings: settings.clone(),
                    encoder,
                    fanout: Fanout::default(),
                });
            }
        }
    }

    fn start_encoder(&mut self, id: u64, settings: &Transcode) -> Result<Encoder, Fault> {
        let is_first = self.decoder.is_none();
        let decoder = self.decoder.take().map_or_else(Decoder::start, Ok)?;
        let (decoder, internal) = (self.decoder.insert(decoder), self.internal.clone());
        let encoder = Encoder::start(
            settings,
            decoder,
            &self.context,
            Arc::new(move |encoded| _ = internal.send(Internal::Encoded(id, encoded))),
        );
        if is_first {
            self.source.attach(decoder.queue.clone());
        }
        encoder
    }

    /// An encoder whose watermarks alone have changed runs on.
    pub fn update(&mut self, spec: &TaskSpec, access: Access) {
        self.context.access = access;
        let wanted = spec.renditions();
        for settings in &wanted {
            let exists = self.renditions.iter().any(|rendition| rendition.settings == **settings);
            let mut spare = self.renditions.iter_mut().filter(|rendition| !wanted.contains(&&rendition.settings));
            if !exists
                && let Some(Rendition { settings: old, encoder: Ok(encoder), .. }) =
                    spare.find(|spare| spare.settings.same_encoder(settings))
            {
                encoder.set_watermarks(settings, &self.context);
                *old = (*settings).clone();
            }
        }
        self.renditions.retain(|rendition| wanted.contains(&&rendition.settings));
        self.decoder.take_if(|_| wanted.is_empty());
    }

    /// Returns whether the rendition's state has changed.
    pub fn take(&mut self, id: u64, encoded: Encoded) -> bool {
        let Some(rendition) = self.renditions.iter_mut().find(|rendition| rendition.id == id) else { return false };
        match encoded {
            Encoded::Frame(frame) if rendition.fanout.has_begun() => {
                rendition.fanout.push(&frame);
                false
            }
            Encoded::Frame(frame) => rendition.begin(&frame, self.source.formats()),
            Encoded::End(outcome) => {
                std::mem::take(&mut rendition.fanout).close();
                rendition.encoder =
                    Err(outcome.err().unwrap_or_else(|| "the encoder stopped".into()).of("transcoding"));
                true
            }
        }
    }

    /// Lets every output deliver what it holds, and then end.
    pub fn finish(&mut self) {
        self.source.close();
    }

    pub fn report(&mut self, report: &mut Report) {
        for Rendition { id, settings, fanout, .. } in
            self.renditions.iter().filter(|rendition| rendition.fanout.has_begun())
        {
            let size = fanout.formats().video.as_ref().and_then(|format| format.size()).unwrap_or_default();
            report.metered.insert(Metered { series: Series::of_rendition(settings, size), instance: *id });
        }
        self.dropped_frames += self.decoder.as_ref().map_or(0, |decoder| decoder.queue.take_dropped());
        if let Some(health) = report.status.health.as_mut().filter(|_| self.dropped_frames > 0) {
            health.dropped_frames += self.dropped_frames;
            report
                .status
                .warnings
                .push("transcoding has fallen behind and dropped frames; the node is short of CPU".to_owned());
        }
    }
}

impl Rendition {
    fn begin(&mut self, frame: &Frame, source: &Formats) -> bool {
        let mut formats = Formats { video: None, audio: source.audio.clone() };
        formats[frame.track()] = Some(frame.format.clone());
        let can_start = frame.keyframe || self.settings.is_audio_only();
        if can_start {
            self.fanout.begin(formats, frame.dts_ms - if frame.keyframe { SOUND_LEAD_MS } else { 0 });
            self.fanout.push(frame);
        }
        can_start
    }
}
