//! A still picture as the video of a source that has only sound. It is encoded once.

use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::frames::{Frame, Track};
use crate::media::source::StillClip;
use crate::media::stills::CLIP_FRAME_RATE;
use crate::stream::Address;

/// Sound that moves by more than this has jumped, and the pictures jump with it.
const JUMP_MS: i64 = 1000;

pub struct Cover {
    address: Address,
    context: Context,
    clip: Option<StillClip>,
    /// The time of the next picture, as the source stamps its sound, while the cover is shown.
    next_ms: Option<i64>,
}

impl Cover {
    pub fn new(address: Address, context: Context) -> Self {
        Self { address, context, clip: None, next_ms: None }
    }

    pub async fn load(&mut self) -> Result<(), Fault> {
        if self.clip.is_none() {
            self.clip = Some(Box::pin(StillClip::encode(&self.address, &self.context)).await?);
        }
        Ok(())
    }

    pub fn is_shown(&self) -> bool {
        self.next_ms.is_some()
    }

    /// Adds pictures to the start of a run that has none.
    pub async fn begin(&mut self, frames: &mut Vec<Frame>) -> Result<(), Fault> {
        self.next_ms = None;
        let Some(first) = frames.first().filter(|_| !frames.iter().any(Frame::is_video)) else { return Ok(()) };
        let first_ms = first.dts_ms;
        self.load().await?;
        self.clip.iter_mut().for_each(StillClip::rewind);
        self.next_ms = Some(first_ms);
        for sound in std::mem::take(frames) {
            frames.extend(self.pictures_before(&sound));
            frames.push(sound);
        }
        Ok(())
    }

    pub fn pictures_before(&mut self, sound: &Frame) -> Vec<Frame> {
        let mut pictures = Vec::new();
        if let (Some(clip), Some(next_ms), Track::AUDIO) = (&mut self.clip, &mut self.next_ms, sound.track()) {
            if (sound.dts_ms - *next_ms).abs() > JUMP_MS {
                *next_ms = sound.dts_ms;
            }
            while *next_ms <= sound.dts_ms {
                pictures.push(Frame { dts_ms: *next_ms, ..clip.next_frame() });
                *next_ms += 1000 / CLIP_FRAME_RATE;
            }
        }
        pictures
    }
}
