//! Recording to files that play up to their last second, even after a crash. Each is named by its start time.

use std::path::Path;

use bytes::BytesMut;
use tokio::io::AsyncWriteExt;

use super::hls::HlsWriter;
use super::mux::{Frames, Muxer, byte_sink, ts_muxer};
use super::{Link, News};
use crate::media::flv::{Packer, SCRIPT, file_header, write_file_tag};
use crate::media::frame::{Formats, Frame};
use crate::media::gstreamer::element_with;
use crate::media::{Fault, blocking};
use crate::stream::{H265Signal, RecordingFormat};

const FRAGMENT_MS: u32 = 1000;

pub async fn run(format: RecordingFormat, segment_ms: i64, dir: &Path, link: &Link) -> Result<(), Fault> {
    tokio::fs::create_dir_all(dir).await?;
    let mut frames = Frames::new(link);
    let mut stamp = 0;
    while let Some(origin_ms) = frames.start_afresh().await {
        stamp = chrono::Utc::now().timestamp_millis().max(stamp + 1);
        let name = format!("{stamp}.{}", if format == RecordingFormat::Hls { "m3u8" } else { format.name() });
        let (path, formats) = (dir.join(&name), frames.formats.clone());
        let start_ms = frames.peek().await.map_or(origin_ms, |first| first.dts_ms);
        let ends_before = |next: &Frame| starts_new_file(next, &formats, start_ms + segment_ms);
        match format {
            RecordingFormat::Mp4 => write_mp4(&path, &mut frames, origin_ms, ends_before).await?,
            RecordingFormat::Flv => write_flv(&path, &mut frames, origin_ms, ends_before).await?,
            RecordingFormat::Hls => write_hls(&path, &mut frames, origin_ms, ends_before).await?,
        }
        link.progress.tell(News::FileFinished(name));
    }
    Ok(())
}

/// Players cannot follow a change of format within a file.
fn starts_new_file(next: &Frame, formats: &Formats, due_ms: i64) -> bool {
    let changed = formats[next.track()].as_ref().is_none_or(|format| !format.same_as(&next.format));
    changed || (next.dts_ms >= due_ms && (next.keyframe || formats.video.is_none()))
}

/// Writes through at once, so that a crash loses only what the muxer was holding.
pub async fn write(file: &mut tokio::fs::File, bytes: &[u8], link: &Link) -> Result<(), Fault> {
    file.write_all(bytes).await?;
    file.flush().await?;
    link.progress.add_bytes(bytes.len());
    link.progress.delivered();
    Ok(())
}

async fn write_mp4(
    path: &Path,
    frames: &mut Frames<'_>,
    origin_ms: i64,
    ends_before: impl Fn(&Frame) -> bool,
) -> Result<(), Fault> {
    let (link, mut file) = (frames.link, tokio::fs::File::create(path).await?);
    let mp4 =
        blocking(|| element_with("mp4mux", &[("fragment-duration", &FRAGMENT_MS), ("streamable", &true)])).await?;
    let (sink, mut chunks) = byte_sink();
    let mut muxer = Muxer::start(vec![mp4, sink], frames, origin_ms, false).await?;
    muxer.aligns_starts = true;
    let save = async {
        let mut batch = Vec::new();
        while chunks.recv_many(&mut batch, 64).await > 0 {
            write(&mut file, &std::mem::take(&mut batch).concat(), link).await?;
        }
        Ok(())
    };
    tokio::try_join!(muxer.feed(frames, ends_before), save).map(drop)
}

async fn write_flv(
    path: &Path,
    frames: &mut Frames<'_>,
    origin_ms: i64,
    ends_before: impl Fn(&Frame) -> bool,
) -> Result<(), Fault> {
    let mut file = tokio::fs::File::create(path).await?;
    let mut packer = Packer::new(H265Signal::Enhanced, origin_ms);
    let mut output = BytesMut::from(&file_header(frames.formats.video.is_some(), frames.formats.audio.is_some())[..]);
    write_file_tag(&mut output, SCRIPT, 0, [&packer.metadata(&frames.formats), &[]]);
    packer.announce(&frames.formats, |kind, time_ms, body| write_file_tag(&mut output, kind, time_ms, body))?;
    let mut write_at_ms = origin_ms;
    while frames.peek().await.is_some_and(|next| !ends_before(next))
        && let Some(frame) = frames.advance()
    {
        packer.pack(&frame, |kind, time_ms, body| write_file_tag(&mut output, kind, time_ms, body))?;
        if frame.dts_ms >= write_at_ms {
            write(&mut file, &output.split(), frames.link).await?;
            write_at_ms = frame.dts_ms + i64::from(FRAGMENT_MS);
        }
    }
    write(&mut file, &output, frames.link).await
}

async fn write_hls(
    path: &Path,
    frames: &mut Frames<'_>,
    origin_ms: i64,
    ends_before: impl Fn(&Frame) -> bool,
) -> Result<(), Fault> {
    let mut writer = HlsWriter::new(path, frames.formats.video.is_some(), frames.link);
    let (sink, mut chunks) = byte_sink();
    let muxer = Muxer::start(vec![ts_muxer().await?, sink], frames, origin_ms, true).await?;
    let save = async {
        let mut batch = Vec::new();
        while chunks.recv_many(&mut batch, 64).await > 0 {
            writer.write(&std::mem::take(&mut batch).concat()).await?;
        }
        writer.finish().await
    };
    tokio::try_join!(muxer.feed(frames, ends_before), save).map(drop)
}
