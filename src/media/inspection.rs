//! What is in a file, found by reading all of it. Only one picture is decoded. For a codec process.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::fault::Fault;
use super::feed::{Reading, WholeFile};
use super::frames::Frame;
use super::health::Monitor;
use super::timing::Timeline;
use crate::stream::Source;
use crate::stream::status::Health;

/// Many films start in black.
const PICTURE_FROM_MS: i64 = 5000;
const PICTURE_WIDTH: u32 = 320;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Inspection {
    /// `None` for a still picture.
    pub duration_ms: Option<i64>,
    pub format: Health,
    pub warnings: Vec<String>,
    /// A small JPEG, in Base64.
    pub picture: Option<String>,
}

/// When a track's frames are shown. Decoding times would add the lead that reordered pictures need.
#[derive(Default)]
struct Extent {
    edges_ms: Option<(i64, i64)>,
    frames: u32,
}

impl Extent {
    fn add(&mut self, at_ms: i64) {
        let (first_ms, last_ms) = self.edges_ms.unwrap_or((at_ms, at_ms));
        (self.edges_ms, self.frames) = (Some((first_ms.min(at_ms), last_ms.max(at_ms))), self.frames + 1);
    }

    fn step_ms(&self) -> Option<f64> {
        let (first_ms, last_ms) = self.edges_ms.filter(|(first_ms, last_ms)| first_ms < last_ms)?;
        Some((last_ms - first_ms) as f64 / f64::from(self.frames - 1))
    }

    fn length_ms(&self) -> i64 {
        (self.step_ms().unwrap_or(0.0) * f64::from(self.frames)).round() as i64
    }
}

/// `source` is a playlist of the one file. `progress` is called for as long as the reading goes on.
pub async fn inspect(source: Source, context: Context, mut progress: impl FnMut(f64)) -> Result<Inspection, Fault> {
    let (mut file, mut monitor) = (WholeFile::open(source, context.clone()), Monitor::default());
    let (mut timeline, mut keyframe, mut is_still, mut bytes) = (Timeline::default(), None, false, 0);
    let (mut objections, mut pictures, mut sound) = (Vec::new(), Extent::default(), Extent::default());
    while let Some(reading) = file.next().await? {
        match reading {
            Reading::Begin(start) => {
                objections.extend(monitor.objections());
                monitor.begin(&start.formats(), None);
                timeline.cut(&start.firsts);
                is_still = start.is_still;
            }
            Reading::Frame(mut frame) => {
                timeline.place(&mut frame, i64::MAX);
                monitor.observe(&frame);
                bytes += frame.data.len() as i64;
                if frame.is_video() { &mut pictures } else { &mut sound }.add(frame.pts_ms());
                if frame.starts_group() {
                    keyframe.take_if(|kept: &mut Frame| kept.dts_ms < PICTURE_FROM_MS);
                    keyframe.get_or_insert(frame);
                }
                progress(0.0);
            }
        }
    }
    let mut warnings = file.warnings;
    let picture = match &keyframe {
        Some(keyframe) => match context.shared.stills.jpeg(keyframe, PICTURE_WIDTH).await {
            Ok(jpeg) => Some(BASE64_STANDARD.encode(jpeg)),
            Err(fault) => {
                warnings.push(format!("no picture of it can be decoded: {fault}"));
                None
            }
        },
        None => None,
    };
    let (mut format, duration_ms) = (monitor.health(), pictures.length_ms().max(sound.length_ms()).max(1));
    if is_still {
        let format = Health { width: format.width, height: format.height, ..Health::default() };
        return Ok(Inspection { duration_ms: None, format, warnings, picture });
    }
    format.frame_rate = pictures.step_ms().map(|step_ms| (100_000.0 / step_ms).round() / 100.0);
    format.bitrate_in_kbps = (bytes * 8 / duration_ms) as u32;
    for warning in [objections, monitor.objections(), monitor.warnings()].concat() {
        let warning = warning.replace("the source", "it");
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
    Ok(Inspection { duration_ms: Some(duration_ms), format, warnings, picture })
}
