//! The frames of one media playlist. Each run of segments between discontinuities gets a fresh demuxer.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::download::Loaded;
use super::follow::{Choices, Downloaded, Follower, Losses};
use crate::media::fault::Fault;
use crate::media::formats::id3;
use crate::media::formats::ts::Survey;
use crate::media::frames::Raw;
use crate::media::source::{Body, Container, Demux, Fetcher, Reader, transport};
use crate::media::work::{guarded, spawn};
use crate::stream::TrackChoice;

/// A demuxer, and what to add to its times so that they match those of the stream's other renditions.
type Demuxing = (Reader, i64);

pub struct Rendition {
    runs: mpsc::Receiver<Result<Demuxing, Fault>>,
    current: Option<Demuxing>,
    losses: Losses,
    pub is_behind: Arc<AtomicBool>,
    _tasks: [AbortOnDropHandle<()>; 2],
}

impl Rendition {
    pub fn start(fetcher: Fetcher, choices: Choices, playlist: Loaded, offset_ms: i64, choice: TrackChoice) -> Self {
        let (segments, downloaded) = mpsc::channel(1);
        let (run_sender, runs) = mpsc::channel(1);
        let mut follower = Follower::new(fetcher, choices, playlist, offset_ms, segments.clone());
        let (is_behind, losses) = (follower.is_behind.clone(), follower.losses.clone());
        let following = spawn(async move {
            if let Err(fault) = guarded(follower.follow()).await {
                let _ = segments.send(Err(fault)).await;
            }
        });
        let splitting = spawn(async move {
            if let Err(fault) = guarded(split_into_runs(downloaded, &run_sender, choice)).await {
                let _ = run_sender.send(Err(fault)).await;
            }
        });
        Self { runs, current: None, losses, is_behind, _tasks: [following, splitting] }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Raw>, Fault> {
        if let Some(loss) = self.losses.take() {
            return Ok(Some(Raw::Loss(loss)));
        }
        if self.current.is_none() {
            self.current = self.runs.recv().await.transpose()?;
        }
        let Some((demux, shift_ms)) = &mut self.current else { return Ok(self.losses.take().map(Raw::Loss)) };
        let mut raw = demux.next().await?;
        match &mut raw {
            Some(Raw::Frame(frame)) => frame.dts_ms += *shift_ms,
            Some(_) => {}
            None => (self.current, raw) = (None, Some(Raw::Cut)),
        }
        Ok(raw)
    }
}

async fn split_into_runs(
    mut segments: mpsc::Receiver<Result<Downloaded, Fault>>,
    runs: &mpsc::Sender<Result<Demuxing, Fault>>,
    choice: TrackChoice,
) -> Result<(), Fault> {
    let mut input: Option<mpsc::Sender<Result<Bytes, Fault>>> = None;
    while let Some(Downloaded { mut bytes, starts_run }) = segments.recv().await.transpose()? {
        // A parser could take something in a tag, such as cover art, for sound.
        let tags = bytes.split_to(id3::leading_bytes(&bytes));
        if let Some(input) = input.as_ref()
            && !starts_run
        {
            let _ = input.send(Ok(bytes)).await;
            continue;
        }
        let (sender, chunks) = mpsc::channel(1);
        let _ = input.insert(sender).send(Ok(bytes.clone())).await;
        let container = Container::of_segment(bytes.clone()).await.map_err(|fault| fault.of("an HLS segment"))?;
        let body = Body::of_channel(chunks, ());
        let (demux, shift_ms) = if container == Container::MpegTs {
            (transport::read(&Survey::of(&bytes, choice.program), body, choice).await?, None)
        } else {
            let shift_ms = id3::segment_time_ms(&tags).filter(|_| container.is_bare_audio());
            (Demux::of_body(container, body, 0, choice).await?.into(), shift_ms)
        };
        let _ = runs.send(Ok((demux, shift_ms.unwrap_or(0)))).await;
    }
    Ok(())
}
