//! A variant's frames as WebRTC carries them, made once for all of its viewers.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::broadcast;
use tokio_util::task::AbortOnDropHandle;

use crate::media::fault::Fault;
use crate::media::frames::{Format, Frame, Track};
use crate::media::gstreamer::{Chain, Piece, caps_filter, decoder_for, element_with, opus_encoder};
use crate::media::hub::{Closing, Queue};
use crate::media::playback::variant::Variant;
use crate::media::webrtc::{Codec, Sample};
use crate::media::work::{blocking, guarded, spawn};

/// About ten seconds.
const WAITING_SAMPLES: usize = 1024;
const OPUS_BLOCK_MS: i64 = 20;
/// Times are whole milliseconds, so less than this between two blocks of sound is no hole.
const JITTER_MS: i64 = 30;
const NOT_H264: &str = "the video is not H.264; add a rendition to playback";
const HAS_B_FRAMES: &str =
    "the video has B-frames, which browsers cannot play over WebRTC; turn them off in the encoder, or add a rendition";

pub struct Samples {
    /// Never read. The only sender is the task's, so that viewers see its end.
    first: broadcast::Receiver<Sample>,
    _task: AbortOnDropHandle<()>,
}

impl Samples {
    pub(super) fn of(variant: &Variant) -> Arc<Self> {
        let mut kept = variant.samples.lock();
        let samples = kept.upgrade().unwrap_or_else(|| Arc::new(Self::start(variant.hub.subscribe(Track::MAIN).queue)));
        *kept = Arc::downgrade(&samples);
        samples
    }

    fn start(queue: Arc<Queue>) -> Self {
        let ((sender, first), queue) = (broadcast::channel(WAITING_SAMPLES), Closing(queue));
        let task = spawn(async move {
            if let Err(cause) = guarded(convert(queue, sender)).await {
                tracing::warn!(%cause, "cannot convert the stream for its WebRTC viewers");
            }
        });
        Self { first, _task: task }
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Sample> {
        self.first.resubscribe()
    }
}

async fn convert(queue: Closing, samples: broadcast::Sender<Sample>) -> Result<(), Fault> {
    let with_start_codes = "video/x-h264, stream-format=byte-stream, alignment=au".parse()?;
    let parser = element_with("h264parse", &[("config-interval", &-1)])?;
    let (mut video, mut sound) = (Chain::new(vec![parser, caps_filter(with_start_codes)?])?, None::<Sound>);
    let mut batch = Vec::new();
    // The last group of pictures would only put the first viewer behind.
    while queue.0.take(&mut batch).now_or_never() == Some(true) {
        batch.clear();
    }
    let mut has_keyframe = false;
    while queue.0.take(&mut batch).await {
        for frame in batch.drain(..) {
            if frame.is_video() {
                has_keyframe = frame.format.name() == "h264" && (has_keyframe || frame.keyframe);
                for piece in if has_keyframe { video.push_frame(&frame)? } else { Vec::new() } {
                    let _ = samples.send(sample(Codec::H264, frame.pts_ms(), frame.keyframe, piece));
                }
                continue;
            }
            if sound.as_ref().is_none_or(|sound| !sound.input.same_as(&frame.format)) {
                let input = frame.format.clone();
                sound = Some(blocking(move || Sound::new(input)).await?);
            }
            for block in sound.as_mut().map(|sound| sound.convert(&frame)).transpose()?.unwrap_or_default() {
                let _ = samples.send(block);
            }
        }
    }
    Ok(())
}

fn sample(codec: Codec, time_ms: i64, is_keyframe: bool, piece: Piece) -> Sample {
    Sample { codec, time_ms, is_keyframe, data: piece.into_frame().data[..].into() }
}

struct Sound {
    input: Arc<Format>,
    chain: Chain,
    next_ms: Option<i64>,
}

impl Sound {
    fn new(input: Arc<Format>) -> Result<Self, Fault> {
        Ok(Self { chain: Chain::new([decoder_for(&input)?, opus_encoder()?].concat())?, input, next_ms: None })
    }

    fn convert(&mut self, frame: &Frame) -> Result<Vec<Sample>, Fault> {
        let blocks = self.chain.push_frame(frame)?.into_iter();
        let blocks = blocks.filter(|piece| !piece.buffer.flags().contains(gst::BufferFlags::HEADER)).map(|piece| {
            let time_ms = self.next_ms.filter(|ms| (ms - piece.pts_ms()).abs() < JITTER_MS).unwrap_or(piece.pts_ms());
            self.next_ms = Some(time_ms + OPUS_BLOCK_MS);
            sample(Codec::Opus, time_ms, false, piece)
        });
        Ok(blocks.collect())
    }
}

/// Whether browsers can play a stream's video over WebRTC, going by this group of pictures and the one before.
#[derive(Default)]
pub struct Fitness {
    latest_pts_ms: Option<i64>,
    has_reordered: [bool; 2],
    is_other_codec: bool,
}

impl Fitness {
    pub fn observe(&mut self, picture: &Frame) {
        if picture.keyframe {
            (self.has_reordered, self.is_other_codec) =
                ([self.has_reordered[1], false], picture.format.name() != "h264");
        }
        let earlier_ms = self.latest_pts_ms.replace(picture.pts_ms());
        self.has_reordered[1] |= !picture.keyframe && Some(picture.pts_ms()) < earlier_ms;
    }

    pub fn objection(&self) -> Option<&'static str> {
        self.is_other_codec.then_some(NOT_H264).or(self.has_reordered.contains(&true).then_some(HAS_B_FRAMES))
    }
}
