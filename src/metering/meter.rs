//! The things that can be measured, and the dimensions that plans may price them by.

use std::collections::BTreeMap;

use crate::input::{Checked, Invalid, check_id, check_region, named_enum, require};
use crate::stream::Transcode;

pub type Dimensions = BTreeMap<String, String>;

/// Labels travel with usage as dimensions whose names start like this.
pub const LABEL_PREFIX: &str = "label.";

named_enum! {
    pub enum Meter {
        TaskTime = "task_time",
        LocalTime = "local_time",
        RelayBytes = "relay_bytes",
        RecordingTime = "recording_time",
        Snapshots = "snapshots",
        TranscodeTime = "transcode_time",
        AudioTranscodeTime = "audio_transcode_time",
        MixTime = "mix_time",
        CallTime = "call_time",
        RtcRelayTime = "rtc_relay_time",
        CdnBytes = "cdn_bytes",
        ChannelTime = "channel_time",
        PackageBytes = "package_bytes",
        OriginBytes = "origin_bytes",
        TargetTime = "target_time",
        StorageByteHours = "storage_byte_hours",
        DownloadBytes = "download_bytes",
        CustomTime = "custom_time",
        CustomCount = "custom_count",
    }
}

#[derive(Clone, Copy)]
enum Values {
    Any,
    Name,
    Region,
    Pixels,
    OneOf(&'static [&'static str]),
}

impl Meter {
    /// A counter has a quantity. Every other meter measures the time from start to end.
    pub fn is_counter(self) -> bool {
        self.counts_bytes() || matches!(self, Self::Snapshots | Self::StorageByteHours | Self::CustomCount)
    }

    pub fn counts_bytes(self) -> bool {
        matches!(self, Self::RelayBytes | Self::CdnBytes | Self::PackageBytes | Self::OriginBytes | Self::DownloadBytes)
    }

    /// The service writes these for everyone, and few plans bill them.
    pub(crate) fn is_free_unless_charged(self) -> bool {
        matches!(self, Self::TargetTime | Self::StorageByteHours | Self::DownloadBytes)
    }

    pub fn dimensions(self) -> impl Iterator<Item = &'static str> {
        self.rules().iter().map(|(name, _)| *name)
    }

    fn rules(self) -> &'static [(&'static str, Values)] {
        use Values::{Any, Name, OneOf, Pixels, Region};
        const IN_OUT: Values = OneOf(&["in", "out"]);
        match self {
            Self::TaskTime | Self::LocalTime | Self::Snapshots | Self::AudioTranscodeTime | Self::StorageByteHours => {
                &[]
            }
            Self::RelayBytes => &[("region", Region), ("party", OneOf(&["first", "third"]))],
            Self::RecordingTime => &[("format", Any)],
            Self::TranscodeTime => &[
                ("codec", OneOf(&["h264", "h265"])),
                ("width", Pixels),
                ("height", Pixels),
                ("preset", OneOf(&["standard", "efficient"])),
            ],
            Self::MixTime | Self::CallTime => &[("width", Pixels), ("height", Pixels)],
            Self::RtcRelayTime => &[("media", OneOf(&["audio", "video"]))],
            Self::CdnBytes => &[
                ("region", Region),
                ("direction", OneOf(&["down", "up"])),
                ("service", OneOf(&["standard", "low_latency"])),
            ],
            Self::ChannelTime => &[("direction", IN_OUT), ("codec", Any), ("height", Pixels)],
            Self::PackageBytes => &[("region", Region), ("direction", IN_OUT)],
            Self::OriginBytes | Self::DownloadBytes => &[("region", Region)],
            Self::TargetTime => &[("party", OneOf(&["first", "third"]))],
            Self::CustomTime | Self::CustomCount => &[("name", Name)],
        }
    }

    /// Checks that `name` is one of this meter's dimensions and can have this value.
    pub fn check_dimension(self, name: &str, value: &str) -> Checked {
        match self.rules().iter().find(|(known, _)| *known == name).map(|(_, values)| *values) {
            None => Err(self.unknown_dimension(name)),
            Some(Values::Any) => Ok(()),
            Some(Values::Name) => {
                check_id(name, value)?;
                require(!value.contains(char::is_uppercase), name, "must be in lower case")
            }
            Some(Values::Region) => check_region(name, value),
            Some(Values::Pixels) => require(
                value.parse::<u16>().is_ok_and(|n| n > 0),
                name,
                "must be a whole number of pixels, such as 720",
            ),
            Some(Values::OneOf(values)) => {
                require(values.contains(&value), name, format!("must be {}", values.join(" or ")))
            }
        }
    }

    pub fn unknown_dimension(self, name: &str) -> Invalid {
        let known = self.dimensions().collect::<Vec<_>>().join(", ");
        let known = if known.is_empty() { "none" } else { &known };
        Invalid::new(name, format!("is not a dimension of {self}, which has {known}"))
    }

    /// Fills in defaults, folds case, and checks this meter's own dimensions. Others are kept as they are.
    pub(super) fn complete(self, dimensions: &mut Dimensions) -> Checked {
        dimensions.retain(|_, value| !value.is_empty());
        let pictureless = !dimensions.contains_key("width") && !dimensions.contains_key("height");
        if matches!(self, Self::MixTime | Self::CallTime) && pictureless {
            return Ok(());
        }
        for name in self.dimensions() {
            if name == "region" {
                dimensions.entry(name.to_owned()).or_insert_with(|| "default".to_owned());
            }
            let value =
                dimensions.get_mut(name).ok_or_else(|| Invalid::new(name, format!("is required for {self}")))?;
            value.make_ascii_lowercase();
            self.check_dimension(name, value)?;
        }
        Ok(())
    }
}

/// A meter with the values of its own dimensions: all that a price can depend on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct Series {
    pub meter: Meter,
    pub dimensions: Dimensions,
}

impl Series {
    pub fn new(meter: Meter, dimensions: &Dimensions) -> Self {
        let own = meter.dimensions().filter_map(|name| Some((name.to_owned(), dimensions.get(name)?.clone())));
        Self { meter, dimensions: own.collect() }
    }

    pub fn of<const N: usize>(meter: Meter, dimensions: [(&str, &str); N]) -> Self {
        Self {
            meter,
            dimensions: dimensions.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
        }
    }

    /// The meter of a rendition whose picture came out at this size.
    pub fn of_rendition(rendition: &Transcode, (width, height): (u32, u32)) -> Self {
        if rendition.is_audio_only() {
            return Self::of(Meter::AudioTranscodeTime, []);
        }
        let (codec, preset, width, height) =
            (rendition.codec.name(), rendition.preset.name(), width.to_string(), height.to_string());
        Self::of(Meter::TranscodeTime, [("codec", codec), ("width", &width), ("height", &height), ("preset", preset)])
    }

    pub(crate) fn of_mix(size: Option<(u32, u32)>) -> Self {
        Self::sized(Meter::MixTime, size)
    }

    pub(crate) fn of_call(size: Option<(u32, u32)>) -> Self {
        Self::sized(Meter::CallTime, size)
    }

    fn sized(meter: Meter, size: Option<(u32, u32)>) -> Self {
        let Some((width, height)) = size else { return Self::of(meter, []) };
        Self::of(meter, [("width", &width.to_string()), ("height", &height.to_string())])
    }

    pub(crate) fn of_channel(is_out: bool, codec: &str, height: u32) -> Self {
        let direction = if is_out { "out" } else { "in" };
        Self::of(Meter::ChannelTime, [("direction", direction), ("codec", codec), ("height", &height.to_string())])
    }

    /// `direction` is `down` to viewers, or `up` from an encoder.
    pub(crate) fn of_delivery(region: &str, direction: &str) -> Self {
        Self::of(Meter::CdnBytes, [("region", region), ("direction", direction), ("service", "standard")])
    }

    /// The same over WebRTC.
    pub(crate) fn of_webrtc_delivery(region: &str, direction: &str) -> Self {
        Self::of(Meter::CdnBytes, [("region", region), ("direction", direction), ("service", "low_latency")])
    }

    /// `direction` is `in` or `out`.
    pub(crate) fn of_packaging(region: &str, direction: &str) -> Self {
        Self::of(Meter::PackageBytes, [("region", region), ("direction", direction)])
    }

    /// As a line of a bill names it.
    pub(crate) fn title(&self) -> String {
        let pairs: Vec<_> = self.dimensions.iter().map(|(name, value)| format!("{name}={value}")).collect();
        if pairs.is_empty() { self.meter.to_string() } else { format!("{} ({})", self.meter, pairs.join(" ")) }
    }

    pub fn get(&self, dimension: &str) -> Option<&str> {
        self.dimensions.get(dimension).map(String::as_str)
    }
}
