//! The codec process's side: one thread reads orders, one decodes, one encodes for each rendition, and one answers.
//!
//! The codecs' threads have a low priority, so that encoding never starves the relays beside it.

mod decoder;
mod file;
mod inboxes;
mod last_picture;
mod rendition;
mod reporter;
mod text;
mod video;
mod watermark;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

pub use decoder::decode;
pub use file::FileVideo;
pub use video::PictureEncoder;

use super::messages::Order;
use crate::media::child::{Parent, Unpacker};
use crate::media::gstreamer::{self, decoder_for};
use decoder::Decoder;
use rendition::{Encoder, Latest};
use reporter::Reporter;

const NICENESS: i32 = 10;

pub fn serve(mut parent: Parent) -> io::Result<()> {
    let mut decoder = Decoder::new();
    let reporter = Reporter::start(parent.socket()?, decoder.drop_counter())?;
    decoder.start(reporter.clone())?;
    let (mut encoders, mut marks, mut unpacker) = (HashMap::new(), Vec::new(), Unpacker::default());
    let latest = Arc::<Latest>::default();
    while let Some((order, body)) = parent.receive()? {
        match order {
            Order::Start { id, settings, element, resume } => {
                if settings.is_audio_only() {
                    preload(&["avenc_aac"], &reporter);
                } else {
                    preload(&["videorate", "videoscale", "videoconvert", "h264parse", &element], &reporter);
                }
                match Encoder::start(id, settings, element, *resume, &decoder, latest.clone(), reporter.clone()) {
                    Ok(encoder) => _ = encoders.insert(id, encoder),
                    Err(error) => reporter.ended(id, Err(error.into())),
                }
            }
            Order::Mark(placement) => {
                preload(&[if placement.image.is_png { "pngdec" } else { "jpegdec" }, "gdkpixbufoverlay"], &reporter);
                marks.push((placement, body));
            }
            Order::Title(title) => *latest.title.lock() = title,
            Order::UseMarks(id, texts) => {
                if !texts.is_empty() {
                    preload(&["textoverlay"], &reporter);
                }
                let marks = std::mem::take(&mut marks);
                if let Some(encoder) = encoders.get(&id) {
                    encoder.set_overlays(marks, texts);
                }
            }
            Order::Stop(id) => _ = encoders.remove(&id),
            Order::Frame(head) => {
                let frame = unpacker.frame(head, body).map_err(|_| io::Error::other("a frame has no usable format"))?;
                if frame.keyframe && !decoder.has_keyframe && decoder.encoders.any_wants_pictures() {
                    // As for `preload`.
                    let _ = reporter.watched(|| decoder_for(&frame.format));
                }
                decoder.push(frame);
            }
            Order::Hold(hold) => *latest.hold.lock() = Some(hold),
            Order::Finish => decoder.finish(),
        }
    }
    Ok(())
}

/// Loading plugins is most of a start, and on a busy node would take seconds at the codecs' priority. A failure shows
/// again where the element is used.
fn preload(elements: &[&str], reporter: &Reporter) {
    for name in elements {
        let _ = reporter.watched(|| gstreamer::element(name));
    }
}

/// A thread of low priority.
pub fn spawn_worker(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(|| {
        // On Linux this lowers only the calling thread, and the threads that the codecs start from it.
        if cfg!(target_os = "linux") {
            let _ = rustix::process::nice(NICENESS);
        }
        work();
    })?;
    Ok(())
}
