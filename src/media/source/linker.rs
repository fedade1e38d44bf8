//! Taking the first video and the first audio track that a demuxer offers, anew for each program of a transport stream.

use std::sync::Arc;

use gst::glib::WeakRef;
use gst_app::prelude::*;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::stamps::{Stamper, Times};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame, Kind, Raw, Track, Tracks};
use crate::media::gstreamer::{app_sink, bytes_of};

/// Each change leaves idle elements behind, which only a new connection frees.
const MAX_PROGRAM_CHANGES: usize = 500;

/// What a demuxer's pads give, and how to make frames of it.
pub struct Packing {
    pub times: Times,
    /// Pictures are known to carry only the time at which they are shown.
    pub lacks_dts: bool,
    /// A transport stream's tracks come anew with each program.
    pub has_programs: bool,
    /// The elements between a pad with these caps and our frames.
    pub unpack: fn(&gst::Caps) -> Result<Vec<gst::Element>, Fault>,
}

pub struct Linker {
    pipeline: WeakRef<gst::Pipeline>,
    packing: Packing,
    sender: mpsc::Sender<Raw>,
    linked: Mutex<Tracks<Vec<WeakRef<gst::Pad>>>>,
    programs: Arc<Mutex<Programs>>,
}

/// The programs that a transport stream has had, counted from one.
#[derive(Default)]
struct Programs {
    /// The newest one's name, and its tracks.
    name: Option<String>,
    tracks: Vec<Track>,
    count: usize,
    /// The newest that has given a frame.
    playing: usize,
}

impl Linker {
    pub fn new(pipeline: &gst::Pipeline, packing: Packing, sender: mpsc::Sender<Raw>) -> Self {
        Self { pipeline: pipeline.downgrade(), packing, sender, linked: Mutex::default(), programs: Arc::default() }
    }

    pub fn link(&self, pad: &gst::Pad, caps: &gst::Caps) -> Result<(), Fault> {
        let (Some(pipeline), Some(track)) = (self.pipeline.upgrade(), track_of(caps)) else { return Ok(()) };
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
        let program = self.programs.lock().add(self.program_of(pad), track);
        elements.push(self.sink(track, program).upcast());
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

    fn sink(&self, track: Track, program: usize) -> gst_app::AppSink {
        let (sender, programs, is_video) = (self.sender.clone(), self.programs.clone(), track.kind == Kind::Video);
        let mut stamper = Stamper::new(track, self.packing.times.clone(), self.packing.lacks_dts);
        let mut known = None::<Arc<Format>>;
        let sink = app_sink(move |sink| {
            let sample = sink.pull_sample().map_err(|_| gst::FlowError::Eos)?;
            let (buffer, caps) = sample.buffer_owned().zip(sample.caps_owned()).ok_or(gst::FlowError::Error)?;
            // Decoders take these from the caps, and they have no time.
            if buffer.flags().contains(gst::BufferFlags::HEADER)
                && caps.structure(0).is_some_and(|fields| fields.has_field("streamheader"))
            {
                return Ok(gst::FlowSuccess::Ok);
            }
            let same = known.take().filter(|format| format.caps == caps);
            let format = known.insert(same.unwrap_or_else(|| Format::numbered(track.number, caps))).clone();
            let (dts_ms, pts_ms) = stamper.stamp(&buffer, sample.segment(), &format);
            let keyframe = is_video && !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
            let frame = Frame { dts_ms, cts_ms: (pts_ms - dts_ms) as i32, keyframe, data: bytes_of(buffer), format };
            let change = programs.lock().play(program);
            for raw in change.into_iter().chain([Raw::Frame(frame)]) {
                sender.blocking_send(raw).map_err(|_| gst::FlowError::Flushing)?;
            }
            Ok(gst::FlowSuccess::Ok)
        });
        // Pictures from before the cut of an edit list are needed to decode those after it.
        sink.set_drop_out_of_segment(!is_video);
        sink
    }
}

impl Programs {
    /// Returns the program's place in the count.
    fn add(&mut self, name: Option<String>, track: Track) -> usize {
        if self.count == 0 || self.name != name {
            (self.name, self.tracks, self.count) = (name, Vec::new(), self.count + 1);
        }
        self.tracks.push(track);
        self.count
    }

    /// What must come before a frame of this program. A new one has a clock of its own, so it starts a run.
    fn play(&mut self, program: usize) -> Vec<Raw> {
        let is_change = (1..program).contains(&self.playing);
        self.playing = self.playing.max(program);
        if is_change {
            [Raw::Cut].into_iter().chain(self.tracks.iter().copied().map(Raw::Announce)).collect()
        } else {
            Vec::new()
        }
    }
}

fn track_of(caps: &gst::Caps) -> Option<Track> {
    let fields = caps.structure(0)?;
    // A track of cover art or of chapters' pictures has a rate, and it is below this.
    let moves = || fields.get::<gst::Fraction>("framerate").ok().is_none_or(|rate| rate >= gst::Fraction::from(1));
    match fields.get::<&str>("media").unwrap_or(fields.name()).split('/').next()? {
        "video" => Some(Track::VIDEO),
        "audio" => Some(Track::AUDIO),
        _ => (fields.name() == "image/jpeg" && moves()).then_some(Track::VIDEO),
    }
}
