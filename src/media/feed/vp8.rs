//! Making H.264 of a WebRTC publisher's VP8, which no target, recording or player of ours takes.

use std::sync::Arc;

use tokio::sync::mpsc;

use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::formats::vp8;
use crate::media::frames::{Frame, Raw, Track};
use crate::media::hub::{Hub, Queue};
use crate::media::source::{RawSender, Reader};
use crate::media::transcode::{Encoder, EncoderNews, Transcoder};
use crate::stream::Transcode;

const TRANSCODED: &str =
    "the publisher sends VP8, which is transcoded to H.264; have it send H.264 to save CPU and quality";

/// One encoder, which keeps the size of its first picture.
struct Run {
    size: (u32, u32),
    source: Hub,
    coded: Arc<Queue>,
    failures: mpsc::UnboundedReceiver<Fault>,
    _work: (Transcoder, Encoder),
}

/// The encoder holds no picture back, so the sound can go past it.
pub fn as_h264(source: Reader, task: String, context: Context) -> Reader {
    Reader::of_work(async move |output| convert(source, &task, &context, output).await)
}

async fn convert(mut source: Reader, task: &str, context: &Context, output: RawSender) -> Result<(), Fault> {
    let (mut run, mut batch) = (None::<Run>, Vec::new());
    output.send(Raw::Announce(Track::VIDEO)).await;
    output.send(Raw::Warning(TRANSCODED.to_owned())).await;
    loop {
        tokio::select! {
            raw = source.next() => match raw? {
                Some(Raw::Frame(picture)) if picture.is_video() => {
                    // A browser may begin small, until it knows its bandwidth.
                    let outgrows = |size: &(u32, u32)| run.as_ref().is_none_or(|run| size.0 > run.size.0 || size.1 > run.size.1);
                    if let Some(size) = vp8::size(&picture.data).filter(outgrows) {
                        run = Some(Run::start(size, task, context));
                    }
                    run.iter().for_each(|run| run.source.push(&picture));
                }
                Some(raw) => output.send(raw).await,
                None => return Ok(()),
            },
            outcome = next_of(&mut run, &mut batch) => outcome?,
        }
        for picture in batch.drain(..) {
            output.send(Raw::Frame(picture)).await;
        }
    }
}

impl Run {
    fn start(size: (u32, u32), task: &str, context: &Context) -> Self {
        let (source, (failed, failures)) = (Hub::default(), mpsc::unbounded_channel());
        let transcoder = Transcoder::start(task, &source, context);
        let encoder = transcoder.add(0, &Transcode { low_delay: true, ..Transcode::default() }, context, move |news| {
            if let EncoderNews::Ended(outcome) = news {
                let _ = failed.send(outcome.err().unwrap_or_else(|| "the encoder stopped".into()));
            }
        });
        Self {
            size,
            source,
            coded: encoder.hub.subscribe(&[Track::VIDEO]).queue,
            failures,
            _work: (transcoder, encoder),
        }
    }
}

async fn next_of(run: &mut Option<Run>, batch: &mut Vec<Frame>) -> Result<(), Fault> {
    let Some(run) = run else { return std::future::pending().await };
    tokio::select! {
        _ = run.coded.take(batch) => Ok(()),
        Some(fault) = run.failures.recv() => Err(fault.of("transcoding VP8")),
    }
}
