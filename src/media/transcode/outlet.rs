//! Where a rendition's frames enter its hub, as one stream however many processes made them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::messages::{Resume, sound_format};
use crate::media::child::{Caps, FrameHead, Loss, Unpacker};
use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame, Track, WaitingMessages};
use crate::media::hub::Hub;
use crate::stream::Transcode;

/// Sound may be stamped this much before the first picture that it follows.
const SOUND_LEAD_MS: i64 = 500;
const MAX_EXTRA_FRAMES: usize = 4096;
const SIDES: std::ops::RangeInclusive<u32> = 16..=4096;

pub enum EncoderNews {
    /// Its hub has a frame to start from, or to go on from. Audio alone has no size.
    Began {
        size: (u32, u32),
    },
    /// Its process is being replaced. It had already stood still for `unnoticed`.
    Interrupted {
        unnoticed: Duration,
    },
    /// Whether new watermarks have loaded. If not, it goes on with those that it had.
    Marked(Result<(), Fault>),
    Ended(Result<(), Fault>),
}

pub struct Outlet {
    source: Hub,
    hub: Hub,
    is_audio_only: bool,
    /// Chosen at the start, since the source may have moved on to another by the time of the first picture.
    sound_format: Option<Arc<Format>>,
    pub tell: Box<dyn Fn(EncoderNews) + Send>,
    /// Those of the source's frames that the encoder has been given.
    pub messages: WaitingMessages,
    unpacker: Unpacker,
    has_begun: bool,
    /// Whether the present process has given a frame to start from.
    is_flowing: bool,
    last_picture: Option<Frame>,
    latest_pts_ms: Option<i64>,
    last_sound: Option<Frame>,
    /// A new process repeats some sound, up to here.
    repeats_until_ms: Option<i64>,
    /// Sound that targets have chosen is not transcoded. It waits here for the pictures of its time.
    extra_sound: VecDeque<Frame>,
}

impl Outlet {
    pub fn new(source: Hub, hub: Hub, settings: &Transcode, tell: Box<dyn Fn(EncoderNews) + Send>) -> Self {
        Self {
            sound_format: source.formats().get(Track::AUDIO).map(|first| sound_format(settings, first)),
            source,
            hub,
            is_audio_only: settings.is_audio_only(),
            tell,
            messages: WaitingMessages::default(),
            unpacker: Unpacker::default(),
            has_begun: false,
            is_flowing: false,
            last_picture: None,
            latest_pts_ms: None,
            last_sound: None,
            repeats_until_ms: None,
            extra_sound: VecDeque::new(),
        }
    }

    pub fn take(&mut self, head: FrameHead, data: Bytes) -> Result<(), Loss> {
        let mut frame = self.unpacker.frame(head, data)?;
        let size = frame.format.size().unwrap_or_default();
        if frame.is_video() && (self.is_audio_only || !SIDES.contains(&size.0) || !SIDES.contains(&size.1)) {
            return Err(Loss::nonsense("a picture that was not asked for"));
        }
        let starts = !self.is_flowing && (frame.keyframe || self.is_audio_only);
        let is_usable = if frame.is_video() {
            self.is_flowing || starts
        } else {
            (self.has_begun || starts) && Some(frame.dts_ms) > self.repeats_until_ms
        };
        if !is_usable {
            return Ok(());
        }
        if !std::mem::replace(&mut self.has_begun, true) {
            let mut formats = self.source.formats();
            formats.retain(|track| track != Track::VIDEO);
            self.extra_sound.retain(|extra| extra.dts_ms >= frame.dts_ms);
            if let Some(format) = &self.sound_format {
                formats.set(Track::AUDIO, format.clone());
            }
            formats.set(frame.track(), frame.format.clone());
            self.hub.begin(formats, frame.dts_ms - if frame.keyframe { SOUND_LEAD_MS } else { 0 });
        }
        if frame.is_video() {
            // A new encoder dates its first pictures back, to make room for reordering.
            let pts_ms = frame.pts_ms();
            frame.dts_ms = self.last_picture.as_ref().map_or(frame.dts_ms, |last| frame.dts_ms.max(last.dts_ms + 1));
            frame.cts_ms = (pts_ms - frame.dts_ms) as i32;
            self.latest_pts_ms = self.latest_pts_ms.max(Some(pts_ms));
        }
        if frame.is_video() || self.is_audio_only {
            self.messages.put_on(&mut frame);
        }
        self.hub.push(&frame);
        while let Some(extra) = self.extra_sound.pop_front_if(|extra| extra.dts_ms <= frame.dts_ms) {
            self.hub.push(&extra);
        }
        let last = if frame.is_video() { &mut self.last_picture } else { &mut self.last_sound };
        *last = Some(frame);
        if starts {
            self.is_flowing = true;
            (self.tell)(EncoderNews::Began { size });
        }
        Ok(())
    }

    pub fn keep_extra(&mut self, frame: &Frame) {
        if self.extra_sound.len() >= MAX_EXTRA_FRAMES {
            self.extra_sound.pop_front();
        }
        self.extra_sound.push_back(frame.clone());
    }

    pub fn is_flowing(&self) -> bool {
        self.is_flowing
    }

    /// The frames that follow are from another process.
    pub fn interrupt(&mut self, unnoticed: Duration) {
        (self.unpacker, self.repeats_until_ms) = (Unpacker::default(), self.last_sound_ms());
        if std::mem::take(&mut self.is_flowing) {
            (self.tell)(EncoderNews::Interrupted { unnoticed });
        }
    }

    pub fn last_sound_ms(&self) -> Option<i64> {
        self.last_sound.as_ref().map(|frame| frame.dts_ms)
    }

    pub fn resume(&self) -> Resume {
        let video = self.last_picture.as_ref().map(|frame| &frame.format);
        let sound = self.last_sound.as_ref().map(|frame| &frame.format).or(self.sound_format.as_ref());
        Resume {
            after_pts_ms: self.latest_pts_ms,
            size: video.and_then(|format| format.size()),
            frame_rate: video.and_then(|format| format.frame_rate()).map(|rate| (rate.numer(), rate.denom())),
            sound: sound.and_then(|format| Caps::of(format)),
        }
    }
}
