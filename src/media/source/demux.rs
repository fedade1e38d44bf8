//! Frames from GStreamer's demuxers.

use std::sync::Arc;

use futures_util::stream::try_unfold;
use gst::prelude::*;
use gst_app::{AppSrc, AppSrcCallbacks, AppStreamType};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::linker::{Linker, Packing};
use super::{Body, Container, Origin, Reader, Times, mp4};
use crate::media::fault::Fault;
use crate::media::formats::ts::Survey;
use crate::media::frames::Raw;
use crate::media::gstreamer::{Pipe, element, element_with};
use crate::media::work::blocking;

const QUEUED_FRAMES: usize = 16;
/// Reading through less than this is as quick as seeking, and is exact.
const SHORTEST_SEEK_MS: i64 = 5000;
/// Without clock references, tsdemux counts from its input's time. This leaves room for every time that is earlier.
const INPUT_TIME: gst::ClockTime = gst::ClockTime::from_seconds(100_000);
/// Enough for the header that a seek in an MP4 file leads to.
const BYTES_AFTER_SEEK: usize = 256;

pub struct Demux {
    // Before the pipe, so that a streaming thread that waits on either is free when the teardown joins it.
    frames: mpsc::Receiver<Raw>,
    _reading: Option<DropGuard>,
    pipe: Pipe,
    /// Whether a seek has skipped the start, so that frames bear their times within the whole file.
    has_jumped: bool,
}

impl Demux {
    pub async fn of_body(container: Container, body: Body, offset_ms: i64) -> Result<Self, Fault> {
        let pipe = Pipe::new()?;
        let reading = CancellationToken::new();
        let (source, seekable) = match body.path() {
            Some(path) if container.is_pulled() => {
                let file = element("filesrc")?;
                file.set_property("location", path);
                // The path names the body's descriptor, which must stay open for as long as the element may use it.
                file.add_weak_ref_notify(move || drop(body));
                (file, true)
            }
            _ => {
                let seekable = container == Container::Mp4 && body.web_origin().is_some();
                (body_source(body, seekable, None, reading.clone(), pipe.ender()).upcast(), seekable)
            }
        };
        let demuxer = blocking(move || element(container.element())).await?;
        if let (Container::Mp4, Some(output)) = (container, source.static_pad("src")) {
            mp4::hide_length(&output);
        }
        pipe.add_line(&[source, demuxer.clone()])?;
        let mut demux = Self::with_tracks(pipe, &demuxer, container.packing(), Some(reading.drop_guard()))?;
        if seekable && offset_ms >= SHORTEST_SEEK_MS && matches!(container, Container::Mp4 | Container::Matroska) {
            demux.has_jumped = demux.jump(&demuxer, offset_ms).await?;
        }
        demux.pipe.begin_playing();
        Ok(demux)
    }

    /// Times count from the first clock reference. A stream that has none keeps its own.
    pub async fn of_transport_stream(survey: &Survey, body: Body) -> Result<Self, Fault> {
        let (pipe, reading, programs) = (Pipe::new()?, CancellationToken::new(), survey.programs());
        // A stream of one program is left free to change its number.
        let chosen = survey.first_program_with_video().filter(|_| programs.len() > 1);
        if let Some(chosen) = chosen {
            tracing::warn!(?programs, chosen, "only the first program with video is relayed");
        }
        let (mut packing, lacks_clock) = (Container::MpegTs.packing(), survey.clock_ms.is_none());
        if lacks_clock {
            packing.times = Times::own(survey.first_pts_ms.clone());
        }
        let demuxer = blocking(move || {
            element_with("tsdemux", &[("program-number", &chosen.map_or(-1, i32::from)), ("ignore-pcr", &lacks_clock)])
        });
        let source = body_source(body, false, lacks_clock.then_some(INPUT_TIME), reading.clone(), pipe.ender());
        let demuxer = demuxer.await?;
        pipe.add_line(&[source.upcast(), demuxer.clone()])?;
        let demux = Self::with_tracks(pipe, &demuxer, packing, Some(reading.drop_guard()))?;
        demux.pipe.begin_playing();
        Ok(demux)
    }

    /// For a source element that has a pad for each track.
    pub fn of_element(source: &gst::Element, packing: Packing) -> Result<Self, Fault> {
        let pipe = Pipe::new()?;
        pipe.pipeline.add(source)?;
        let demux = Self::with_tracks(pipe, source, packing, None)?;
        demux.pipe.begin_playing();
        Ok(demux)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        tokio::select! {
            biased;
            Some(raw) = self.frames.recv() => Ok(Some(raw)),
            outcome = self.pipe.ended() => match self.frames.try_recv() {
                Ok(raw) => Ok(Some(raw)),
                Err(_) => outcome.map(|()| None),
            },
        }
    }

    fn with_tracks(
        pipe: Pipe,
        demuxer: &gst::Element,
        packing: Packing,
        reading: Option<DropGuard>,
    ) -> Result<Self, Fault> {
        let (sender, frames) = mpsc::channel(QUEUED_FRAMES);
        let linker = Linker::new(&pipe.pipeline, packing, sender);
        if let Some(pad) = demuxer.static_pad("src") {
            // A parser of bare audio has its one pad from the start.
            linker.link(&pad, &pad.pad_template_caps())?;
        } else {
            let end = pipe.ender();
            demuxer.connect_pad_added(move |_, pad| {
                if let Err(fault) = linker.link(pad, &pad.current_caps().unwrap_or_else(|| pad.query_caps(None))) {
                    end(Err(fault));
                }
            });
        }
        Ok(Self { frames, _reading: reading, pipe, has_jumped: false })
    }

    async fn jump(&self, demuxer: &gst::Element, offset_ms: i64) -> Result<bool, Fault> {
        // matroskademux puts off a seek that comes before its first frame, and then loses the keyframe that it finds.
        let ready = Arc::new(Notify::new());
        let signal = ready.clone();
        demuxer.connect_pad_added(move |_, pad| notify_of_first_frame(pad, signal.clone()));
        self.pipe.set_state(gst::State::Paused).await?;
        tokio::select! {
            () = ready.notified() => {}
            fault = self.pipe.failed() => return Err(fault),
        }
        let pipeline = self.pipe.pipeline.clone();
        let flags = gst::SeekFlags::FLUSH | gst::SeekFlags::KEY_UNIT | gst::SeekFlags::SNAP_BEFORE;
        blocking(move || Ok(pipeline.seek_simple(flags, gst::ClockTime::from_mseconds(offset_ms as u64)).is_ok())).await
    }
}

impl From<Demux> for Reader {
    fn from(demux: Demux) -> Self {
        let origin = if demux.has_jumped { Origin::AsStamped } else { Origin::Start };
        let mut reader =
            Self::new(try_unfold(demux, async |mut demux| Ok(demux.next().await?.map(|raw| (raw, demux)))));
        reader.origin = origin;
        reader
    }
}

/// Also notifies at the end of a track that has no frames.
fn notify_of_first_frame(pad: &gst::Pad, signal: Arc<Notify>) {
    pad.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |_, passing| {
        if passing.event().is_some_and(|event| event.type_() != gst::EventType::Eos) {
            return gst::PadProbeReturn::Ok;
        }
        signal.notify_one();
        gst::PadProbeReturn::Remove
    });
}

/// A source whose streaming thread reads the body whenever the demuxer wants more. Each buffer is stamped `time`.
fn body_source(
    mut body: Body,
    seekable: bool,
    time: Option<gst::ClockTime>,
    reading: CancellationToken,
    end: impl Fn(Result<(), Fault>) + Send + 'static,
) -> AppSrc {
    let runtime = tokio::runtime::Handle::current();
    let wanted_offset = Arc::new(Mutex::new(None));
    let to_seek = wanted_offset.clone();
    let feed = move |source: &AppSrc, _| {
        let read = async {
            loop {
                let offset = to_seek.lock().take();
                if let Some(offset) = offset {
                    body.seek(offset).await?;
                    body.peek(BYTES_AFTER_SEEK).await?;
                }
                let chunk = body.next().await?;
                if to_seek.lock().is_none() {
                    return Ok::<_, Fault>(chunk);
                }
            }
        };
        match runtime.block_on(reading.run_until_cancelled(read)) {
            Some(Ok(Some(chunk))) => {
                let mut buffer = gst::Buffer::from_slice(chunk);
                buffer.make_mut().set_dts(time);
                let _ = source.push_buffer(buffer);
            }
            Some(Err(fault)) => end(Err(fault)),
            Some(Ok(None)) | None => _ = source.end_of_stream(),
        }
    };
    let callbacks = AppSrcCallbacks::builder().need_data(feed).seek_data(move |_, offset| {
        *wanted_offset.lock() = Some(offset);
        true
    });
    let stream_type = if seekable { AppStreamType::Seekable } else { AppStreamType::Stream };
    let format = if time.is_some() { gst::Format::Time } else { gst::Format::Bytes };
    AppSrc::builder().format(format).stream_type(stream_type).callbacks(callbacks.build()).build()
}
