//! Publishing over RTMP and RTMPS.

use std::time::Duration;

use tokio::time::Instant;

use super::client::{Client, Stop};
use super::endpoint::Endpoint;
use crate::media::context::Context;
use crate::media::fault::Fault;
use crate::media::formats::amf::Amf;
use crate::media::formats::flv::{Description, Packer, SCRIPT};
use crate::media::frames::Frame;
use crate::media::lazy_poll::LazyPoll;
use crate::media::output::{Link, TargetAudio};
use crate::secret::Secret;
use crate::stream::{H265Signal, Target, UrlParts};

const GOODBYE_PATIENCE: Duration = Duration::from_secs(2);
/// Shorter, since frames are waiting for the next server.
const MOVING_PATIENCE: Duration = Duration::from_millis(300);

pub async fn write(target: &Target, url: UrlParts<'_>, link: &Link, context: &Context) -> Result<(), Fault> {
    let packer_from = |origin_ms| {
        Packer::new(target.h265.unwrap_or(H265Signal::Enhanced), origin_ms)
            .with_extra_codecs(target.extra_codecs.clone())
    };
    let mut formats = link.stream.formats.clone();
    let audio = (!target.copy_audio).then(|| TargetAudio::new(&mut formats, true));
    let description = Description::new(formats);
    let mut sender = Sender { link, packer: packer_from(link.stream.origin_ms), description, audio, batch: Vec::new() };
    sender.packer.check(&link.stream.formats)?;
    let (network, stream_name) = (context.network(), target.key.as_ref().map_or("", Secret::expose));
    let mut endpoint =
        Endpoint { extra_codecs: target.extra_codecs.clone(), ..Endpoint::new(url, url.rest, stream_name) };
    loop {
        let publishing = Client::publish(&network, &mut endpoint, &link.progress);
        let Some(mut client) = link.stop.run_until_cancelled(publishing).await.transpose()? else { return Ok(()) };
        let (lazy, mut stopped) = (LazyPoll::new().await, std::pin::pin!(link.stop.cancelled()));
        let moved_to = tokio::select! {
            biased;
            () = lazy.next(|context| stopped.as_mut().poll(context)) => None,
            sent = sender.send(&mut client) => sent?,
        };
        // Before the next publish, since a server may refuse a key that is in use.
        client.unpublish(stream_name, if moved_to.is_some() { MOVING_PATIENCE } else { GOODBYE_PATIENCE }).await;
        let Some((place, origin_ms)) = moved_to else { return Ok(()) };
        endpoint.move_to(&place)?;
        sender.packer = packer_from(origin_ms);
    }
}

struct Sender<'a> {
    link: &'a Link,
    packer: Packer,
    description: Description,
    audio: Option<TargetAudio>,
    /// Taken from the queue, and not yet sent.
    batch: Vec<Frame>,
}

impl Sender<'_> {
    /// Returns when the link is closed, or with the place that the server asked us to move to and the time of the
    /// keyframe that is to start there.
    async fn send(&mut self, client: &mut Client) -> Result<Option<(String, i64)>, Fault> {
        let stream = client.stream;
        self.describe(client, None);
        self.packer.write_headers(&self.description.formats, |kind, time_ms, body| {
            client.connection.queue((kind, stream), time_ms, body)
        })?;
        client.connection.flush().await?;
        self.link.progress.begin_opening();
        let mut moving_to = None;
        loop {
            if self.batch.is_empty() {
                tokio::select! {
                    biased;
                    stop = client.stop(), if moving_to.is_none() => match stop {
                        Stop::Failed(fault) => return Err(fault),
                        Stop::Moved(place) => moving_to = Some(place),
                    },
                    open = self.link.stream.queue.take(&mut self.batch) => if !open { return Ok(None) },
                }
                if let Some(audio) = &mut self.audio {
                    audio.take(&mut self.batch);
                    audio.convert(&mut self.batch).await?;
                }
            }
            let may_move = moving_to.is_some() && Instant::now() >= client.may_move_at;
            let has_video = self.description.formats.video().is_some();
            let boundary = self.batch.iter().position(|frame| may_move && (frame.starts_group() || !has_video));
            let mut batch = std::mem::take(&mut self.batch);
            for frame in batch.drain(..boundary.unwrap_or(batch.len())) {
                if self.description.observe(&frame) {
                    self.describe(client, Some(&frame));
                }
                self.packer
                    .write(&frame, |kind, time_ms, body| client.connection.queue((kind, stream), time_ms, body))?;
            }
            self.batch = batch;
            match client.connection.flush().await {
                Ok(()) => self.link.progress.delivered(),
                Err(fault) if moving_to.is_none() => return Err(fault),
                // A server that has sent us on may hang up before the keyframe.
                Err(_) => client.connection.discard_output(),
            }
            if let Some(first) = self.batch.first() {
                return Ok(moving_to.map(|place| (place, first.dts_ms)));
            }
        }
    }

    fn describe(&self, client: &mut Client, before: Option<&Frame>) {
        let (time_ms, Description { formats, rates, .. }) =
            (before.map_or(0, |frame| self.packer.time_of(frame)), &self.description);
        let body = [&Amf::encode(&["@setDataFrame".into()])[..], &self.packer.metadata_with(formats, rates)];
        client.connection.queue((SCRIPT, client.stream), time_ms, body);
    }
}
