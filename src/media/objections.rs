//! What a platform would object to in a stream's formats. Each warning names its remedy.

use super::frames::{Format, Formats};

pub const LONGEST_KEYFRAME_GAP_MS: i64 = 4000;

/// `keyframe_gap_ms` is unknown until the second keyframe has come, or is overdue.
pub fn objections(formats: &Formats, keyframe_gap_ms: Option<i64>) -> Vec<String> {
    let mut found = Vec::new();
    if keyframe_gap_ms > Some(LONGEST_KEYFRAME_GAP_MS) {
        found.push("keyframes are over 4 s apart; most platforms ask for 2 s, so change the encoder or set transcode");
    }
    if let Some(video) = formats.video() {
        match video.codec.filter(|codec| !codec.containers.is_empty()) {
            Some(codec) => found.extend(codec.warning.into_iter().chain(when_copied(video))),
            None => found.push("the video cannot pass through, so only targets that transcode can use it"),
        }
    }
    found.into_iter().map(str::to_owned).collect()
}

/// What only re-encoding mends.
fn when_copied(video: &Format) -> impl Iterator<Item = &'static str> {
    let faults = [
        (
            video.orientation.is_some(),
            "the video is stored rotated, and copied targets show it that way; set transcode to turn it upright",
        ),
        (
            video.pixel_shape().is_some(),
            "the video has non-square pixels, which platforms may show stretched; set transcode to make them square",
        ),
        (
            video.is_interlaced(),
            "the video is interlaced, which platforms refuse or show combed; set transcode to make it progressive",
        ),
        (
            video.text("chroma-format").is_some_and(|chroma| chroma != "4:2:0"),
            "the video's colour is not 4:2:0 but 4:2:2 or the like, which platforms refuse; set transcode",
        ),
        (
            // The newer codecs carry HDR that way.
            video.name() == "h264" && video.number("bit-depth-luma") > Some(8),
            "the video is H.264 in 10 bits or more, which platforms refuse; set transcode",
        ),
    ];
    faults.into_iter().filter_map(|(applies, warning)| applies.then_some(warning))
}
