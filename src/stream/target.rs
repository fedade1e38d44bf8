//! Where a task pushes its stream.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::address::{Address, Role, Scheme, UrlParts};
use super::codec::CODECS;
use super::track_choice::AudioChoice;
use super::transcode::Transcode;
use crate::input::{Checked, check_id, check_text, in_range, named_enum, require};
use crate::secret::{MASK, Secret};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Target {
    /// Unique in its task; `target-1`, `target-2` and so on unless given.
    #[serde(default)]
    pub name: String,
    /// The id of a saved destination, which gives it its `url`, `key` and `passphrase`.
    #[serde(rename = "destination", skip_serializing_if = "Option::is_none")]
    pub saved: Option<String>,
    /// Required unless it has a `destination`. An RTMP URL with no `key` beside it is split at the last `/` before any `?`.
    #[serde(default = "Address::none", skip_serializing_if = "Address::is_none")]
    pub url: Address,
    /// Sent byte for byte: RTMP's stream key, SRT's stream id, or the end of an RTSP path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Secret>,
    /// For SRT; the URL's `passphrase` option does the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub passphrase: Option<Secret>,
    #[serde(default = "enabled_by_default")]
    pub enabled: bool,
    /// How RTMP announces H.265; `enhanced` unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub h265: Option<H265Signal>,
    /// Further codecs that this RTMP server takes as they are, over Enhanced RTMP: `av1` and `vp9`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub extra_codecs: Vec<String>,
    /// For RTMP: send AAC as it is, even with more than two channels or at a rate that platforms refuse.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub copy_audio: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transcode: Option<Transcode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = AudioChoice::schema)]
    pub audio: Option<AudioChoice>,
    /// Close the connection after this long and publish again, on a keyframe, before the platform cuts it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub republish_after_minutes: Option<u32>,
}

pub fn enabled_by_default() -> bool {
    true
}

named_enum! {
    pub enum H265Signal {
        Enhanced = "enhanced",
        CodecId12 = "codec_id_12",
    }
}

impl Target {
    /// Moves a key that came inside the URL into `key`, where it is masked.
    pub(crate) fn normalize(&mut self) {
        self.key = self.key.as_ref().map(Secret::trimmed).filter(|key| !key.expose().is_empty());
        let Some(parts) = self.url.parts().ok().filter(|parts| parts.scheme.is_rtmp()) else { return };
        if self.key.is_none()
            && let Some((_, stream)) = parts.app_and_stream()
        {
            let whole = self.url.expose();
            self.key = Some(Secret::new(stream));
            self.url = Address::new(&whole[..whole.len() - stream.len() - 1]);
        }
    }

    /// The saved destination that it names, until that has given it its address.
    pub(crate) fn unresolved(&self) -> Option<&str> {
        self.saved.as_deref().filter(|_| self.url.is_none())
    }

    /// Whether an open connection to `self` also serves `other`.
    pub fn same_connection(&self, other: &Self) -> bool {
        (&self.url, &self.key, &self.passphrase, self.h265) == (&other.url, &other.key, &other.passphrase, other.h265)
            && (&self.extra_codecs, self.copy_audio, self.audio) == (&other.extra_codecs, other.copy_audio, other.audio)
    }

    /// The same for any two targets that would publish over each other.
    pub fn destination(&self) -> Secret {
        let Ok(url) = self.url.parts() else { return Secret::new(self.unresolved().unwrap_or(self.url.expose())) };
        let key = self.key.as_ref().map(|key| key.expose().to_owned());
        let (path, key) = match url.scheme {
            Scheme::Srt => ("", key.or_else(|| url.option("streamid"))),
            _ => (url.rest.trim_end_matches('/'), key),
        };
        let host = url.host.to_ascii_lowercase();
        Secret::new(format!("{}://{host}:{}/{path}/{}", url.scheme, url.port, key.unwrap_or_default()))
    }

    pub fn secrets(&self) -> Vec<&str> {
        let own = [&self.key, &self.passphrase].into_iter().flatten().map(Secret::expose);
        let images =
            self.transcode.iter().flat_map(|transcode| &transcode.watermarks).flat_map(|mark| mark.image.secrets());
        own.chain(self.url.secrets()).chain(images).collect()
    }

    pub(crate) fn check(&self) -> Checked {
        check_id("name", &self.name)?;
        self.transcode
            .as_ref()
            .map_or(Ok(()), |transcode| transcode.check().map_err(|error| error.within("transcode")))?;
        in_range("republish_after_minutes", self.republish_after_minutes.unwrap_or(1), 1..=10_080)?;
        let makes_sound = |to: &Transcode| to.is_audio_only() || to.sample_rate.or(to.channels).is_some();
        require(
            self.audio.is_none() || !self.transcode.as_ref().is_some_and(makes_sound),
            "audio",
            "a chosen track is not transcoded, so it takes no codec aac, sample_rate or channels",
        )?;
        if let Some(id) = self.unresolved() {
            require(
                self.key.is_none() && self.passphrase.is_none(),
                "key",
                "comes from the destination; leave it out",
            )?;
            return check_id("destination", id);
        }
        require(!self.url.is_none(), "url", "is required")?;
        let url = self.url.check_url("url", &Scheme::usable_as(Role::Target))?;
        check_secret("key", self.key.as_ref())?;
        check_passphrase(self.passphrase.as_ref(), &url)?;
        if url.scheme.is_rtmp() {
            require(self.key.is_some(), "key", "is required, unless the URL ends with it, as in rtmp://host/live/KEY")?;
        }
        let keyless = matches!(url.scheme, Scheme::Rtp | Scheme::Udp);
        require(!keyless || self.key.is_none(), "key", "RTP and UDP have no key")?;
        let republishes = self.republish_after_minutes.is_some();
        require(!keyless || !republishes, "republish_after_minutes", "RTP and UDP have no connection to close")?;
        require(self.h265.is_none() || url.scheme.is_rtmp(), "h265", "is only for RTMP targets")?;
        require(self.extra_codecs.is_empty() || url.scheme.is_rtmp(), "extra_codecs", "is only for RTMP targets")?;
        require(
            !self.copy_audio || url.scheme.is_rtmp(),
            "copy_audio",
            "is only for RTMP targets; others always copy",
        )?;
        let on_request: Vec<_> = CODECS.iter().filter(|codec| codec.on_request).map(|codec| codec.name).collect();
        let listed = on_request.iter().filter(|name| self.extra_codecs.iter().any(|asked| asked == *name)).count();
        require(
            listed == self.extra_codecs.len(),
            "extra_codecs",
            format!("may list {}, each once", on_request.join(" and ")),
        )
    }
}

pub(super) fn check_secret(field: &str, secret: Option<&Secret>) -> Checked {
    let text = secret.map_or("", Secret::expose);
    let is_masked = text.split(['?', '&', '=']).any(|part| part == MASK);
    require(!is_masked, field, "is the mask that replies show; send the real value")?;
    check_text(field, text, 2048)
}

/// What SRT allows.
pub(super) const PASSPHRASE_BYTES: std::ops::RangeInclusive<usize> = 10..=79;

pub(super) fn check_passphrase(passphrase: Option<&Secret>, url: &UrlParts) -> Checked {
    check_secret("passphrase", passphrase)?;
    if url.scheme != Scheme::Srt {
        return require(passphrase.is_none(), "passphrase", "is only for srt:// URLs");
    }
    let calls = url.option("mode").is_none_or(|mode| mode == "caller");
    require(calls, "url", "the service is always the SRT caller; remove the mode option")?;
    let latency_is_plain = url.option("latency").is_none_or(|ms| ms.parse::<u16>().is_ok());
    require(latency_is_plain, "url", "the latency option is in milliseconds, from 0 to 65535")?;
    let passphrase = passphrase.map(|text| text.expose().to_owned()).or_else(|| url.option("passphrase"));
    require(
        passphrase.is_none_or(|text| PASSPHRASE_BYTES.contains(&text.len())),
        "passphrase",
        "must be 10 to 79 bytes",
    )
}
