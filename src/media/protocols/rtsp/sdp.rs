//! Session descriptions, to and from GStreamer's RTP caps. Cameras write them loosely, so what is not needed is not read.

use std::fmt::Write;

use crate::stream::Kind;

/// Payload types that need no `rtpmap` (RFC 3551).
const STATIC_TYPES: &[(u8, &str)] = &[
    (0, "PCMU/8000"),
    (3, "GSM/8000"),
    (8, "PCMA/8000"),
    (9, "G722/8000"),
    (10, "L16/44100/2"),
    (11, "L16/44100/1"),
    (14, "MPA/90000"),
    (26, "JPEG/90000"),
    (32, "MPV/90000"),
    (33, "MP2T/90000"),
];
/// Fields of the caps that are not parameters of the format.
const OWN_FIELDS: &[&str] = &[
    "media",
    "payload",
    "clock-rate",
    "encoding-name",
    "encoding-params",
    "ssrc",
    "timestamp-offset",
    "seqnum-offset",
];

#[derive(Default)]
pub struct Description {
    pub control: Option<String>,
    pub media: Vec<Media>,
}

/// A track, in the first format that it lists.
#[derive(Default)]
pub struct Media {
    pub name: String,
    pub control: Option<String>,
    payload_type: u8,
    /// Upper case. Empty if it is not given.
    pub encoding: String,
    pub clock_rate: u32,
    channels: Option<String>,
    parameters: Vec<(String, String)>,
    /// As a further track, it is a camera's loudspeaker.
    pub is_send_only: bool,
}

impl Description {
    pub fn read(text: &str) -> Self {
        let mut description = Self::default();
        for (letter, value) in text.lines().filter_map(|line| line.trim().split_once('=')) {
            match (letter, description.media.last_mut()) {
                ("m", _) => description.media.push(Media::of_line(value)),
                ("a", Some(media)) => media.take_attribute(value),
                ("a", None) if value.starts_with("control:") => {
                    description.control = Some(value["control:".len()..].trim().to_owned());
                }
                _ => {}
            }
        }
        description
    }
}

impl Media {
    fn of_line(line: &str) -> Self {
        let words: Vec<_> = line.split_whitespace().collect();
        let payload_type = words.get(3).and_then(|number| number.parse().ok()).unwrap_or(u8::MAX);
        let name = words.first().map(|name| name.to_ascii_lowercase()).unwrap_or_default();
        let mut media = Self { name, payload_type, ..Self::default() };
        STATIC_TYPES.iter().filter(|(known, _)| *known == payload_type).for_each(|(_, map)| media.take_map(map));
        media
    }

    fn take_attribute(&mut self, attribute: &str) {
        let (name, value) = attribute.split_once(':').unwrap_or((attribute, ""));
        let ours = value.trim().split_once(' ').filter(|(number, _)| number.parse() == Ok(self.payload_type));
        match (name, ours) {
            ("control", _) => self.control = Some(value.trim().to_owned()),
            ("sendonly", _) => self.is_send_only = true,
            ("rtpmap", Some((_, map))) => self.take_map(map),
            ("fmtp", Some((_, list))) => {
                let pairs = list.split(';').filter_map(|pair| pair.split_once('='));
                self.parameters =
                    pairs.map(|(name, value)| (name.trim().to_ascii_lowercase(), value.trim().to_owned())).collect();
            }
            _ => {}
        }
    }

    fn take_map(&mut self, map: &str) {
        let mut parts = map.trim().split('/');
        self.encoding = parts.next().unwrap_or_default().to_ascii_uppercase();
        self.clock_rate = parts.next().and_then(|rate| rate.parse::<i32>().ok()).map_or(0, i32::unsigned_abs);
        self.channels = parts.next().map(str::to_owned);
    }

    pub fn kind(&self) -> Option<Kind> {
        match self.name.as_str() {
            "video" => Some(Kind::Video),
            "audio" => Some(Kind::Audio),
            _ => None,
        }
    }

    pub fn caps(&self) -> gst::Caps {
        let is_plain = |text: &str| !text.contains('\0');
        let mut fields = gst::Structure::new_empty("application/x-rtp");
        for (name, value) in &self.parameters {
            let is_name =
                name.starts_with(char::is_alphabetic) && name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-');
            if is_name && is_plain(value) && !OWN_FIELDS.contains(&name.as_str()) {
                fields.set(name.as_str(), value);
            }
        }
        let texts = [
            ("media", Some(&self.name)),
            ("encoding-name", Some(&self.encoding)),
            ("encoding-params", self.channels.as_ref()),
        ];
        for (name, value) in texts {
            fields.set_if_some(name, value.filter(|value| is_plain(value)));
        }
        fields.set("payload", i32::from(self.payload_type));
        fields.set("clock-rate", self.clock_rate.cast_signed());
        gst::Caps::from(fields)
    }
}

/// The URL of a track. Servers expect its name to be appended, even after a query.
pub fn control_url(base: &str, control: Option<&str>) -> String {
    match control {
        None | Some("" | "*") => base.to_owned(),
        Some(whole) if whole.contains("://") => whole.to_owned(),
        Some(name) => format!("{}/{}", base.trim_end_matches('/'), name.trim_start_matches('/')),
    }
}

pub fn track_name(number: usize) -> String {
    format!("streamid={number}")
}

/// Describes tracks that payloaders have given these caps.
pub fn describe<'a>(tracks: impl Iterator<Item = &'a gst::StructureRef>) -> String {
    let mut text = "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=relaymeter\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\n".to_owned();
    for (number, fields) in tracks.enumerate() {
        let word = |name| fields.get::<&str>(name).ok();
        let [payload, rate] = ["payload", "clock-rate"].map(|name| fields.get::<i32>(name).unwrap_or_default());
        let [media, encoding] = ["media", "encoding-name"].map(|name| word(name).unwrap_or_default());
        let channels = word("encoding-params").map(|channels| format!("/{channels}")).unwrap_or_default();
        let parameters =
            fields.iter().filter(|(name, _)| !OWN_FIELDS.contains(&name.as_str()) && !name.starts_with("a-"));
        let parameters: Vec<_> =
            parameters.filter_map(|(name, value)| Some(format!("{name}={}", value.get::<&str>().ok()?))).collect();
        let _ = write!(
            text,
            "m={media} 0 RTP/AVP {payload}\r\na=rtpmap:{payload} {encoding}/{rate}{channels}\r\n\
             a=fmtp:{payload} {}\r\na=control:{}\r\n",
            parameters.join(";"),
            track_name(number)
        );
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cameras_loose_description_is_read() {
        gst::init().unwrap();
        let text = "s=cam\na=control:*\nm=video 0 RTP/AVP 96 97\na=rtpmap:97 H265/90000\na=rtpmap:96 h264/90000\n\
            a=fmtp:96 Packetization-Mode=1; sprop-parameter-sets=Z0==,aA==; 9 bad=1; payload=x;\na=control:trackID=1\n\
            m=audio 0 RTP/AVP 8\nm=audio 0 RTP/AVP 0\na=sendonly\nm=application 0 RTP/AVP 107";
        let Description { control, media } = Description::read(text);
        let expected = "application/x-rtp, media=video, encoding-name=H264, payload=96, clock-rate=90000, \
            packetization-mode=(string)1, sprop-parameter-sets=\"Z0==,aA==\"";
        assert_eq!(media[0].caps(), expected.parse::<gst::Caps>().unwrap());
        assert_eq!((media[1].encoding.as_str(), media[1].clock_rate), ("PCMA", 8000));
        assert_eq!((media[2].is_send_only, media[3].kind()), (true, None));
        let base = control_url("rtsp://cam/a?b=1", control.as_deref());
        assert_eq!(control_url(&base, media[0].control.as_deref()), "rtsp://cam/a?b=1/trackID=1");
    }
}
