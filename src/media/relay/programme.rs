//! What is on air, as one stream: runs are spliced onto one timeline, and missing tracks are filled.

use crate::media::feed::Start;
use crate::media::frames::{Formats, Frame, Track};
use crate::media::health::Monitor;
use crate::media::hub::Hub;
use crate::media::timing::{HeldPicture, SilenceFiller, Timeline, standard_audio_format};
use crate::stream::status::Health;

#[derive(Default)]
pub struct Programme {
    pub hub: Hub,
    timeline: Timeline,
    filler: SilenceFiller,
    held_picture: HeldPicture,
    monitor: Monitor,
    had_frames: bool,
}

impl Programme {
    /// After a switch the run is from another feed than the last, whose times mean nothing to it.
    pub fn begin(&mut self, start: Start, is_switch: bool, adds_silence: bool) -> Formats {
        let start_ms = if is_switch { self.timeline.cut(&start.firsts) } else { self.timeline.end() };
        let mut formats = start.formats();
        self.monitor.begin(&formats, start.converted_audio);
        self.filler.begin(start_ms, formats.has(Track::AUDIO));
        if adds_silence {
            formats.get_or_insert_with(Track::AUDIO, standard_audio_format);
        }
        if let Some(held) = self.held_picture.begin(start_ms, formats.has(Track::VIDEO)) {
            formats.set(Track::VIDEO, held);
        }
        self.hub.begin(formats.clone(), start_ms);
        formats
    }

    /// Moves a frame onto the programme's timeline. The feed has mended any jump already.
    pub fn place(&mut self, frame: &mut Frame) {
        self.timeline.place(frame, i64::MAX);
    }

    pub fn push(&mut self, frame: Frame, adds_silence: bool) {
        self.had_frames = true;
        self.monitor.observe(&frame);
        if let Some(repeat) = self.held_picture.follow(&frame) {
            self.hub.push(&repeat);
        }
        if adds_silence {
            self.filler.pass(frame, |frame| self.hub.push(&frame));
        } else {
            self.hub.push(&frame);
        }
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
        if self.held_picture.is_held() {
            warnings.push("the last picture is being repeated".to_owned());
        }
        warnings
    }
}
