//! Making frames of the video and the audio track that are chosen from a demuxer's, anew for each set that it offers.

use std::sync::Arc;

use gst::glib::WeakRef;
use gst_app::prelude::*;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::offers::{Offers, tag};
use super::stamps::{Stamper, Times};
use crate::media::fault::Fault;
use crate::media::formats::av1;
use crate::media::frames::{Format, Frame, Kind, ORIENTATION, Raw, Renumberer, Track};
use crate::media::gstreamer::{app_sink, bytes_of};
use crate::stream::TrackChoice;

/// Each change leaves idle elements behind, which only a new connection frees.
const MAX_PROGRAM_CHANGES: usize = 500;

/// What a demuxer's pads give, and how to make frames of it.
pub struct Packing {
    pub times: Times,
    /// Pictures are known to carry only the time at which they are shown.
    pub lacks_dts: bool,
    /// Its tracks end and come anew, as with each program of a transport stream and each song of an Ogg stream.
    pub has_programs: bool,
    /// The elements between a pad with these caps and our frames.
    pub unpack: fn(&gst::Caps) -> Result<Vec<gst::Element>, Fault>,
    pub choice: TrackChoice,
}

pub struct Linker {
    pipeline: WeakRef<gst::Pipeline>,
    packing: Packing,
    sender: mpsc::Sender<Raw>,
    programs: Arc<Mutex<Programs>>,
}

/// The sets of tracks that a demuxer has offered, counted from one.
#[derive(Default)]
struct Programs {
    count: usize,
    /// The newest one's tracks, whether those are all, and whether the warnings about them have been given.
    offers: Offers,
    is_complete: bool,
    is_described: bool,
    taken: Vec<Track>,
    /// The extra tracks that a pad has been found for.
    claimed: Vec<u8>,
    /// The newest that has given a frame.
    playing: usize,
    /// They go out with the next frame, since the reader may have no room before.
    warnings: Vec<String>,
    /// How the names of the first program's pads should end, and the warning for each that gets none.
    expected: Vec<(String, String)>,
}

impl Linker {
    pub fn new(pipeline: &gst::Pipeline, packing: Packing, sender: mpsc::Sender<Raw>) -> Self {
        Self { pipeline: pipeline.downgrade(), packing, sender, programs: Arc::default() }
    }

    pub fn warn(&self, warning: String) {
        self.programs.lock().warnings.push(warning);
    }

    /// For a demuxer that says nothing of the tracks that it does not know.
    pub fn warn_unless_offered(&self, end_of_name: String, warning: String) {
        self.programs.lock().expected.push((end_of_name, warning));
    }

    pub fn offer(&self, pad: &gst::Pad, caps: gst::Caps) -> Result<(), Fault> {
        self.programs.lock().add(pad, caps)?;
        self.link_chosen()
    }

    /// The demuxer has offered all that it has for now.
    pub fn complete(&self) -> Result<(), Fault> {
        self.programs.lock().is_complete = true;
        self.link_chosen()?;
        let programs = self.programs.lock();
        if programs.offers.has_taken_any() {
            return Ok(());
        }
        let fault = Fault::new("it has no audio or video that can be played");
        Err(programs.describe(self.packing.choice).into_iter().fold(fault, Fault::and))
    }

    fn link_chosen(&self) -> Result<(), Fault> {
        for track in Track::MAIN {
            let Some((pad, caps, program)) = self.programs.lock().take(*track, self.packing.choice) else { continue };
            let number = self.programs.lock().offers.number_of_taken(track.kind);
            self.link(&pad, &caps, self.sink(*track, &pad, program, (number, true)))?;
            let _ = self.sender.try_send(Raw::Announce(*track));
        }
        // All are linked, since a track's language may be told only with its first frame.
        if self.packing.choice.extra_audio.each().next().is_some() {
            let mut programs = self.programs.lock();
            let (others, program) = (programs.offers.take_other_sounds(), programs.count);
            drop(programs);
            for (number, pad, caps) in others {
                self.link(&pad, &caps, self.sink(Track::AUDIO, &pad, program, (number, false)))?;
            }
        }
        Ok(())
    }

    fn link(&self, pad: &gst::Pad, caps: &gst::Caps, sink: gst_app::AppSink) -> Result<(), Fault> {
        let Some(pipeline) = self.pipeline.upgrade() else { return Ok(()) };
        let mut elements = (self.packing.unpack)(caps)?;
        elements.push(sink.upcast());
        pipeline.add_many(&elements)?;
        gst::Element::link_many(&elements)?;
        elements.iter().rev().try_for_each(|element| element.sync_state_with_parent())?;
        pad.link(&elements[0].static_pad("sink").ok_or("no sink pad")?)?;
        Ok(())
    }

    /// `number` is the pad's among its kind. Unless it `is_main`, only targets that have chosen it get its frames.
    fn sink(&self, track: Track, pad: &gst::Pad, program: usize, (number, is_main): (usize, bool)) -> gst_app::AppSink {
        let mut extras = None;
        let (sender, programs, is_video) = (self.sender.clone(), self.programs.clone(), track.kind == Kind::Video);
        let (pad, choice) = (pad.clone(), self.packing.choice);
        let mut stamper = Stamper::new(track, self.packing.times.clone(), self.packing.lacks_dts);
        let mut known = None::<(gst::Caps, Arc<Format>)>;
        let sink = app_sink(move |sink| {
            let sample = sink.pull_sample().map_err(|_| gst::FlowError::Eos)?;
            let (buffer, caps) = sample.buffer_owned().zip(sample.caps_owned()).ok_or(gst::FlowError::Error)?;
            // Decoders take these from the caps, and they have no time.
            if buffer.flags().contains(gst::BufferFlags::HEADER)
                && caps.structure(0).is_some_and(|fields| fields.has_field("streamheader"))
            {
                return Ok(gst::FlowSuccess::Ok);
            }
            known.take_if(|(parsed, _)| *parsed != caps);
            let format = known.get_or_insert_with(|| (caps.clone(), format_of(caps, &pad))).1.clone();
            let (dts_ms, pts_ms) = stamper.stamp(&buffer, sample.segment(), &format);
            let keyframe = is_video && !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
            let (cts_ms, data) = ((pts_ms - dts_ms) as i32, bytes_of(buffer));
            let frame = Frame { dts_ms, cts_ms, keyframe, data, format, messages: Default::default() };
            let news = programs.lock().play(program, choice);
            let extras = extras
                .get_or_insert_with(|| if is_video { Vec::new() } else { programs.lock().claim(number, &pad, choice) });
            let copies: Vec<_> = extras.iter_mut().map(|extra| extra.frame(&frame)).collect();
            for raw in news.into_iter().chain(is_main.then_some(frame).into_iter().chain(copies).map(Raw::Frame)) {
                sender.blocking_send(raw).map_err(|_| gst::FlowError::Flushing)?;
            }
            Ok(gst::FlowSuccess::Ok)
        });
        // Pictures from before the cut of an edit list are needed to decode those after it.
        sink.set_drop_out_of_segment(!is_video);
        sink
    }
}

/// What the parser found, and what only the container knows.
fn format_of(mut caps: gst::Caps, demuxed: &gst::Pad) -> Arc<Format> {
    if let Some(turn) = tag::<gst::tags::ImageOrientation>(demuxed).filter(|turn| turn != "rotate-0") {
        caps.make_mut().set(ORIENTATION, turn);
    }
    av1::restore_record(&mut caps);
    Format::new(caps)
}

impl Programs {
    fn add(&mut self, pad: &gst::Pad, caps: gst::Caps) -> Result<(), Fault> {
        if self.count == 0 || self.is_complete {
            (self.offers, self.taken, self.claimed, self.is_complete) = Default::default();
            self.count += 1;
        }
        if self.count > MAX_PROGRAM_CHANGES + 1 {
            return Err(format!("it has changed its program over {MAX_PROGRAM_CHANGES} times").into());
        }
        self.offers.add(pad.clone(), caps);
        self.is_described = false;
        Ok(())
    }

    /// A pad to link, its caps, and its program's place in the count.
    fn take(&mut self, track: Track, choice: TrackChoice) -> Option<(gst::Pad, gst::Caps, usize)> {
        let offer = self.offers.take(track.kind, choice, self.is_complete)?;
        self.taken.push(track);
        Some((offer.pad.clone(), offer.caps.clone(), self.count))
    }

    /// The extra tracks that an audio pad is the first to answer to.
    fn claim(&mut self, number: usize, pad: &gst::Pad, choice: TrackChoice) -> Vec<Renumberer> {
        let language = tag::<gst::tags::LanguageCode>(pad);
        let own = choice.extra_audio.each().filter(|(_, wanted)| wanted.is(number, language.as_deref()));
        let free: Vec<u8> = own.map(|(track, _)| track).filter(|track| !self.claimed.contains(track)).collect();
        self.claimed.extend(&free);
        free.into_iter().map(Renumberer::to).collect()
    }

    fn describe(&self, choice: TrackChoice) -> Vec<String> {
        let is_missing = |end: &str| self.count <= 1 && !self.offers.has_pad(|name| name.ends_with(end));
        let missing = self.expected.iter().filter(|(end, _)| is_missing(end)).map(|(_, warning)| warning.clone());
        self.offers.warnings(choice).into_iter().chain(missing).collect()
    }

    /// What must come before a frame of this program. A new one has a clock of its own, so it starts a run.
    fn play(&mut self, program: usize, choice: TrackChoice) -> Vec<Raw> {
        let mut news: Vec<_> = self.warnings.drain(..).map(Raw::Warning).collect();
        if (1..program).contains(&self.playing) {
            news.extend([Raw::Cut].into_iter().chain(self.taken.iter().copied().map(Raw::Announce)));
        }
        self.playing = self.playing.max(program);
        if program == self.count && !std::mem::replace(&mut self.is_described, true) {
            news.extend(self.describe(choice).into_iter().map(Raw::Warning));
        }
        news
    }
}
