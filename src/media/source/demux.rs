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
use crate::media::gstreamer::{Pipe, app_sink, element, element_with};
use crate::media::work::blocking;
use crate::stream::TrackChoice;

const QUEUED_FRAMES: usize = 16;
/// Reading through less than this is as quick as seeking, and is exact.
const SHORTEST_SEEK_MS: i64 = 5000;
/// Without clock references, tsdemux counts from its input's time. This leaves room for every time that is earlier.
const INPUT_TIME: gst::ClockTime = gst::ClockTime::from_seconds(100_000);

pub struct Demux {
    // Before the pipe, so that a streaming thread that waits on either is free when the teardown joins it.
    frames: mpsc::Receiver<Raw>,
    _reading: DropGuard,
    pipe: Pipe,
    linker: Arc<Linker>,
    /// With the next one last. All that waits is taken at once, since making room wakes the streaming thread.
    taken: Vec<Raw>,
    /// Whether a seek has skipped the start, so that frames bear their times within the whole file.
    has_jumped: bool,
}

impl Demux {
    pub async fn of_body(container: Container, body: Body, offset_ms: i64, choice: TrackChoice) -> Result<Self, Fault> {
        let pipe = Pipe::new()?;
        let reading = CancellationToken::new();
        let is_from_disk = body.path().is_some();
        let (source, seekable) = match body.path() {
            Some(path) if container.is_pulled() => {
                let file = element("filesrc")?;
                file.set_property("location", path);
                // The path names the body's descriptor, which must stay open for as long as the element may use it.
                file.add_weak_ref_notify(move || drop(body));
                (file, true)
            }
            _ => {
                let seekable = can_seek(&body, container);
                (body_source(body, container, None, reading.clone(), pipe.ender()).upcast(), seekable)
            }
        };
        let demuxer = blocking(move || element(container.element())).await?;
        pipe.add_line(&[source, demuxer.clone()])?;
        let mut demux = Self::with_tracks(pipe, &demuxer, container.packing(choice), reading.drop_guard())?;
        if container == Container::Mp4 {
            let linker = demux.linker.clone();
            mp4::amend_index(&demuxer, !is_from_disk, move |warning| linker.warn(warning.to_owned()));
        }
        if seekable && offset_ms >= SHORTEST_SEEK_MS && matches!(container, Container::Mp4 | Container::Matroska) {
            demux.has_jumped = demux.jump(&demuxer, offset_ms).await?;
        }
        demux.pipe.begin_playing();
        Ok(demux)
    }

    /// Times count from the first clock reference. A stream that has none keeps its own.
    pub async fn of_transport_stream(survey: &Survey, body: Body, choice: TrackChoice) -> Result<Self, Fault> {
        let (pipe, reading, chosen) = (Pipe::new()?, CancellationToken::new(), survey.fixed_program()?);
        let (mut packing, lacks_clock) = (Container::MpegTs.packing(choice), survey.clock_ms().is_none());
        if lacks_clock {
            packing.times = Times::own(survey.first_pts_ms.clone());
        }
        let demuxer = blocking(move || {
            element_with("tsdemux", &[("program-number", &chosen.map_or(-1, i32::from)), ("ignore-pcr", &lacks_clock)])
        });
        let source =
            body_source(body, Container::MpegTs, lacks_clock.then_some(INPUT_TIME), reading.clone(), pipe.ender());
        let demuxer = demuxer.await?;
        pipe.add_line(&[source.upcast(), demuxer.clone()])?;
        let demux = Self::with_tracks(pipe, &demuxer, packing, reading.drop_guard())?;
        survey.warning().into_iter().for_each(|warning| demux.linker.warn(warning));
        for (pid, warning) in survey.streams() {
            // tsdemux names its pads `KIND_PROGRAM_PID`.
            demux.linker.warn_unless_offered(format!("_{pid:04x}"), warning);
        }
        demux.pipe.begin_playing();
        Ok(demux)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        if self.taken.is_empty() {
            tokio::select! {
                biased;
                1.. = self.frames.recv_many(&mut self.taken, QUEUED_FRAMES) => self.taken.reverse(),
                outcome = self.pipe.ended() => match self.frames.try_recv() {
                    Ok(raw) => self.taken.push(raw),
                    Err(_) => outcome?,
                },
            }
        }
        Ok(self.taken.pop())
    }

    fn with_tracks(pipe: Pipe, demuxer: &gst::Element, packing: Packing, reading: DropGuard) -> Result<Self, Fault> {
        let (sender, frames) = mpsc::channel(QUEUED_FRAMES);
        if packing.has_programs {
            outlast_programs(&pipe, demuxer)?;
        }
        let linker = Arc::new(Linker::new(&pipe.pipeline, packing, sender));
        if let Some(pad) = demuxer.static_pad("src") {
            // A parser of bare audio has its one pad from the start.
            linker.offer(&pad, pad.pad_template_caps())?;
            linker.complete()?;
        } else {
            let (own, end) = (linker.clone(), pipe.ender());
            demuxer.connect_pad_added(move |_, pad| {
                let caps = pad.current_caps().unwrap_or_else(|| pad.query_caps(None));
                own.offer(pad, caps).unwrap_or_else(|fault| end(Err(fault)));
            });
            let (own, end) = (linker.clone(), pipe.ender());
            demuxer.connect_no_more_pads(move |_| own.complete().unwrap_or_else(|fault| end(Err(fault))));
        }
        Ok(Self { frames, _reading: reading, pipe, linker, taken: Vec::new(), has_jumped: false })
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

/// A pipeline ends when all its sinks have, as they may between two programs. So it gets one that ends with the input.
fn outlast_programs(pipe: &Pipe, demuxer: &gst::Element) -> Result<(), Fault> {
    let sink = app_sink(|_| Ok(gst::FlowSuccess::Ok));
    let (Some(input), Some(last)) = (demuxer.static_pad("sink"), sink.static_pad("sink")) else { return Ok(()) };
    pipe.pipeline.add(&sink)?;
    input.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, passing| {
        if let Some(end) = passing.event().filter(|event| event.type_() == gst::EventType::Eos) {
            last.send_event(end.clone());
        }
        gst::PadProbeReturn::Ok
    });
    Ok(())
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

fn can_seek(body: &Body, container: Container) -> bool {
    container == Container::Mp4 && body.web_origin().is_some()
}

/// A source whose streaming thread reads the body whenever the demuxer wants more. Each buffer is stamped `time`.
fn body_source(
    mut body: Body,
    container: Container,
    time: Option<gst::ClockTime>,
    reading: CancellationToken,
    end: impl Fn(Result<(), Fault>) + Send + 'static,
) -> AppSrc {
    let (seekable, mut reader) =
        (can_seek(&body, container), mp4::IndexReader::new(&body, container == Container::Mp4));
    let runtime = tokio::runtime::Handle::current();
    let wanted_offset = Arc::new(Mutex::new(None));
    let to_seek = wanted_offset.clone();
    let feed = move |source: &AppSrc, _| {
        let read = async {
            loop {
                let offset = to_seek.lock().take();
                if let Some(offset) = offset {
                    body.seek(offset).await?;
                }
                let chunk = reader.next(&mut body).await?;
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
