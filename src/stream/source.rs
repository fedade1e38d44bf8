//! What a task relays.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::address::{Address, Role, Scheme};
use super::headers::{self, Headers};
use super::mix::MixSource;
use super::playlist::Playlist;
use super::target::{PASSPHRASE_BYTES, check_passphrase, check_secret};
use super::track_choice::TrackChoice;
use super::udp_input::UdpInput;
use crate::input::{Checked, Invalid, check_text, from_json, in_range, named_enum, require};
use crate::secret::Secret;

pub const MAX_BACKUPS: usize = 2;
const ONLY_FOR_TS: &str = "is only for MPEG-TS; RTMP has no programs";

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Source {
    Live(LiveSource),
    Playlist(Playlist),
    Image(ImageSource),
    Ingest(IngestSource),
    Mix(MixSource),
}

/// A stream that the service pulls.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LiveSource {
    pub url: Address,
    /// For HTTP and RTSP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password: Option<Secret>,
    /// For HTTP: sent with each request. The values are secret.
    #[serde(default, skip_serializing_if = "Headers::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
    pub headers: Headers,
    /// For SRT; the URL's `streamid` option does the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream_id: Option<Secret>,
    /// For SRT; the URL's `passphrase` option does the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub passphrase: Option<Secret>,
    /// For RTSP; TCP unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transport: Option<RtspTransport>,
    #[serde(default, skip_serializing_if = "TrackChoice::is_default")]
    pub tracks: TrackChoice,
    /// Silence before the source counts as failed: 10 unless set, and for HLS at least three target durations.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_seconds: Option<u32>,
    /// A PNG or JPEG, by URL or path, that is shown while the source has no video.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub picture: Option<Address>,
    /// Goes on air while this source is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(no_recursion)]
    pub backup: Option<Box<Source>>,
    /// The backup ends once it has aired for this long, until this source has been back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup_limit_minutes: Option<u32>,
}

named_enum! {
    pub enum RtspTransport {
        Tcp = "tcp",
        Udp = "udp",
    }
}

/// A still picture, JPEG or PNG.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ImageSource {
    /// A URL or a path under the media folder.
    pub url: Address,
    /// Goes on air while this source is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(no_recursion)]
    pub backup: Option<Box<Source>>,
    /// The backup ends once it has aired for this long, until this source has been back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup_limit_minutes: Option<u32>,
}

/// A stream that an encoder publishes: to `rtmp://INGEST/live/KEY`, over SRT with the key as its stream id, over WHIP
/// with the key as its bearer token, or over UDP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct IngestSource {
    /// At least 16 characters.
    pub key: Secret,
    /// For SRT: 10 to 79 bytes. An encoder must then encrypt with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub passphrase: Option<Secret>,
    /// Also take MPEG-TS that arrives here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub udp: Option<UdpInput>,
    #[serde(default, skip_serializing_if = "TrackChoice::is_default")]
    pub tracks: TrackChoice,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_seconds: Option<u32>,
    /// A PNG or JPEG, by URL or path, that is shown while the source has no video.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub picture: Option<Address>,
    /// Goes on air while this source is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(no_recursion)]
    pub backup: Option<Box<Source>>,
    /// The backup ends once it has aired for this long, until this source has been back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup_limit_minutes: Option<u32>,
    /// Air the backup from `start_at`, billed, without waiting for an encoder.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub backup_before_show: bool,
}

impl Source {
    pub fn backup(&self) -> Option<&Source> {
        let (Self::Live(LiveSource { backup, .. })
        | Self::Playlist(Playlist { backup, .. })
        | Self::Image(ImageSource { backup, .. })
        | Self::Mix(MixSource { backup, .. })
        | Self::Ingest(IngestSource { backup, .. })) = self;
        backup.as_deref()
    }

    fn backup_fields(&mut self) -> (&mut Option<Box<Source>>, &mut Option<u32>) {
        let (Self::Live(LiveSource { backup, backup_limit_minutes, .. })
        | Self::Playlist(Playlist { backup, backup_limit_minutes, .. })
        | Self::Image(ImageSource { backup, backup_limit_minutes, .. })
        | Self::Mix(MixSource { backup, backup_limit_minutes, .. })
        | Self::Ingest(IngestSource { backup, backup_limit_minutes, .. })) = self;
        (backup, backup_limit_minutes)
    }

    pub(crate) fn backup_mut(&mut self) -> Option<&mut Source> {
        self.backup_fields().0.as_deref_mut()
    }

    pub(crate) fn backup_limit_ms(&self) -> Option<i64> {
        let (Self::Live(LiveSource { backup_limit_minutes: limit, .. })
        | Self::Playlist(Playlist { backup_limit_minutes: limit, .. })
        | Self::Image(ImageSource { backup_limit_minutes: limit, .. })
        | Self::Mix(MixSource { backup_limit_minutes: limit, .. })
        | Self::Ingest(IngestSource { backup_limit_minutes: limit, .. })) = self;
        limit.map(|minutes| i64::from(minutes) * 60_000)
    }

    pub(crate) fn airs_backup_before_show(&self) -> bool {
        matches!(self, Self::Ingest(ingest) if ingest.backup_before_show)
    }

    /// This source, and then its backups.
    pub(crate) fn levels(&self) -> impl Iterator<Item = &Source> {
        std::iter::successors(Some(self), |source| source.backup())
    }

    /// Without all that it says of backups.
    pub(crate) fn alone(&self) -> Self {
        let mut source = self.clone();
        let (backup, limit) = source.backup_fields();
        (*backup, *limit) = (None, None);
        if let Self::Ingest(ingest) = &mut source {
            ingest.backup_before_show = false;
        }
        source
    }

    pub(crate) fn playlist(&self) -> Option<&Playlist> {
        if let Self::Playlist(list) = self { Some(list) } else { None }
    }

    pub(crate) fn mix(&self) -> Option<&MixSource> {
        if let Self::Mix(mix) = self { Some(mix) } else { None }
    }

    /// Those of a mix, each with its field name.
    pub(crate) fn named_inputs(&self) -> impl Iterator<Item = (String, &Source)> {
        self.inputs().enumerate().map(|(at, input)| (format!("inputs[{at}].source"), input))
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = &Source> {
        self.mix().into_iter().flat_map(|mix| &mix.inputs).map(|input| &input.source)
    }

    pub(crate) fn inputs_mut(&mut self) -> impl Iterator<Item = &mut Source> {
        let inputs = if let Self::Mix(mix) = self { &mut mix.inputs[..] } else { &mut [] };
        inputs.iter_mut().map(|input| &mut input.source)
    }

    pub(crate) fn picture(&self) -> Option<&Address> {
        match self {
            Self::Live(LiveSource { picture, .. })
            | Self::Playlist(Playlist { picture, .. })
            | Self::Ingest(IngestSource { picture, .. }) => picture.as_ref(),
            Self::Image(_) | Self::Mix(_) => None,
        }
    }

    pub(crate) fn tracks_mut(&mut self) -> Option<&mut TrackChoice> {
        match self {
            Self::Live(LiveSource { tracks, .. })
            | Self::Playlist(Playlist { tracks, .. })
            | Self::Ingest(IngestSource { tracks, .. }) => Some(tracks),
            Self::Image(_) | Self::Mix(_) => None,
        }
    }

    pub fn timeout_seconds(&self) -> u32 {
        match self {
            Self::Live(LiveSource { timeout_seconds: Some(seconds), .. })
            | Self::Ingest(IngestSource { timeout_seconds: Some(seconds), .. }) => *seconds,
            _ => 10,
        }
    }

    /// Whether it starts from its beginning whenever it is opened.
    pub(crate) fn is_clip(&self) -> bool {
        matches!(self, Self::Playlist(_) | Self::Image(_))
    }

    pub fn ingest_key(&self) -> Option<&Secret> {
        self.ingest().map(|ingest| &ingest.key)
    }

    pub(crate) fn ingest(&self) -> Option<&IngestSource> {
        if let Self::Ingest(ingest) = self { Some(ingest) } else { None }
    }

    /// Whether an open connection to `self` also serves `other`.
    pub fn same_connection(&self, other: &Self) -> bool {
        if let (Self::Mix(own), Self::Mix(other)) = (self, other) {
            return own.has_no_input_beyond(other);
        }
        let bare = |source: &Self| match source.alone() {
            Self::Live(live) => Self::Live(LiveSource { timeout_seconds: None, ..live }),
            Self::Ingest(ingest) => {
                Self::Ingest(IngestSource { timeout_seconds: None, passphrase: None, udp: None, ..ingest })
            }
            clip => clip,
        };
        bare(self) == bare(other)
    }

    /// Every address that was written, the backups' too, each with its field name.
    pub fn addresses(&self) -> Vec<(String, &Address)> {
        let mut found = match self {
            Self::Live(LiveSource { url, .. }) | Self::Image(ImageSource { url, .. }) => vec![("url".to_owned(), url)],
            Self::Playlist(list) => list.written().into_iter().map(|(at, url)| (format!("items[{at}]"), url)).collect(),
            Self::Ingest(_) => Vec::new(),
            Self::Mix(mix) => mix.background_image.iter().map(|image| ("background_image".to_owned(), image)).collect(),
        };
        for (input, source) in self.named_inputs() {
            found.extend(source.addresses().into_iter().map(|(field, url)| (format!("{input}.{field}"), url)));
        }
        found.extend(self.picture().map(|picture| ("picture".to_owned(), picture)));
        let of_backup = self.backup().into_iter().flat_map(Self::addresses);
        found.extend(of_backup.map(|(field, url)| (format!("backup.{field}"), url)));
        found
    }

    pub fn secrets(&self) -> Vec<&str> {
        let own: Vec<&Secret> = match self {
            Self::Live(live) => [&live.password, &live.stream_id, &live.passphrase].into_iter().flatten().collect(),
            Self::Ingest(ingest) => [&ingest.key].into_iter().chain(&ingest.passphrase).collect(),
            Self::Mix(mix) => mix.guests.iter().map(|guest| &guest.key).collect(),
            Self::Playlist(_) | Self::Image(_) => Vec::new(),
        };
        let in_headers = match self {
            Self::Live(LiveSource { headers, .. }) | Self::Playlist(Playlist { headers, .. }) => {
                headers::secrets(headers)
            }
            Self::Image(_) | Self::Ingest(_) | Self::Mix(_) => Vec::new(),
        };
        let in_urls = self.addresses().into_iter().flat_map(|(_, url)| url.secrets());
        let of_others = self.inputs().chain(self.backup()).flat_map(Self::secrets);
        own.into_iter().map(Secret::expose).chain(in_headers).chain(in_urls).chain(of_others).collect()
    }

    pub fn check(&self) -> Checked {
        match self {
            Self::Live(live) => live.check()?,
            Self::Playlist(playlist) => playlist.check()?,
            Self::Image(image) => image.url.check_file("url")?,
            Self::Mix(mix) => mix.check()?,
            Self::Ingest(ingest) => {
                check_secret("key", Some(&ingest.key))?;
                require(
                    ingest.key.expose().len() >= 16,
                    "key",
                    "must be at least 16 characters, so that nobody guesses it",
                )?;
                require(!ingest.key.expose().contains('/'), "key", "must not hold '/'")?;
                check_secret("passphrase", ingest.passphrase.as_ref())?;
                let fits = ingest.passphrase.iter().all(|text| PASSPHRASE_BYTES.contains(&text.expose().len()));
                require(fits, "passphrase", "must be 10 to 79 bytes")?;
                ingest.udp.iter().try_for_each(UdpInput::check).map_err(|invalid| invalid.within("udp"))?;
            }
        }
        in_range("timeout_seconds", self.timeout_seconds(), 1..=300)?;
        self.picture().map_or(Ok(()), |picture| picture.check_file("picture"))?;
        let Some(backup) = self.backup() else {
            require(self.backup_limit_ms().is_none(), "backup_limit_minutes", "needs a backup")?;
            return require(!self.airs_backup_before_show(), "backup_before_show", "needs a backup");
        };
        in_range("backup_limit_minutes", self.backup_limit_ms().map_or(1, |ms| ms / 60_000), 1..=10_080)?;
        require(backup.levels().count() <= MAX_BACKUPS, "backup.backup.backup", "backups go at most two deep")?;
        require(
            backup.ingest_key().is_none() && backup.mix().is_none(),
            "backup.kind",
            "must be live, playlist or image",
        )?;
        backup.check().map_err(|invalid| invalid.within("backup"))
    }
}

impl LiveSource {
    /// The fields win over a login in the URL.
    pub fn login(&self) -> Option<(String, Secret)> {
        let from_fields = self.username.clone().map(|name| (name, self.password.clone().unwrap_or_default()));
        from_fields.or_else(|| self.url.parts().ok()?.login())
    }

    fn check(&self) -> Checked {
        let url = self.url.check_url("url", &Scheme::usable_as(Role::Source))?;
        let named = !url.scheme.is_rtmp() || url.app_and_stream().is_some();
        require(named, "url", "needs an application and a stream name, as in rtmp://host/live/show")?;
        check_text("username", self.username.as_deref().unwrap_or_default(), 256)?;
        check_secret("password", self.password.as_ref())?;
        check_secret("stream_id", self.stream_id.as_ref())?;
        require(self.password.is_none() || self.username.is_some(), "username", "is required with a password")?;
        require(self.login().is_none() || url.scheme != Scheme::Srt, "username", "SRT has no login; use passphrase")?;
        require(self.stream_id.is_none() || url.scheme == Scheme::Srt, "stream_id", "is only for srt:// sources")?;
        let is_plain_rtsp = url.scheme == Scheme::Rtsp;
        let is_secure_tcp = url.scheme == Scheme::Rtsps && self.transport == Some(RtspTransport::Tcp);
        require(
            self.transport.is_none() || is_plain_rtsp || is_secure_tcp,
            "transport",
            "is only for rtsp:// sources",
        )?;
        let takes_headers = Scheme::WEB.contains(&url.scheme);
        require(self.headers.is_empty() || takes_headers, "headers", "is only for http:// and https:// sources")?;
        headers::check(&self.headers)?;
        require(self.tracks.program.is_none() || !url.scheme.is_rtmp(), "tracks.program", ONLY_FOR_TS)?;
        check_passphrase(self.passphrase.as_ref(), &url)
    }
}

/// By hand, because serde's tagged enums forget which field was wrong.
impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut fields = Map::deserialize(deserializer)?;
        let kind = fields.remove("kind");
        let rest = Value::Object(fields);
        let source = match kind.as_ref().and_then(Value::as_str) {
            Some("live") => from_json(rest).map(Self::Live),
            Some("playlist") => from_json(rest).map(Self::Playlist),
            Some("image") => from_json(rest).map(Self::Image),
            Some("mix") => from_json(rest).map(Self::Mix),
            Some("ingest") => from_json(rest)
                .map(|ingest: IngestSource| Self::Ingest(IngestSource { key: ingest.key.trimmed(), ..ingest })),
            _ => Err(Invalid::new("kind", "must be one of live, playlist, image, ingest, mix")),
        };
        source.map_err(Invalid::into_serde)
    }
}
