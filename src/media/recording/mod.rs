//! Recording to files that play up to their last second, even after a crash. Each is named by its start time.

mod file;
mod hls;
pub mod snapshot;

use std::path::{Path, PathBuf};

use bytes::BytesMut;

use super::fault::Fault;
use super::formats::flv::{Packer, SCRIPT, file_header, write_file_tag};
use super::frames::{Formats, Frame};
use super::gstreamer::element_with;
use super::output::{Frames, Link, Muxer, byte_sink, ts_muxer};
use super::work::blocking;
use crate::stream::codec::Container;
use crate::stream::{H265Signal, RecordingFormat};
use file::File;
use hls::HlsWriter;

const FRAGMENT_MS: u32 = 1000;

/// `stem` names a file by its start time. `finished` gets the name of each once it is whole.
pub async fn write(
    format: RecordingFormat,
    segment_ms: i64,
    (dir, stem): (&Path, impl Fn(i64) -> String),
    link: &Link,
    finished: impl Fn(String),
) -> Result<(), Fault> {
    link.check_codecs(match format {
        RecordingFormat::Mp4 => Container::Mp4,
        RecordingFormat::Flv => Container::Flv,
        RecordingFormat::Hls => Container::MpegTs,
    })?;
    let mut frames = Frames::untouched(link);
    let mut stamp = 0;
    while let Some(origin_ms) = frames.start_afresh().await {
        stamp = chrono::Utc::now().timestamp_millis().max(stamp + 1);
        let name = format!("{}.{}", stem(stamp), if format == RecordingFormat::Hls { "m3u8" } else { format.name() });
        let (path, formats) = (dir.join(&name), frames.formats.clone());
        let start_ms = frames.peek().await.map_or(origin_ms, |first| first.dts_ms);
        let ends_before = |next: &Frame| starts_new_file(next, &formats, start_ms + segment_ms);
        match format {
            RecordingFormat::Mp4 => write_mp4(path, &mut frames, origin_ms, ends_before).await?,
            RecordingFormat::Flv => write_flv(path, &mut frames, origin_ms, ends_before).await?,
            RecordingFormat::Hls => write_hls(path, &mut frames, origin_ms, ends_before).await?,
        }
        finished(name);
    }
    Ok(())
}

/// Players cannot follow a change of format within a file.
fn starts_new_file(next: &Frame, formats: &Formats, due_ms: i64) -> bool {
    let changed = formats.get(next.track()).is_none_or(|format| !format.same_as(&next.format));
    changed || (next.dts_ms >= due_ms && (next.keyframe || formats.video().is_none()))
}

async fn write_mp4(
    path: PathBuf,
    frames: &mut Frames<'_>,
    origin_ms: i64,
    ends_before: impl Fn(&Frame) -> bool,
) -> Result<(), Fault> {
    let (link, mut file) = (frames.link, File::new(path));
    let mp4 =
        blocking(|| element_with("mp4mux", &[("fragment-duration", &FRAGMENT_MS), ("streamable", &true)])).await?;
    let (sink, mut chunks) = byte_sink();
    let mut muxer = Muxer::start(Container::Mp4, vec![mp4, sink], frames, origin_ms).await?;
    muxer.aligns_starts = true;
    let save = async {
        let mut batch = Vec::new();
        while chunks.recv_many(&mut batch, 64).await > 0 {
            file.write(std::mem::take(&mut batch).concat().into(), &link.progress).await?;
        }
        Ok(())
    };
    tokio::try_join!(muxer.feed(frames, ends_before), save).map(drop)
}

async fn write_flv(
    path: PathBuf,
    frames: &mut Frames<'_>,
    origin_ms: i64,
    ends_before: impl Fn(&Frame) -> bool,
) -> Result<(), Fault> {
    let mut file = File::new(path);
    let mut packer = Packer::new(H265Signal::Enhanced, origin_ms);
    let mut output =
        BytesMut::from(&file_header(frames.formats.video().is_some(), frames.formats.audio().is_some())[..]);
    write_file_tag(&mut output, SCRIPT, 0, [&packer.metadata(&frames.formats), &[]]);
    packer.write_headers(&frames.formats, |kind, time_ms, body| write_file_tag(&mut output, kind, time_ms, body))?;
    let mut write_at_ms = origin_ms;
    while frames.peek().await.is_some_and(|next| !ends_before(next))
        && let Some(frame) = frames.advance()
    {
        packer.write(&frame, |kind, time_ms, body| write_file_tag(&mut output, kind, time_ms, body))?;
        if frame.dts_ms >= write_at_ms {
            file.write(output.split().freeze(), &frames.link.progress).await?;
            write_at_ms = frame.dts_ms + i64::from(FRAGMENT_MS);
        }
    }
    file.write(output.freeze(), &frames.link.progress).await
}

async fn write_hls(
    path: PathBuf,
    frames: &mut Frames<'_>,
    origin_ms: i64,
    ends_before: impl Fn(&Frame) -> bool,
) -> Result<(), Fault> {
    let mut writer = HlsWriter::new(path, frames.formats.video().is_some(), frames.link);
    let (sink, mut chunks) = byte_sink();
    let muxer = Muxer::start(Container::MpegTs, vec![ts_muxer().await?, sink], frames, origin_ms).await?;
    let save = async {
        let mut batch = Vec::new();
        while chunks.recv_many(&mut batch, 64).await > 0 {
            writer.write(&std::mem::take(&mut batch).concat()).await?;
        }
        writer.finish().await
    };
    tokio::try_join!(muxer.feed(frames, ends_before), save).map(drop)
}
