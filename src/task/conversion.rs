//! What a file of the library is to be made into.

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::{Address, Source, Transcode};
use crate::input::{Checked, check_text, from_json, in_range, require};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Conversion {
    /// Of the file, in the library.
    pub path: String,
    /// The path of the result, which replaces any file there; `converted/PATH.mp4` unless set.
    #[serde(default)]
    pub output: String,
    /// Video needs `width`, `height` and `frame_rate`. Sound is always 48 kHz stereo.
    pub format: Transcode,
    /// -23, as EBU R 128 has it, unless set.
    #[serde(default = "broadcast_loudness")]
    pub loudness_lufs: f64,
    /// How long a still picture lasts; 10 unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds: Option<f64>,
    /// The path of a picture for a file that has only sound.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub picture: Option<String>,
}

fn broadcast_loudness() -> f64 {
    -23.0
}

impl Conversion {
    pub fn read(json: serde_json::Value) -> Checked<Self> {
        let mut conversion: Self = from_json(json)?;
        check_library_path("path", &conversion.path)?;
        if conversion.output.is_empty() {
            conversion.output =
                format!("converted/{}", std::path::Path::new(&conversion.path).with_extension("mp4").display());
        }
        check_library_path("output", &conversion.output)?;
        require(conversion.output != conversion.path, "output", "must not be the file itself, which would be lost")?;
        conversion.picture.iter().try_for_each(|picture| check_library_path("picture", picture))?;
        in_range("loudness_lufs", conversion.loudness_lufs, -36.0..=-10.0)?;
        in_range("seconds", conversion.seconds.unwrap_or(1.0), 1.0..=3600.0)?;
        check_format(&conversion.format).map_err(|invalid| invalid.within("format"))?;
        Ok(conversion)
    }

    /// A playlist of the file alone.
    pub fn source(&self) -> Checked<Source> {
        from_json(
            json!({"kind": "playlist", "items": [{"url": self.path, "seconds": self.seconds}], "picture": self.picture}),
        )
    }

    pub fn size(&self) -> (u32, u32) {
        self.format.width.zip(self.format.height).unwrap_or_default()
    }
}

fn check_format(format: &Transcode) -> Checked {
    format.check()?;
    for (field, value) in [("width", format.width), ("height", format.height), ("frame_rate", format.frame_rate)] {
        require(value.is_some() || format.is_audio_only(), field, "is required, so that all files come out alike")?;
    }
    require(format.sample_rate.is_none_or(|rate| rate == 48_000), "sample_rate", "is always 48000")?;
    require(format.channels.is_none_or(|channels| channels == 2), "channels", "is always 2")?;
    require(format.watermarks.is_empty(), "watermarks", "are only for targets")?;
    require(format.texts.is_empty(), "texts", "are only for targets")
}

/// A path that a playlist can name, with one spelling, and that is not hidden.
pub fn check_library_path(field: &str, path: &str) -> Checked {
    check_text(field, path, 500)?;
    let is_name = |part: &str| {
        (1..=255).contains(&part.len()) && !part.starts_with('.') && part.trim() == part && !part.contains('\\')
    };
    let advice =
        "must be names joined by '/', each of 1 to 255 bytes, with no '\\', no dot first and no space first or last";
    require(path.split('/').all(is_name), field, advice)?;
    Address::new(path).check_file(field)
}
