//! The one decoder that a task's encoders share.

use std::sync::Arc;
use std::time::Duration;

use super::reporter::Reporter;
use super::{inboxes, spawn_worker};
use crate::media::fault::Fault;
use crate::media::frames::{Frame, Track};
use crate::media::gstreamer::{PictureDecoder, Piece};
use crate::media::hub::{Hub, Queue};
use crate::media::work::guarded_sync;

const USUAL_PICTURE: Duration = Duration::from_millis(33);

/// Besides pictures, encoders get the sound, or the fault that ends the pictures.
pub type Sound = Result<Frame, Fault>;
type Inboxes = inboxes::Inboxes<Piece, Sound>;

/// Dropping it ends its thread and those of its encoders, once they have worked off what they hold.
pub struct Decoder {
    /// Frames wait here and not in the socket, where they would hold up orders.
    source: Hub,
    queue: Arc<Queue>,
    pub has_keyframe: bool,
    pub encoders: Arc<Inboxes>,
}

impl Decoder {
    pub fn new() -> Self {
        let source = Hub::default();
        Self { queue: source.subscribe(Track::MAIN).queue, source, has_keyframe: false, encoders: Inboxes::new() }
    }

    pub fn start(&self, reporter: Reporter) -> std::io::Result<()> {
        let (queue, encoders) = (self.queue.clone(), self.encoders.clone());
        spawn_worker("decoder", move || {
            let decode = || {
                decode_all(&queue, &encoders, &reporter);
                Ok(())
            };
            if let Err(fault) = guarded_sync(decode) {
                encoders.send_other(&Err(fault), false);
            }
            encoders.close();
        })
    }

    pub fn push(&mut self, frame: Frame) {
        self.has_keyframe |= frame.starts_group();
        if self.has_keyframe {
            self.source.push(&frame);
        } else if !frame.is_video() {
            // The queue would drop it, but it may be the sound that an earlier process took with it.
            self.encoders.send_other(&Ok(frame), false);
        }
    }

    pub fn finish(&self) {
        self.queue.close();
    }

    /// Counts the frames that did not reach every encoder, since it was last called.
    pub fn drop_counter(&self) -> impl Fn() -> u64 + Send + use<> {
        let (queue, encoders) = (self.queue.clone(), self.encoders.clone());
        move || queue.take_dropped() + encoders.take_dropped()
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        self.queue.close();
    }
}

fn decode_all(queue: &Queue, encoders: &Inboxes, reporter: &Reporter) {
    let (mut batch, mut decoding) = (Vec::new(), None);
    let send = |pictures: Vec<Piece>| {
        for picture in pictures {
            encoders.send_picture(&picture, picture.buffer.duration().map_or(USUAL_PICTURE, Duration::from));
        }
    };
    while futures_executor::block_on(queue.take(&mut batch)) {
        for frame in batch.drain(..) {
            if !frame.is_video() {
                encoders.send_other(&Ok(frame), false);
            } else if !encoders.any_wants_pictures() {
                decoding = None;
            } else {
                match reporter.watched(|| decode(&mut decoding, &frame)) {
                    Ok(pictures) => send(pictures),
                    Err(fault) => encoders.send_other(&Err(fault), true),
                }
            }
        }
    }
    send(held_by(decoding));
}

/// A failure here loses only the last pictures.
pub fn held_by(decoder: Option<PictureDecoder>) -> Vec<Piece> {
    decoder.and_then(|decoder| decoder.finish().ok()).unwrap_or_default()
}

pub fn decode(decoding: &mut Option<PictureDecoder>, frame: &Frame) -> Result<Vec<Piece>, Fault> {
    let mut pictures = Vec::new();
    if frame.keyframe && decoding.as_ref().is_none_or(|decoder| !decoder.takes(&frame.format)) {
        pictures = held_by(decoding.take());
        *decoding = Some(PictureDecoder::new(frame.format.clone())?.with_padding());
    }
    match decoding.as_mut().map(|decoder| decoder.decode(frame)) {
        Some(Ok(decoded)) => pictures.extend(decoded),
        // Damage is mended by starting over at the next keyframe.
        Some(Err(_)) if !frame.keyframe => *decoding = None,
        Some(Err(fault)) => return decoding.take().map_or(Ok(pictures), |_| Err(fault.of("cannot decode the video"))),
        None => {}
    }
    Ok(pictures)
}
