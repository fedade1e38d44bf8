//! Decoding a stream's video once and encoding it for each rendition, each into a hub of its own.
//!
//! Each stage has a thread of its own at a low priority, so that encoding never starves the relays beside it.

mod inboxes;
mod rendition;
mod watermark;

use std::sync::Arc;
use std::time::Duration;

use gst::prelude::*;

pub use rendition::{Encoder, EncoderNews};

use super::fault::Fault;
use super::frames::{Format, Frame, Track};
use super::gstreamer::{Chain, Piece, decoder_for};
use super::hub::{Hub, Queue};
use super::work::guarded_sync;

const NICENESS: i32 = 10;
const USUAL_PICTURE: Duration = Duration::from_millis(33);

/// Besides pictures, encoders get the sound, or the fault that ends the pictures.
type Sound = Result<Frame, Fault>;
type Inboxes = inboxes::Inboxes<Piece, Sound>;

/// Dropping it ends its thread and those of its encoders, once they have worked off what they hold.
pub struct Decoder {
    source: Hub,
    queue: Arc<Queue>,
    encoders: Arc<Inboxes>,
}

impl Decoder {
    /// Nothing is decoded before [`Decoder::start`], so that the first encoder misses no picture.
    pub fn new(source: &Hub) -> Self {
        Self { source: source.clone(), queue: source.subscribe(Track::MAIN).queue, encoders: Inboxes::new() }
    }

    pub fn start(&self) -> Result<(), Fault> {
        let (queue, encoders) = (self.queue.clone(), self.encoders.clone());
        spawn_worker("decoder", move || {
            let decode = || {
                decode_all(&queue, &encoders);
                Ok(())
            };
            if let Err(fault) = guarded_sync(decode) {
                encoders.send_other(&Err(fault), false);
            }
            encoders.close();
        })
        .inspect_err(|_| self.encoders.close())
    }

    pub fn has_ended(&self) -> bool {
        self.encoders.is_closed()
    }

    /// Frames that did not reach every encoder, since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.queue.take_dropped() + self.encoders.take_dropped()
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        self.queue.close();
    }
}

fn decode_all(queue: &Queue, encoders: &Inboxes) {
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
                match decode(&mut decoding, &frame) {
                    Ok(pictures) => send(pictures),
                    Err(fault) => encoders.send_other(&Err(fault), true),
                }
            }
        }
    }
    send(decoding.map(|(_, chain)| chain.finish()).unwrap_or_default());
}

fn decode(decoding: &mut Option<(Arc<Format>, Chain)>, frame: &Frame) -> Result<Vec<Piece>, Fault> {
    let mut pictures = Vec::new();
    if frame.keyframe && decoding.as_ref().is_none_or(|(format, _)| !format.same_as(&frame.format)) {
        pictures.extend(decoding.take().into_iter().flat_map(|(_, chain)| chain.finish()));
        let elements = decoder_for(&frame.format)?;
        // Threads that each take a frame add as many frames of delay, and a machine has many tasks to spread anyway.
        elements
            .iter()
            .filter(|element| element.has_property("max-threads"))
            .for_each(|element| element.set_property("max-threads", 2));
        *decoding = Some((frame.format.clone(), Chain::new(elements)?));
    }
    match decoding.as_mut().map(|(_, chain)| chain.push_frame(frame)) {
        Some(Ok(decoded)) => pictures.extend(decoded),
        // Damage is mended by starting over at the next keyframe.
        Some(Err(_)) if !frame.keyframe => *decoding = None,
        Some(Err(fault)) => return decoding.take().map_or(Ok(pictures), |_| Err(fault.of("cannot decode the video"))),
        None => {}
    }
    Ok(pictures)
}

fn spawn_worker(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Fault> {
    std::thread::Builder::new().name(name.to_owned()).spawn(|| {
        // On Linux this lowers only the calling thread, and the threads that the codecs start from it.
        if cfg!(target_os = "linux") {
            let _ = rustix::process::nice(NICENESS);
        }
        work();
    })?;
    Ok(())
}
