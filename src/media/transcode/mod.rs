//! Decoding a task's video once and encoding it for each rendition.
//!
//! Each stage has a thread of its own at a low priority, so that encoding never starves the relays beside it.

mod rendition;
mod watermark;

use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};

use gst::prelude::*;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use rendition::{Encoded, Encoder};

use super::Fault;
use super::fanout::Queue;
use super::frame::{Format, Frame, Track};
use super::gstreamer::{Chain, Piece, decoder_for};

const NICENESS: i32 = 10;
/// Raw pictures are large, so few wait. A slow encoder holds the decoder up, whose queue then drops to a keyframe.
const WAITING_PICTURES: usize = 8;

/// The GStreamer elements that encode video. One that takes `bitrate` in kbit/s can stand in for either.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Encoders {
    pub h264: String,
    pub h265: String,
}

impl Default for Encoders {
    fn default() -> Self {
        Self { h264: "x264enc".to_owned(), h265: "x265enc".to_owned() }
    }
}

enum Work {
    Picture(Piece),
    Sound(Frame),
    Fail(Fault),
}

/// Each encoder, with whether it wants pictures.
type Subscribers = Mutex<Vec<(SyncSender<Work>, bool)>>;

/// Dropping it ends its thread and those of its encoders, once they have worked off what they hold.
pub struct Decoder {
    pub queue: Arc<Queue>,
    encoders: Arc<Subscribers>,
}

impl Decoder {
    pub fn start() -> Result<Self, Fault> {
        let decoder = Self { queue: Arc::default(), encoders: Arc::default() };
        let (queue, encoders) = (decoder.queue.clone(), decoder.encoders.clone());
        spawn_worker("decoder", move || {
            let (mut batch, mut decoding) = (Vec::new(), None);
            while futures_executor::block_on(queue.take(&mut batch)) {
                for frame in batch.drain(..) {
                    let wanted = encoders.lock().iter().any(|(_, wants_pictures)| *wants_pictures);
                    match frame.track() {
                        Track::Audio => hand_out(&encoders, false, || Work::Sound(frame.clone())),
                        Track::Video if !wanted => decoding = None,
                        Track::Video => match decode(&mut decoding, &frame) {
                            Ok(pictures) => hand_out_pictures(&encoders, pictures),
                            Err(fault) => hand_out(&encoders, true, || Work::Fail(fault.clone())),
                        },
                    }
                }
            }
            hand_out_pictures(&encoders, decoding.map(|(_, chain)| chain.finish()).unwrap_or_default());
            encoders.lock().clear();
        })?;
        Ok(decoder)
    }

    fn subscribe(&self, wants_pictures: bool) -> std::sync::mpsc::Receiver<Work> {
        let (sender, work) = sync_channel(WAITING_PICTURES);
        self.encoders.lock().push((sender, wants_pictures));
        work
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        self.queue.close();
    }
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

fn hand_out_pictures(encoders: &Subscribers, pictures: Vec<Piece>) {
    pictures.into_iter().for_each(|picture| hand_out(encoders, true, || Work::Picture(picture.clone())));
}

/// Sends without the lock, because a send may wait and the relay must never.
fn hand_out(encoders: &Subscribers, is_video: bool, work: impl Fn() -> Work) {
    let listed = encoders.lock().clone();
    let takers = listed.iter().enumerate().filter(|(_, (_, wants_pictures))| *wants_pictures || !is_video);
    let gone: Vec<usize> = takers.filter(|(_, (encoder, _))| encoder.send(work()).is_err()).map(|(at, _)| at).collect();
    gone.into_iter().rev().for_each(|at| _ = encoders.lock().remove(at));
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
