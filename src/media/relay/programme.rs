//! What is on air, as one stream: runs are spliced onto one timeline, and missing tracks are filled.

use crate::media::feed::Start;
use crate::media::frames::{Formats, Frame, Hold, Track};
use crate::media::health::Monitor;
use crate::media::hub::Hub;
use crate::media::timing::{HeldPicture, SilenceFiller, StandIn, Timeline};
use crate::stream::ExtraAudio;
use crate::stream::status::Health;

#[derive(Default)]
pub struct Programme {
    pub hub: Hub,
    timeline: Timeline,
    filler: SilenceFiller,
    held_picture: HeldPicture,
    stand_ins: Vec<StandIn>,
    /// As the hub knows it.
    hold: Option<Hold>,
    monitor: Monitor,
    had_frames: bool,
}

impl Programme {
    /// After a switch the run is from another feed than the last, whose times mean nothing to it.
    pub fn begin(&mut self, start: Start, is_switch: bool, adds_silence: bool) -> Formats {
        let start_ms = if is_switch { self.timeline.cut(&start.firsts) } else { self.timeline.end() };
        let mut formats = start.formats();
        self.stand_ins.iter_mut().for_each(|stand_in| stand_in.begin(|copy| self.hub.push(&copy)));
        self.monitor.begin(
            &formats
                .iter()
                .filter(|(track, _)| !track.is_extra())
                .map(|(track, format)| (track, format.clone()))
                .collect(),
            start.converted_audio,
        );
        if let Some(silence) = self.filler.begin(start_ms, formats.has(Track::AUDIO)).filter(|_| adds_silence) {
            formats.set(Track::AUDIO, silence);
        }
        if let Some(held) = self.held_picture.begin(start_ms, formats.has(Track::VIDEO)) {
            formats.set(Track::VIDEO, held);
        }
        self.hub.begin(formats.clone(), start_ms);
        formats
    }

    pub fn set_extra_audio(&mut self, extra: ExtraAudio) {
        self.stand_ins.extend(extra.each().skip(self.stand_ins.len()).map(|(number, _)| StandIn::for_track(number)));
    }

    pub fn lacking_audio(&self) -> Vec<u8> {
        self.stand_ins.iter().filter(|stand_in| stand_in.is_copying()).map(|stand_in| stand_in.number).collect()
    }

    /// Moves a frame onto the programme's timeline. The feed has mended any jump already.
    pub fn place(&mut self, frame: &mut Frame) {
        self.timeline.place(frame, i64::MAX);
    }

    pub fn push(&mut self, frame: Frame, adds_silence: bool) {
        if frame.track().is_extra() {
            let own = self.stand_ins.iter_mut().filter(|stand_in| stand_in.number == frame.track().number);
            own.for_each(|stand_in| stand_in.note_own(&frame));
            return self.hub.push(&frame);
        }
        self.had_frames = true;
        self.monitor.observe(&frame);
        if !self.held_picture.admits(&frame) {
            return;
        }
        let repeat = self.held_picture.follow(&frame);
        if self.hold != self.held_picture.hold() {
            self.hold = self.held_picture.hold();
            self.hub.set_hold(self.hold);
        }
        if let Some(repeat) = repeat {
            self.hub.push(&repeat);
        }
        if adds_silence {
            self.filler.pass(frame, |frame| send(&self.hub, &mut self.stand_ins, &frame));
        } else {
            send(&self.hub, &mut self.stand_ins, &frame);
        }
    }

    /// Outputs end once they have taken what is queued.
    pub fn finish(&mut self, adds_silence: bool) {
        if adds_silence {
            self.filler.finish(|frame| send(&self.hub, &mut self.stand_ins, &frame));
        }
        self.hub.close();
    }

    /// For how long sound has gone on without the pictures that there were.
    pub fn without_pictures_ms(&self) -> Option<i64> {
        self.monitor.without_pictures_ms()
    }

    pub fn take_had_frames(&mut self) -> bool {
        std::mem::take(&mut self.had_frames)
    }

    pub fn health(&self) -> Health {
        self.monitor.health()
    }

    pub fn objections(&self) -> Vec<String> {
        self.monitor.objections()
    }

    pub fn warnings(&self, adds_silence: bool) -> Vec<String> {
        let mut warnings = self.monitor.warnings();
        if adds_silence && self.filler.is_filling() {
            warnings.push("silent audio is being added".to_owned());
        }
        if self.held_picture.is_repeating() {
            warnings.push("the last picture is being repeated".to_owned());
        }
        warnings
    }
}

fn send(hub: &Hub, stand_ins: &mut [StandIn], frame: &Frame) {
    hub.push(frame);
    for stand_in in stand_ins.iter_mut().filter(|_| !frame.is_video()) {
        stand_in.follow(frame, |copy| hub.push(&copy));
    }
}
