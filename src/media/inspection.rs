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

/// `source` is a playlist of the one file. `progress` is called for as long as the reading goes on.
pub async fn inspect(source: Source, context: Context, mut progress: impl FnMut(f64)) -> Result<Inspection, Fault> {
    let (mut file, mut monitor) = (WholeFile::open(source, context.clone()), Monitor::default());
    let (mut timeline, mut keyframe, mut is_still, mut bytes) = (Timeline::default(), None, false, 0);
    let mut objections = Vec::new();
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
    let (mut format, duration_ms) = (monitor.health(), timeline.end().max(1));
    if is_still {
        let format = Health { width: format.width, height: format.height, ..Health::default() };
        return Ok(Inspection { duration_ms: None, format, warnings, picture });
    }
    format.bitrate_in_kbps = (bytes * 8 / duration_ms) as u32;
    for warning in [objections, monitor.objections(), monitor.warnings()].concat() {
        let warning = warning.replace("the source", "it");
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
    Ok(Inspection { duration_ms: Some(duration_ms), format, warnings, picture })
}
