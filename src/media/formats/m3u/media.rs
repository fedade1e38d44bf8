//! Media playlists.

use std::ops::Range;
use std::sync::Arc;

use chrono::DateTime;

use super::tags::{Substituter, Variables, attribute, split};

/// Over five days of two-second segments.
const MAX_SEGMENTS: usize = 250_000;
const LONGEST_SEGMENT_MS: f64 = 86_400_000.0;

/// A media playlist as it was at one moment.
#[derive(Debug, Default)]
pub struct Listing {
    /// As stated, or else the length of the longest segment.
    pub target_ms: i64,
    pub first_number: u64,
    pub has_ended: bool,
    pub segments: Vec<Segment>,
}

#[derive(Clone, Debug, Default)]
pub struct Segment {
    pub media: Resource,
    /// Its initialisation section.
    pub init: Option<Arc<Resource>>,
    pub length_ms: i64,
    /// When it starts by the origin's wall clock, if the playlist says.
    pub date_ms: Option<i64>,
    pub is_discontinuous: bool,
    /// The origin says that it has no media for this stretch.
    pub is_gap: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resource {
    pub uri: String,
    pub range: Option<Range<u64>>,
    pub encryption: Option<Arc<Encryption>>,
}

#[derive(Debug, PartialEq)]
pub enum Encryption {
    /// Without a vector, the segment's number is one.
    Aes128 { key_uri: String, vector: Option<u128> },
    /// With its name.
    Unsupported(String),
}

impl Listing {
    /// The number after the last segment's.
    pub fn end_number(&self) -> u64 {
        self.first_number.saturating_add(self.segments.len() as u64)
    }

    pub fn segment(&self, number: u64) -> Option<&Segment> {
        self.segments.get(usize::try_from(number.checked_sub(self.first_number)?).ok()?)
    }
}

pub fn parse<'a>(lines: impl Iterator<Item = &'a str>, variables: &Variables) -> Result<Listing, String> {
    let (mut listing, mut next, fill) = (Listing::default(), Segment::default(), variables.substituter());
    let (mut keys, mut range_end) = (Keys::default(), 0);
    for line in lines {
        match split(line) {
            Some(("EXTINF", value)) => next.length_ms = length_ms(value),
            Some(("EXT-X-TARGETDURATION", value)) => listing.target_ms = length_ms(value),
            Some(("EXT-X-MEDIA-SEQUENCE", value)) => listing.first_number = value.parse().unwrap_or(0),
            Some(("EXT-X-ENDLIST", _) | ("EXT-X-PLAYLIST-TYPE", "VOD")) => listing.has_ended = true,
            Some(("EXT-X-DISCONTINUITY", _)) => next.is_discontinuous = true,
            Some(("EXT-X-GAP", _)) => next.is_gap = true,
            Some(("EXT-X-PROGRAM-DATE-TIME", value)) => next.date_ms = date_ms(value).or(next.date_ms),
            Some(("EXT-X-BYTERANGE", value)) => next.media.range = byte_range(value, range_end),
            Some(("EXT-X-KEY", list)) => keys.read(list, &fill)?,
            Some(("EXT-X-MAP", list)) => {
                let range = attribute(list, "BYTERANGE").and_then(|value| byte_range(value, 0));
                let section = |uri| Arc::new(Resource { uri, range, encryption: keys.in_force() });
                next.init = fill.attribute(list, "URI")?.map(section);
            }
            Some(_) => {}
            None if listing.segments.len() == MAX_SEGMENTS => {
                return Err(format!("it lists over {MAX_SEGMENTS} segments"));
            }
            None => {
                (next.media.uri, next.media.encryption) = (fill.text(line)?, keys.in_force());
                keys.is_used = true;
                range_end = next.media.range.as_ref().map_or(0, |range| range.end);
                let date_ms = next.date_ms.map(|ms| ms + next.length_ms);
                let after = Segment { init: next.init.clone(), date_ms, ..Segment::default() };
                listing.segments.push(std::mem::replace(&mut next, after));
            }
        }
    }
    if listing.target_ms == 0 {
        listing.target_ms = listing.segments.iter().map(|segment| segment.length_ms).max().unwrap_or(0);
    }
    Ok(listing)
}

/// Seconds, with anything after them. Zero if there are none.
pub fn length_ms(text: &str) -> i64 {
    let number = text.split(|c: char| !c.is_ascii_digit() && c != '.').next().unwrap_or_default();
    (number.parse().unwrap_or(0.0) * 1000.0_f64).min(LONGEST_SEGMENT_MS).round() as i64
}

fn date_ms(text: &str) -> Option<i64> {
    // ffmpeg writes the zone without a colon.
    let date = DateTime::parse_from_rfc3339(text).or_else(|_| DateTime::parse_from_str(text, "%FT%T%.f%z"));
    Some(date.ok()?.timestamp_millis())
}

fn byte_range(text: &str, usual_start: u64) -> Option<Range<u64>> {
    let (length, start) = match text.split_once('@') {
        Some((length, start)) => (length, start.trim().parse().ok()?),
        None => (text, usual_start),
    };
    Some(start..start.saturating_add(length.trim().parse::<u64>().ok()?.max(1)))
}

/// A playlist may offer the same key in several formats, of which only `identity` is not DRM.
#[derive(Default)]
struct Keys {
    plain: Option<Arc<Encryption>>,
    protected: Option<Arc<Encryption>>,
    /// Whether a segment has come since the last key.
    is_used: bool,
}

impl Keys {
    fn read(&mut self, list: &str, fill: &Substituter) -> Result<(), String> {
        let method = attribute(list, "METHOD").unwrap_or("NONE").to_ascii_uppercase();
        // Formats must all give the same key, so one that is not repeated at a change of key is out of date.
        if std::mem::take(&mut self.is_used) || method == "NONE" {
            *self = Self::default();
        }
        let format = fill.attribute(list, "KEYFORMAT")?.filter(|format| !format.eq_ignore_ascii_case("identity"));
        match (method.as_str(), format) {
            ("NONE", _) => {}
            (_, Some(format)) => {
                self.protected =
                    Some(Arc::new(Encryption::Unsupported(format!("{method} with {}", drm_name(&format)))));
            }
            ("AES-128", None) => {
                let key_uri = fill.attribute(list, "URI")?.ok_or("a key has no URI")?;
                let vector = fill
                    .attribute(list, "IV")?
                    .map(|hex| u128::from_str_radix(hex.to_ascii_lowercase().trim_start_matches("0x"), 16));
                let vector = vector.transpose().map_err(|_| "a key's IV is malformed")?;
                self.plain = Some(Arc::new(Encryption::Aes128 { key_uri, vector }));
            }
            (_, None) => self.plain = Some(Arc::new(Encryption::Unsupported(method))),
        }
        Ok(())
    }

    fn in_force(&self) -> Option<Arc<Encryption>> {
        self.plain.clone().or_else(|| self.protected.clone())
    }
}

fn drm_name(key_format: &str) -> String {
    match key_format.to_ascii_lowercase().as_str() {
        "com.apple.streamingkeydelivery" => "FairPlay DRM".to_owned(),
        "urn:uuid:edef8ba9-79d6-4ace-a3c8-27dcd51d21ed" | "com.widevine" => "Widevine DRM".to_owned(),
        "urn:uuid:9a04f079-9840-4286-ab92-e65be0885f95" | "com.microsoft.playready" => "PlayReady DRM".to_owned(),
        _ => format!("the DRM {key_format}"),
    }
}
