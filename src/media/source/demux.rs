//! Frames from GStreamer's demuxers.

use std::sync::Arc;

use futures_util::stream::try_unfold;
use gst::prelude::*;
use gst_app::{AppSrc, AppSrcCallbacks, AppStreamType};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Body, Container, Origin, Reader};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame, Kind, Raw, Track, Tracks};
use crate::media::gstreamer::{Pipe, app_sink, bytes_of, element, signed_ms};
use crate::media::timing::DecodeOrder;
use crate::media::work::blocking;

const QUEUED_FRAMES: usize = 16;
/// Reading through less than this is as quick as seeking, and is exact.
const SHORTEST_SEEK_MS: i64 = 5000;
/// Each change leaves idle elements behind, which only a new connection frees.
const MAX_PROGRAM_CHANGES: usize = 500;

/// What a demuxer's pads give, and how to make frames of it.
#[derive(Clone, Copy)]
pub struct Packing {
    pub times: Times,
    /// Pictures carry only the time at which they are shown.
    pub lacks_dts: bool,
    /// A transport stream's tracks come anew with each program.
    pub has_programs: bool,
    /// The elements between a pad with these caps and our frames.
    pub unpack: fn(&gst::Caps) -> Result<Vec<gst::Element>, Fault>,
}

/// Which of GStreamer's times a frame gets.
#[derive(Clone, Copy)]
pub enum Times {
    Running,
    Stream,
    AsStamped,
}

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
                (body_source(body, seekable, reading.clone(), pipe.ender()).upcast(), seekable)
            }
        };
        let demuxer = blocking(move || element(container.element())).await?;
        pipe.add_line(&[source, demuxer.clone()])?;
        let mut demux = Self::with_tracks(pipe, &demuxer, container.packing(), Some(reading.drop_guard()))?;
        if seekable && offset_ms >= SHORTEST_SEEK_MS && matches!(container, Container::Mp4 | Container::Matroska) {
            demux.has_jumped = demux.jump(&demuxer, offset_ms).await?;
        }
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
        let linker = Linker { pipeline: pipe.pipeline.downgrade(), packing, sender, linked: Mutex::default() };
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

/// Takes the first video and the first audio track that the demuxer offers, anew for each program of a transport stream.
struct Linker {
    pipeline: gst::glib::WeakRef<gst::Pipeline>,
    packing: Packing,
    sender: mpsc::Sender<Raw>,
    linked: Mutex<Tracks<Vec<gst::glib::WeakRef<gst::Pad>>>>,
}

impl Linker {
    fn link(&self, pad: &gst::Pad, caps: &gst::Caps) -> Result<(), Fault> {
        let (Some(pipeline), Some(fields)) = (self.pipeline.upgrade(), caps.structure(0)) else { return Ok(()) };
        let track = match fields.get::<&str>("media").unwrap_or(fields.name()).split('/').next() {
            Some("video") => Track::VIDEO,
            Some("audio") => Track::AUDIO,
            _ => return Ok(()),
        };
        let mut linked = self.linked.lock();
        let linked = linked.get_or_insert_with(track, Vec::new);
        let taken = linked.last().and_then(|taken| taken.upgrade());
        if taken.is_some_and(|taken| self.program_of(&taken) == self.program_of(pad)) {
            return Ok(());
        }
        if linked.len() > MAX_PROGRAM_CHANGES {
            return Err(format!("it has changed its program over {MAX_PROGRAM_CHANGES} times").into());
        }
        linked.push(pad.downgrade());
        let mut elements = (self.packing.unpack)(caps)?;
        elements.push(self.sink(track).upcast());
        pipeline.add_many(&elements)?;
        gst::Element::link_many(&elements)?;
        elements.iter().rev().try_for_each(|element| element.sync_state_with_parent())?;
        pad.link(&elements[0].static_pad("sink").ok_or("no sink pad")?)?;
        let _ = self.sender.try_send(Raw::Announce(track));
        Ok(())
    }

    /// tsdemux adds a new program's pads before it removes the old, and names them `KIND_PROGRAM_PID`.
    fn program_of(&self, pad: &gst::Pad) -> Option<String> {
        if self.packing.has_programs { pad.name().split('_').nth(1).map(str::to_owned) } else { None }
    }

    fn sink(&self, track: Track) -> gst_app::AppSink {
        let (sender, packing, is_video) = (self.sender.clone(), self.packing, track.kind == Kind::Video);
        let (mut order, mut known, mut expected_ms) = (DecodeOrder::default(), None::<Arc<Format>>, 0.0_f64);
        app_sink(move |sink| {
            let sample = sink.pull_sample().map_err(|_| gst::FlowError::Eos)?;
            let (buffer, caps) = sample.buffer_owned().zip(sample.caps_owned()).ok_or(gst::FlowError::Error)?;
            let segment = sample.segment().and_then(|segment| segment.downcast_ref::<gst::ClockTime>());
            let ms = |time: Option<gst::ClockTime>| match packing.times {
                Times::Running => segment?.to_running_time_full(time?).map(signed_ms),
                Times::AsStamped => Some(signed_ms(time?.into_positive())),
                Times::Stream => segment?.to_stream_time_full(time?).map(signed_ms),
            };
            let stamped_ms = ms(buffer.pts().or(buffer.dts()));
            let pts_ms = stamped_ms.unwrap_or(expected_ms.round() as i64);
            let dts_ms = match track.kind {
                Kind::Video if packing.lacks_dts => order.dts_for(pts_ms),
                Kind::Video => ms(buffer.dts()).unwrap_or(pts_ms),
                Kind::Audio => pts_ms,
            };
            let format = known
                .insert(
                    known
                        .clone()
                        .filter(|format| format.caps == caps)
                        .unwrap_or_else(|| Format::numbered(track.number, caps)),
                )
                .clone();
            // An RTP packet may hold many blocks of sound, and stamps only the first.
            expected_ms = stamped_ms.map_or(expected_ms, |_| dts_ms as f64) + duration_ms(&buffer, &format);
            let keyframe = is_video && !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
            let frame = Frame { dts_ms, cts_ms: (pts_ms - dts_ms) as i32, keyframe, data: bytes_of(buffer), format };
            sender.blocking_send(Raw::Frame(frame)).map(|()| gst::FlowSuccess::Ok).map_err(|_| gst::FlowError::Flushing)
        })
    }
}

fn duration_ms(buffer: &gst::Buffer, format: &Format) -> f64 {
    let stated = buffer.duration().map(|duration| duration.seconds_f64() * 1000.0);
    stated.filter(|ms| *ms > 0.0).or_else(|| format.aac_block_ms()).unwrap_or(0.0)
}

/// A source whose streaming thread reads the body whenever the demuxer wants more.
fn body_source(
    mut body: Body,
    seekable: bool,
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
                }
                let chunk = body.next().await?;
                if to_seek.lock().is_none() {
                    return Ok::<_, Fault>(chunk);
                }
            }
        };
        match runtime.block_on(reading.run_until_cancelled(read)) {
            Some(Ok(Some(chunk))) => _ = source.push_buffer(gst::Buffer::from_slice(chunk)),
            Some(Err(fault)) => end(Err(fault)),
            Some(Ok(None)) | None => _ = source.end_of_stream(),
        }
    };
    let callbacks = AppSrcCallbacks::builder().need_data(feed).seek_data(move |_, offset| {
        *wanted_offset.lock() = Some(offset);
        true
    });
    let stream_type = if seekable { AppStreamType::Seekable } else { AppStreamType::Stream };
    AppSrc::builder().format(gst::Format::Bytes).stream_type(stream_type).callbacks(callbacks.build()).build()
}
