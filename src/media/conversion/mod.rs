//! Making a file into an MP4 of a set format and loudness. It is read twice: to measure it, and to encode it. For a codec
//! process.

mod sound;

use std::path::PathBuf;

use gst::prelude::*;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::fault::Fault;
use super::feed::{Reading, WholeFile};
use super::frames::{Formats, Frame, Track};
use super::gstreamer::element;
use super::output::Muxer;
use super::transcode::FileVideo;
use crate::stream::codec::Container;
use crate::stream::{Source, Transcode};
use sound::{Encoder, Meter};

const AUDIO_KBPS: u32 = 160;
/// Files interleave their tracks more finely than this, so one that is further behind has stopped.
const STOPPED_MS: i64 = 6000;
/// So long may the video encoder's first frame take.
const MAX_HELD_FRAMES: usize = 4096;

#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    pub format: Transcode,
    pub loudness_lufs: f64,
    /// The GStreamer element that encodes the video.
    pub encoder: String,
    /// It must exist.
    pub output: PathBuf,
}

/// `source` is a playlist of the one file. `progress` is told the share that is done. Returns warnings.
pub async fn convert(
    source: Source,
    order: Order,
    context: Context,
    mut progress: impl FnMut(f64),
) -> Result<Vec<String>, Fault> {
    let survey = survey(WholeFile::open(source.clone(), context.clone()), &mut progress).await?;
    let is_audio_only = order.format.is_audio_only();
    match (is_audio_only, survey.has_video, survey.has_audio) {
        (false, false, _) => {
            return Err(Fault::fatal("it has no video; name a picture, or convert it to the codec aac"));
        }
        (true, _, false) => return Err(Fault::fatal("it has no sound")),
        _ => {}
    }
    let (gain_db, lufs) = survey.meter.gain_for(order.loudness_lufs).unwrap_or((0.0, order.loudness_lufs));
    let kbps = if is_audio_only { order.format.bitrate_kbps_for((0, 0), 0) } else { AUDIO_KBPS };
    let (mut sound, mut decoder) = (Encoder::new(kbps, gain_db)?, None);
    let mut video = (!is_audio_only).then(|| FileVideo::new(order.format, order.encoder));
    let mut output = Output { path: order.output, needs_video: !is_audio_only, held: Vec::new(), muxer: None };
    let (mut file, mut picture_ms) = (WholeFile::open(source, context), 0);
    while let Some(reading) = file.next().await? {
        let Reading::Frame(frame) = reading else { continue };
        if frame.track() == Track::AUDIO {
            for samples in sound::decode(&mut decoder, &frame)? {
                output.write(sound.push(&samples)?).await?;
            }
        }
        match &mut video {
            Some(video) if frame.is_video() => {
                picture_ms = frame.pts_ms().max(picture_ms);
                output.write(video.push(&frame)?).await?;
                output.write(sound.fill_to(picture_ms - if survey.has_audio { STOPPED_MS } else { 0 })?).await?;
            }
            Some(video) if frame.dts_ms - picture_ms > STOPPED_MS => {
                output.write(video.hold_until(frame.dts_ms - STOPPED_MS)?).await?;
            }
            Some(_) | None => {}
        }
        progress(frame.dts_ms as f64 / survey.end_ms.max(1) as f64);
    }
    if let Some(video) = video {
        output.write(video.finish(sound.end_ms() - 100)?).await?;
    }
    output.write(sound.fill_to(picture_ms)?).await?;
    output.write(sound.finish()).await?;
    output.muxer.ok_or("none of it can be decoded")?.finish().await?;
    let is_quiet = lufs < order.loudness_lufs - 1.0;
    file.warnings
        .extend(is_quiet.then(|| format!("its peaks allow only {lufs:.0} LUFS; compress its sound to reach more")));
    Ok(file.warnings)
}

struct Survey {
    meter: Meter,
    has_video: bool,
    has_audio: bool,
    end_ms: i64,
}

async fn survey(mut file: WholeFile, mut progress: impl FnMut(f64)) -> Result<Survey, Fault> {
    let (mut survey, mut decoder) =
        (Survey { meter: Meter::new()?, has_video: false, has_audio: false, end_ms: 0 }, None);
    while let Some(reading) = file.next().await? {
        let Reading::Frame(frame) = reading else { continue };
        survey.has_video |= frame.is_video();
        survey.end_ms = survey.end_ms.max(frame.dts_ms);
        if frame.track() == Track::AUDIO {
            survey.has_audio = true;
            sound::decode(&mut decoder, &frame)?.iter().try_for_each(|samples| survey.meter.add(samples))?;
        }
        progress(0.0);
    }
    Ok(survey)
}

/// The muxer starts once each track has had a frame, since only that tells its format.
struct Output {
    path: PathBuf,
    needs_video: bool,
    held: Vec<Frame>,
    muxer: Option<Muxer>,
}

impl Output {
    async fn write(&mut self, frames: Vec<Frame>) -> Result<(), Fault> {
        self.held.extend(frames);
        if self.muxer.is_none() {
            let formats: Formats = self.held.iter().map(|frame| (frame.track(), frame.format.clone())).collect();
            if !formats.has(Track::AUDIO) || formats.has(Track::VIDEO) != self.needs_video {
                return if self.held.len() < MAX_HELD_FRAMES {
                    Ok(())
                } else {
                    Err("its video cannot be decoded".into())
                };
            }
            let (sink, origin_ms) =
                (element("filesink")?, self.held.iter().map(|frame| frame.dts_ms).min().unwrap_or(0));
            sink.set_property("location", &self.path);
            let line = vec![element("mp4mux")?, sink];
            self.muxer = Some(Muxer::of_formats(Container::Mp4, line, &formats, (origin_ms, 0)).await?);
        }
        let Some(muxer) = &self.muxer else { return Ok(()) };
        for frame in self.held.drain(..) {
            tokio::select! {
                biased;
                fault = muxer.pipe.failed() => return Err(fault),
                pushed = muxer.push(frame) => pushed?,
            }
        }
        Ok(())
    }
}
