//! What a platform would object to in a stream's formats. Each warning names its remedy.

use super::frames::Formats;

pub const LONGEST_KEYFRAME_GAP_MS: i64 = 4000;

/// `keyframe_gap_ms` is unknown until the second keyframe has come, or is overdue.
pub fn objections(formats: &Formats, keyframe_gap_ms: Option<i64>) -> Vec<String> {
    let mut found = Vec::new();
    if keyframe_gap_ms > Some(LONGEST_KEYFRAME_GAP_MS) {
        found.push("keyframes are over 4 s apart; most platforms ask for 2 s, so change the encoder or set transcode");
    }
    if let Some(video) = formats.video() {
        match video.codec.filter(|codec| !codec.containers.is_empty()) {
            Some(codec) => found.extend(codec.warning),
            None => found.push("the video cannot pass through, so only targets that transcode can use it"),
        }
    }
    found.into_iter().map(str::to_owned).collect()
}
