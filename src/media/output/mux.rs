//! Feeding a link's frames to one of GStreamer's muxers.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use gst::prelude::*;
use gst_app::AppSrc;
use tokio::sync::mpsc;

use super::{Link, STALL_DEADLINE, TargetAudio};
use crate::media::fault::Fault;
use crate::media::frames::{Formats, Frame, Track, Tracks};
use crate::media::gstreamer::{Pipe, app_sink, buffer_of, bytes_of, element_with};
use crate::media::timing::started_at;
use crate::media::work::{blocking, within};
use crate::stream::codec::{Codec, Container};

/// A muxer waits for its slowest track, so each input must be able to hold a few seconds.
const MAX_WAITING_BYTES: u64 = 8 << 20;
const MAX_WAITING_MS: u64 = 12_000;
/// The least interval between clock references, in ticks of 90 kHz.
const WITH_EVERY_FRAME: u32 = 1;
/// Enough pictures to show whether composition offsets are negative.
const OPENING_PICTURES: usize = 8;

/// A link's frames, one at a time, and the formats that they have had.
pub struct Frames<'a> {
    pub link: &'a Link,
    pub formats: Formats,
    ahead: VecDeque<Frame>,
    audio: Option<TargetAudio>,
    /// On its way from the queue to `ahead`.
    batch: Vec<Frame>,
}

impl<'a> Frames<'a> {
    /// For a target, which keeps one audio format.
    pub fn new(link: &'a Link) -> Self {
        let mut frames = Self::untouched(link);
        frames.audio = Some(TargetAudio::new(&mut frames.formats, false));
        frames
    }

    pub fn untouched(link: &'a Link) -> Self {
        Self { link, formats: link.stream.formats.clone(), ahead: VecDeque::new(), audio: None, batch: Vec::new() }
    }

    /// `None` once the link is closed. Safe to cancel.
    pub async fn peek(&mut self) -> Option<&Frame> {
        while self.ahead.is_empty() && self.read_more().await {}
        self.ahead.front()
    }

    pub fn advance(&mut self) -> Option<Frame> {
        self.ahead.pop_front().inspect(|frame| _ = self.formats.set(frame.track(), frame.format.clone()))
    }

    /// Drops frames up to one that a new file or muxer can start with, and takes the formats from there.
    /// Returns the earliest time that will follow, or `None` if nothing does.
    pub async fn start_afresh(&mut self) -> Option<i64> {
        loop {
            let has_video = self.formats.video().is_some();
            let first = self.peek().await?;
            if first.keyframe || !has_video {
                break;
            }
            self.advance();
        }
        let pictures = |ahead: &VecDeque<Frame>| ahead.iter().filter(|frame| frame.is_video()).count();
        while pictures(&self.ahead) < OPENING_PICTURES
            && self.ahead.len() < 4 * OPENING_PICTURES
            && self.read_more().await
        {}
        for frame in self.ahead.iter().rev() {
            self.formats.set(frame.track(), frame.format.clone());
        }
        self.ahead.iter().map(|frame| frame.dts_ms.min(frame.pts_ms())).min()
    }

    /// Muxers need decoding times at or before presentation times, so pictures are decoded this much earlier.
    fn decode_lead_ms(&self) -> i64 {
        self.ahead.iter().map(|frame| -i64::from(frame.cts_ms)).max().unwrap_or(0).max(0)
    }

    async fn read_more(&mut self) -> bool {
        let open = self.link.stream.queue.take(&mut self.batch).await;
        if let Some(audio) = &mut self.audio {
            audio.take(&mut self.batch);
            // These containers can announce a new format, which is better than no sound.
            while let Err(cause) = audio.convert(&mut self.ahead).await {
                tracing::warn!(%cause, "the audio goes on in its own format");
                audio.give_up();
            }
        }
        self.ahead.extend(self.batch.drain(..));
        open
    }
}

pub struct Muxer {
    /// `mp4mux` fails even on caps that only describe the same format in other words, as another demuxer does.
    takes_new_caps: bool,
    pub pipe: Pipe,
    inputs: Tracks<(AppSrc, &'static Codec)>,
    origin_ms: i64,
    decode_lead_ms: i64,
    /// For a format that starts every track at zero, as fragmented MP4 does.
    pub aligns_starts: bool,
}

impl Muxer {
    /// `line` starts with the element that takes the tracks.
    pub async fn start(
        container: Container,
        line: Vec<gst::Element>,
        frames: &Frames<'_>,
        origin_ms: i64,
    ) -> Result<Self, Fault> {
        Self::of_formats(container, line, &frames.formats, (origin_ms, frames.decode_lead_ms())).await
    }

    pub async fn of_formats(
        container: Container,
        line: Vec<gst::Element>,
        formats: &Formats,
        (origin_ms, decode_lead_ms): (i64, i64),
    ) -> Result<Self, Fault> {
        let pipe = Pipe::new()?;
        pipe.add_line(&line)?;
        // A stream that can be joined anywhere needs the headers with each keyframe.
        let header_interval = if container == Container::MpegTs { -1 } else { 0 };
        let mut inputs = Tracks::default();
        for (track, format) in formats.iter() {
            let codec = format.codec_in(container, &[])?;
            let source = AppSrc::builder().caps(&format.caps).format(gst::Format::Time).max_bytes(0).build();
            let parser = element_with(codec.parser.unwrap_or("identity"), &[("config-interval", &header_interval)])?;
            pipe.add_line(&[source.clone().upcast(), parser.clone()])?;
            parser.link(&line[0])?;
            if container == Container::MpegTs
                && track == clock_track(formats)
                && let Some(input) = parser.static_pad("src").and_then(|pad| pad.peer())
            {
                // Versions differ in the number that they give the only program.
                let map = gst::Structure::builder("programs").field("PCR_0", input.name()).field("PCR_1", input.name());
                line[0].set_property("prog-map", map.build());
            }
            inputs.set(track, (source, codec));
        }
        pipe.set_state(gst::State::Playing).await?;
        Ok(Self {
            pipe,
            inputs,
            origin_ms: origin_ms - decode_lead_ms,
            decode_lead_ms,
            aligns_starts: false,
            takes_new_caps: container != Container::Mp4,
        })
    }

    /// Whether this muxer has an input for the frame's track and codec.
    pub fn takes(&self, frame: &Frame) -> bool {
        self.inputs.get(frame.track()).is_some_and(|(_, codec)| Some(*codec) == frame.format.codec)
    }

    /// Waits while the muxer is behind, so that the link's queue decides what is dropped.
    pub async fn push(&self, mut frame: Frame) -> Result<(), Fault> {
        let Some((source, _)) = self.inputs.get(frame.track()) else { return Ok(()) };
        let has_room = async {
            while source.current_level_bytes() > MAX_WAITING_BYTES || waiting_ms(source) > MAX_WAITING_MS {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            Ok(())
        };
        within(STALL_DEADLINE, "the output took nothing", has_room).await?;
        if frame.is_video() {
            frame.dts_ms -= self.decode_lead_ms;
            frame.cts_ms = (frame.cts_ms + self.decode_lead_ms as i32).max(0);
        }
        if source.caps().is_none_or(|caps| self.takes_new_caps && caps != frame.format.caps) {
            source.set_caps(Some(&frame.format.caps));
        }
        source.push_buffer(buffer_of(&frame, -self.origin_ms)).map(drop).map_err(Fault::new)
    }

    /// Pushes frames until the link closes or `ends_before` one of them, and then lets the muxer finish.
    pub async fn feed(
        &self,
        frames: &mut Frames<'_>,
        mut ends_before: impl FnMut(&Frame) -> bool,
    ) -> Result<(), Fault> {
        let push_all = async {
            let mut started = Tracks::default();
            while frames.peek().await.is_some_and(|next| self.takes(next) && !ends_before(next))
                && let Some(frame) = frames.advance()
            {
                if !self.aligns_starts || started.set(frame.track(), ()).is_some() {
                    self.push(frame).await?;
                    continue;
                }
                let lead_ms = if frame.is_video() { self.decode_lead_ms } else { 0 };
                for frame in started_at(self.origin_ms + lead_ms, frame) {
                    self.push(frame).await?;
                }
            }
            Ok::<_, Fault>(())
        };
        tokio::select! {
            biased;
            fault = self.pipe.failed() => return Err(fault),
            pushed = push_all => pushed?,
        }
        self.finish().await
    }

    pub async fn finish(&self) -> Result<(), Fault> {
        self.inputs.values().for_each(|(source, _)| _ = source.end_of_stream());
        within(STALL_DEADLINE, "the output did not finish", self.pipe.ended()).await
    }
}

/// A transport stream's clock references must be at most 40 ms apart, and the muxer writes them only with one track's
/// frames. Sound comes often enough where pictures may not.
fn clock_track(formats: &Formats) -> Track {
    let rate = formats.video().and_then(|video| video.frame_rate());
    let is_fast = rate.is_some_and(|rate| rate > gst::Fraction::from(26));
    if is_fast || formats.audio().is_none() { Track::VIDEO } else { Track::AUDIO }
}

fn waiting_ms(source: &AppSrc) -> u64 {
    source.property::<u64>("current-level-time") / 1_000_000
}

/// A transport stream muxer whose buffers are seven packets, which is what fits a datagram.
pub async fn ts_muxer() -> Result<gst::Element, Fault> {
    blocking(|| element_with("mpegtsmux", &[("alignment", &7), ("pcr-interval", &WITH_EVERY_FRAME)])).await
}

/// A sink, and its bytes. They end when the sink sees the end of the stream.
pub fn byte_sink() -> (gst::Element, mpsc::Receiver<Bytes>) {
    let (sender, chunks) = mpsc::channel(64);
    let sender = std::sync::Arc::new(parking_lot::Mutex::new(Some(sender)));
    let at_end = sender.clone();
    let sink = app_sink(move |sink| {
        let buffer = sink.pull_sample().ok().and_then(|sample| sample.buffer_owned()).ok_or(gst::FlowError::Eos)?;
        let sent = sender.lock().as_ref().and_then(|sender| sender.blocking_send(bytes_of(buffer)).ok());
        sent.map(|()| gst::FlowSuccess::Ok).ok_or(gst::FlowError::Flushing)
    });
    if let Some(pad) = sink.static_pad("sink") {
        pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, probe| {
            if probe.event().is_some_and(|event| event.type_() == gst::EventType::Eos) {
                *at_end.lock() = None;
            }
            gst::PadProbeReturn::Ok
        });
    }
    (sink.upcast(), chunks)
}
