//! Every protocol and container behind one call that gives the next frame as the source stamped it.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use gst::prelude::*;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::body::Body;
use super::demux::{Container, Demux};
use super::hls::Hls;
use super::image::StillClip;
use crate::media::flv::{FileReader, Tag, Unpacker};
use crate::media::frame::{Frame, Track};
use crate::media::gstreamer::{Pipe, bytes_of, srt_element, srt_fault};
use crate::media::ingest::Subscription;
use crate::media::rtmp::client::{Client, Endpoint};
use crate::media::{Context, Fault};
use crate::stream::{LiveSource, Scheme, Source};

const SNIFFED_BYTES: usize = 16;
/// Past this, skipping starts at the next keyframe rather than the last.
const MAX_BYTES_AHEAD: usize = 64 << 20;

pub enum Raw {
    Frame(Frame),
    /// The container says that this track exists.
    Announce(Track),
    /// Times start afresh.
    Cut,
}

pub struct Reader {
    /// Read ahead by [`Reader::skip_to`].
    ahead: VecDeque<Raw>,
    kind: Kind,
}

enum Kind {
    Flv(Box<Unpacker>, Tags),
    Demux(Demux),
    Hls(Box<Hls>),
    Still(StillClip),
}

enum Tags {
    Rtmp(Box<Client>),
    Body(Body, FileReader),
    Ingest(Subscription),
}

impl Reader {
    pub async fn open(source: &Source, context: &Context) -> Result<Self, Fault> {
        let kind = match source {
            Source::Live(live) => return Self::open_live(live, context).await,
            Source::Image(image) => Kind::Still(StillClip::encode(&image.url, context).await?),
            Source::Ingest(ingest) => {
                Kind::flv(Tags::Ingest(context.engine.ingest.subscribe(&ingest.key).ok_or("no encoder is publishing")?))
            }
            Source::Playlist(_) => return Err(Fault::fatal("a playlist is not one stream")),
        };
        Ok(kind.into())
    }

    async fn open_live(live: &LiveSource, context: &Context) -> Result<Self, Fault> {
        let url = live.url.parts().map_err(Fault::fatal)?;
        let body = match url.scheme {
            Scheme::Rtmp | Scheme::Rtmps => {
                let (app, stream_name) = url.app_and_stream().ok_or("the URL has no stream name")?;
                let client =
                    Client::play(&context.network(), &Endpoint { url, app, stream_name, login: live.login() }).await?;
                return Ok(Kind::flv(Tags::Rtmp(Box::new(client))).into());
            }
            Scheme::Rtsp => return Ok(Kind::Demux(Demux::of_rtsp(live, &url, &context.network()).await?).into()),
            Scheme::Srt => {
                let element =
                    srt_element("srtsrc", &url, [&live.stream_id, &live.passphrase], &context.network()).await?;
                let connect = async {
                    let mut body = body_of(element).await?;
                    body.peek(1).await?;
                    Ok(body)
                };
                connect.await.map_err(|fault| srt_fault(fault, false))?
            }
            _ => Body::open(&live.url, live.login(), context).await?,
        };
        Self::of_body(body, 0).await
    }

    /// Tells the container by its first bytes, never by a name or a header. Starts near `offset_ms` if it can.
    pub async fn of_body(mut body: Body, offset_ms: i64) -> Result<Self, Fault> {
        let start = body.peek(SNIFFED_BYTES).await?;
        let text = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start).trim_ascii_start();
        let kind = if start.starts_with(b"FLV") {
            Kind::flv(Tags::Body(body, FileReader::default()))
        } else if text.starts_with(b"#EXTM3U") {
            Kind::Hls(Box::new(Hls::open(body, offset_ms).await?))
        } else {
            Kind::Demux(Demux::of_body(Container::of(&mut body).await?, body, offset_ms).await?)
        };
        Ok(kind.into())
    }

    /// `None` at the end. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        match self.ahead.pop_front() {
            Some(raw) => Ok(Some(raw)),
            None => self.kind.next().await,
        }
    }

    /// Reads up to the last keyframe at or before `offset_ms`, and returns the offset at which playing will start.
    /// A live stream is joined where it is.
    pub async fn skip_to(&mut self, offset_ms: i64, has_length: bool) -> Result<i64, Fault> {
        let (offset_ms, has_length) = match &self.kind {
            Kind::Hls(hls) => (if hls.is_live { 0 } else { offset_ms }, true),
            _ => (offset_ms, has_length),
        };
        let (mut origin_ms, mut start_ms, mut has_video) = (None, 0, false);
        let (mut headway, mut bytes_ahead) = (Headway::new(has_length), 0);
        while let Some(raw) = crate::media::within(super::body::READ_DEADLINE, "no media", self.kind.next()).await? {
            let Raw::Frame(frame) = &raw else {
                has_video |= matches!(raw, Raw::Announce(Track::Video));
                self.ahead.push_back(raw);
                continue;
            };
            let first_ms = frame.pts_ms();
            let at_ms = first_ms - *origin_ms.get_or_insert_with(|| self.kind.origin_ms(first_ms));
            let can_start = frame.keyframe || !has_video || bytes_ahead > MAX_BYTES_AHEAD;
            if can_start && at_ms <= offset_ms && offset_ms > 0 {
                self.ahead.retain(|raw| matches!(raw, Raw::Announce(_)));
                (start_ms, bytes_ahead) = (at_ms, 0);
            }
            bytes_ahead += size_of::<Raw>() + frame.data.len();
            self.ahead.push_back(raw);
            if at_ms >= offset_ms || offset_ms == 0 || headway.is_too_slow(at_ms) {
                return Ok(start_ms.max(0));
            }
        }
        if origin_ms.is_some() { Ok(start_ms) } else { Err("it has no audio or video".into()) }
    }

    /// Some protocols are silent for long by nature.
    pub fn least_patience(&self) -> Duration {
        if let Kind::Hls(hls) = &self.kind { 3 * hls.target_duration } else { Duration::ZERO }
    }

    pub fn own_pace(&self) -> Option<crate::media::timing::Pace> {
        if let Kind::Hls(hls) = &self.kind { Some(hls.pace()) } else { None }
    }
}

/// Tells a file that is being skipped through from a stream that comes no faster than it plays.
struct Headway {
    window: Duration,
    since: Option<(Instant, i64)>,
}

impl Headway {
    fn new(has_length: bool) -> Self {
        Self { window: Duration::from_secs(if has_length { 30 } else { 2 }), since: None }
    }

    fn is_too_slow(&mut self, at_ms: i64) -> bool {
        self.since.get_or_insert((Instant::now(), at_ms));
        let judged = self.since.take_if(|(then, _)| then.elapsed() >= self.window);
        judged.is_some_and(|(then, from_ms)| at_ms - from_ms < then.elapsed().as_millis() as i64 * 3 / 2)
    }
}

impl From<Kind> for Reader {
    fn from(kind: Kind) -> Self {
        Self { ahead: VecDeque::new(), kind }
    }
}

impl Kind {
    fn flv(tags: Tags) -> Self {
        Self::Flv(Box::default(), tags)
    }

    /// The time that the start of the whole file has, given the time of the first frame read.
    fn origin_ms(&self, first_ms: i64) -> i64 {
        match self {
            Self::Demux(demux) if demux.has_jumped => 0,
            Self::Hls(hls) => first_ms - hls.skipped_ms,
            _ => first_ms,
        }
    }

    async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        match self {
            Self::Demux(demux) => demux.next().await,
            Self::Hls(hls) => hls.next().await,
            Self::Still(clip) => Ok(Some(Raw::Frame(clip.next_frame()))),
            Self::Flv(unpacker, tags) => loop {
                if let Some(raw) = unpacker.next_ready() {
                    return Ok(Some(raw));
                }
                let Some(tag) = tags.next().await? else { return Ok(None) };
                unpacker.push(tag)?;
            },
        }
    }
}

impl Tags {
    async fn next(&mut self) -> Result<Option<Tag>, Fault> {
        match self {
            Self::Rtmp(client) => client.next_tag().await,
            Self::Ingest(tags) => Ok(tags.next().await),
            Self::Body(body, reader) => loop {
                if let Some(tag) = reader.next_tag()? {
                    return Ok(Some(tag));
                }
                let Some(chunk) = body.next().await? else { return Ok(None) };
                reader.feed(&chunk);
            },
        }
    }
}

/// The bytes that a source element gives.
async fn body_of(source: gst::Element) -> Result<Body, Fault> {
    let (sender, chunks) = mpsc::channel::<Result<Bytes, Fault>>(64);
    let for_samples = sender.clone();
    let forward = move |sink: &gst_app::AppSink| {
        let buffer = sink.pull_sample().ok().and_then(|sample| sample.buffer_owned()).ok_or(gst::FlowError::Eos)?;
        for_samples
            .blocking_send(Ok(bytes_of(buffer)))
            .map(|()| gst::FlowSuccess::Ok)
            .map_err(|_| gst::FlowError::Flushing)
    };
    let pipe = Pipe::new()?;
    pipe.add_line(&[source, crate::media::gstreamer::app_sink(forward).upcast()])?;
    pipe.begin_playing();
    let watcher = crate::media::spawn(async move { _ = sender.send(Err(pipe.failed().await)).await });
    Ok(Body::of_channel(chunks, watcher))
}
