//! What a target gets in place of the source's own video.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Address, Text};
use crate::input::{Checked, in_range, named_enum, require};

const SAMPLE_RATES: [u32; 5] = [22_050, 24_000, 32_000, 44_100, 48_000];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Transcode {
    /// `aac` gives audio alone.
    #[serde(default)]
    pub codec: TranscodeCodec,
    /// Even, 16 to 4096. With one side given the other follows the source's shape; with neither, its size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub width: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height: Option<u32>,
    /// Unless set, 0.1 bit a pixel for video and 128 for audio alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bitrate_kbps: Option<u32>,
    /// 1 to 120; the source's first rate unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frame_rate: Option<u32>,
    #[serde(default = "two_seconds")]
    pub keyframe_interval_seconds: u32,
    #[serde(default)]
    pub preset: Preset,
    #[serde(default)]
    pub fit: Fit,
    /// No B-frames and no looking ahead, which takes half a second off the delay and needs more bits.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub low_delay: bool,
    /// Of the audio: 22050, 24000, 32000, 44100 or 48000. The source's first rate unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sample_rate: Option<u32>,
    /// Of the audio: 1 or 2. As the source first has them unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channels: Option<u32>,
    /// Up to four.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub watermarks: Vec<Watermark>,
    /// Up to four, such as a title or a clock.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub texts: Vec<Text>,
}

/// H.264 at the source's size and rate.
impl Default for Transcode {
    fn default() -> Self {
        serde_json::from_str("{}").expect("every field has a default")
    }
}

fn two_seconds() -> u32 {
    2
}

named_enum! {
    #[derive(Default)]
    pub enum TranscodeCodec {
        #[default]
        H264 = "h264",
        H265 = "h265",
        Aac = "aac",
    }
}

named_enum! {
    /// `efficient` spends more CPU for a better picture at the same bitrate.
    #[derive(Default)]
    pub enum Preset {
        #[default]
        Standard = "standard",
        Efficient = "efficient",
    }
}

named_enum! {
    /// How a picture of another shape is made to fit.
    #[derive(Default)]
    pub enum Fit {
        #[default]
        Pad = "pad",
        Crop = "crop",
    }
}

/// An image laid over the picture. Its place and size are in percent of the output.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Watermark {
    /// A PNG or JPEG, by URL or by path under the media folder.
    pub image: Address,
    /// Its place is the distance from this corner of the picture to its own.
    #[serde(default, skip_serializing_if = "Corner::is_default")]
    pub corner: Corner,
    #[serde(default)]
    pub x_percent: f64,
    #[serde(default)]
    pub y_percent: f64,
    /// Unless set, it follows the height and the image's shape. With neither, the image has its own size in pixels.
    #[serde(default, skip_serializing_if = "is_unset")]
    pub width_percent: f64,
    /// Follows the image's own shape unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height_percent: Option<f64>,
}

fn is_unset(percent: &f64) -> bool {
    *percent == 0.0
}

named_enum! {
    /// Clockwise.
    #[derive(Default)]
    pub enum Corner {
        #[default]
        TopLeft = "top_left",
        TopRight = "top_right",
        BottomRight = "bottom_right",
        BottomLeft = "bottom_left",
    }
}

impl Corner {
    fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl Transcode {
    pub fn is_audio_only(&self) -> bool {
        self.codec == TranscodeCodec::Aac
    }

    /// Whether an encoder made for `self` can go on as `other`.
    pub fn same_encoder(&self, other: &Self) -> bool {
        Self { watermarks: other.watermarks.clone(), texts: other.texts.clone(), ..self.clone() } == *other
    }

    /// The output's width and height for a source of this size.
    pub fn size_for(&self, (source_width, source_height): (u32, u32)) -> (u32, u32) {
        let scaled = |side: u32, by: u32, over: u32| (side * by / over.max(1)).next_multiple_of(2).clamp(16, 4096);
        match (self.width, self.height) {
            (Some(width), Some(height)) => (width, height),
            (Some(width), None) => (width, scaled(width, source_height, source_width)),
            (None, Some(height)) => (scaled(height, source_width, source_height), height),
            (None, None) => (scaled(source_width, 1, 1), scaled(source_height, 1, 1)),
        }
    }

    pub fn bitrate_kbps_for(&self, (width, height): (u32, u32), frame_rate: u32) -> u32 {
        self.bitrate_kbps.unwrap_or(if self.is_audio_only() {
            128
        } else {
            (width * height * frame_rate / 10_000).max(64)
        })
    }

    /// The share of a node's capacity that this takes, counted in passthrough relays.
    pub fn load(&self) -> u32 {
        if self.is_audio_only() {
            return 2;
        }
        let (width, height) = self.size_for((1280, 720));
        let codec_cost = if self.codec == TranscodeCodec::H265 { 2 } else { 1 };
        let preset_cost = if self.preset == Preset::Efficient { 2 } else { 1 };
        let pixels_a_second = u64::from(width * height) * u64::from(self.frame_rate.unwrap_or(30));
        // 720p at 30 frames a second counts as 100 relays.
        (pixels_a_second * codec_cost * preset_cost).div_ceil(1280 * 720 * 30 / 100) as u32
    }

    pub(crate) fn check(&self) -> Checked {
        let is_usual = self.sample_rate.is_none_or(|rate| SAMPLE_RATES.contains(&rate));
        require(is_usual, "sample_rate", "must be one of 22050, 24000, 32000, 44100, 48000")?;
        in_range("channels", self.channels.unwrap_or(2), 1..=2)?;
        if self.is_audio_only() {
            let pictured = self.width.or(self.height).or(self.frame_rate).is_some() || !self.watermarks.is_empty();
            require(!pictured, "codec", "aac is audio alone, so it takes no size, frame rate or watermark")?;
            require(self.texts.is_empty(), "texts", "aac is audio alone, so it has no picture to write on")?;
            return in_range("bitrate_kbps", self.bitrate_kbps.unwrap_or(128), 16..=320);
        }
        for (field, side) in [("width", self.width), ("height", self.height)] {
            let Some(side) = side else { continue };
            in_range(field, side, 16..=4096)?;
            require(side % 2 == 0, field, "must be even, because colour is stored for pairs of pixels")?;
        }
        in_range("bitrate_kbps", self.bitrate_kbps.unwrap_or(1000), 16..=100_000)?;
        in_range("frame_rate", self.frame_rate.unwrap_or(30), 1..=120)?;
        in_range("keyframe_interval_seconds", self.keyframe_interval_seconds, 1..=10)?;
        require(self.watermarks.len() <= 4, "watermarks", "must hold at most 4 images")?;
        require(self.texts.len() <= 4, "texts", "must hold at most 4 texts")?;
        for (at, text) in self.texts.iter().enumerate() {
            text.check().map_err(|invalid| invalid.within(format!("texts[{at}]")))?;
        }
        let mut marks = self.watermarks.iter().enumerate();
        marks.try_for_each(|(at, mark)| mark.check().map_err(|invalid| invalid.within(format!("watermarks[{at}]"))))
    }
}

impl Watermark {
    fn check(&self) -> Checked {
        self.image.check_file("image")?;
        in_range("x_percent", self.x_percent, 0.0..=99.0)?;
        in_range("y_percent", self.y_percent, 0.0..=99.0)?;
        if !is_unset(&self.width_percent) {
            in_range("width_percent", self.width_percent, 1.0..=100.0 - self.x_percent)?;
        }
        in_range("height_percent", self.height_percent.unwrap_or(1.0), 1.0..=100.0 - self.y_percent)
    }
}
