//! What a task relays.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::address::{Address, Role, Scheme};
use super::count::{count_or_word, count_or_word_schema};
use super::headers::{self, Headers};
use super::target::{check_passphrase, check_secret};
use super::track_choice::TrackChoice;
use crate::input::{Checked, Invalid, check_text, from_json, in_range, named_enum, require};
use crate::secret::Secret;

const MAX_ITEMS: usize = 1000;
const ONLY_FOR_TS: &str = "is only for MPEG-TS; RTMP has no programs";

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Source {
    Live(LiveSource),
    Playlist(Playlist),
    Image(ImageSource),
    Ingest(IngestSource),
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
    /// Goes on air while this source is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(no_recursion)]
    pub backup: Option<Box<Source>>,
}

named_enum! {
    pub enum RtspTransport {
        Tcp = "tcp",
        Udp = "udp",
    }
}

/// Files played one after another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Playlist {
    /// Up to 1,000 URLs or paths under the media folder.
    pub items: Vec<Address>,
    /// The total number of passes, or `"forever"`.
    #[serde(default)]
    #[schema(schema_with = plays_schema)]
    pub plays: Plays,
    #[serde(default)]
    pub start_index: usize,
    #[serde(default)]
    pub start_offset_seconds: f64,
    /// Download each item once and play it from disk.
    #[serde(default)]
    pub local: bool,
    /// Sent with the requests for every item that is a URL. The values are secret.
    #[serde(default, skip_serializing_if = "Headers::is_empty")]
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
    pub headers: Headers,
    /// For every item.
    #[serde(default, skip_serializing_if = "TrackChoice::is_default")]
    pub tracks: TrackChoice,
    /// When a change to this playlist takes effect.
    #[serde(default)]
    pub apply_edits: PlaylistEdits,
}

named_enum! {
    #[derive(Default)]
    pub enum PlaylistEdits {
        #[default]
        AfterItem = "after_item",
        Now = "now",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plays {
    Times(u32),
    Forever,
}

/// A still picture, JPEG or PNG.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ImageSource {
    /// A URL or a path under the media folder.
    pub url: Address,
}

/// A stream that an encoder publishes to `rtmp://INGEST/live/KEY`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct IngestSource {
    /// At least 16 characters.
    pub key: Secret,
    #[serde(default, skip_serializing_if = "TrackChoice::is_default")]
    pub tracks: TrackChoice,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_seconds: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(no_recursion)]
    pub backup: Option<Box<Source>>,
}

impl Source {
    pub fn backup(&self) -> Option<&Source> {
        match self {
            Self::Live(LiveSource { backup, .. }) | Self::Ingest(IngestSource { backup, .. }) => backup.as_deref(),
            Self::Playlist(_) | Self::Image(_) => None,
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
        if let Self::Ingest(ingest) = self { Some(&ingest.key) } else { None }
    }

    /// Whether an open connection to `self` also serves `other`.
    pub fn same_connection(&self, other: &Self) -> bool {
        let bare = |live: &LiveSource| LiveSource { timeout_seconds: None, backup: None, ..live.clone() };
        match (self, other) {
            (Self::Live(ours), Self::Live(theirs)) => bare(ours) == bare(theirs),
            (Self::Ingest(ours), Self::Ingest(theirs)) => (&ours.key, ours.tracks) == (&theirs.key, theirs.tracks),
            _ => self == other,
        }
    }

    /// Every address, the backup's too, each with its field name.
    pub fn addresses(&self) -> Vec<(String, &Address)> {
        let mut found = match self {
            Self::Live(LiveSource { url, .. }) | Self::Image(ImageSource { url }) => vec![("url".to_owned(), url)],
            Self::Playlist(list) => {
                list.items.iter().enumerate().map(|(at, url)| (format!("items[{at}]"), url)).collect()
            }
            Self::Ingest(_) => Vec::new(),
        };
        let of_backup = self.backup().into_iter().flat_map(Self::addresses);
        found.extend(of_backup.map(|(field, url)| (format!("backup.{field}"), url)));
        found
    }

    pub fn secrets(&self) -> Vec<&str> {
        let own: Vec<&Secret> = match self {
            Self::Live(live) => [&live.password, &live.stream_id, &live.passphrase].into_iter().flatten().collect(),
            other => other.ingest_key().into_iter().collect(),
        };
        let in_headers = match self {
            Self::Live(LiveSource { headers, .. }) | Self::Playlist(Playlist { headers, .. }) => {
                headers::secrets(headers)
            }
            Self::Image(_) | Self::Ingest(_) => Vec::new(),
        };
        let in_urls = self.addresses().into_iter().flat_map(|(_, url)| url.secrets());
        let of_backup = self.backup().into_iter().flat_map(Self::secrets);
        own.into_iter().map(Secret::expose).chain(in_headers).chain(in_urls).chain(of_backup).collect()
    }

    pub fn check(&self) -> Checked {
        match self {
            Self::Live(live) => live.check()?,
            Self::Playlist(playlist) => playlist.check()?,
            Self::Image(image) => image.url.check_file("url")?,
            Self::Ingest(ingest) => {
                check_secret("key", Some(&ingest.key))?;
                require(
                    ingest.key.expose().len() >= 16,
                    "key",
                    "must be at least 16 characters, so that nobody guesses it",
                )?;
                require(!ingest.key.expose().contains('/'), "key", "must not hold '/'")?;
                require(ingest.tracks.program.is_none(), "tracks.program", ONLY_FOR_TS)?;
            }
        }
        in_range("timeout_seconds", self.timeout_seconds(), 1..=300)?;
        let Some(backup) = self.backup() else { return Ok(()) };
        require(backup.backup().is_none(), "backup.backup", "a backup cannot have its own backup")?;
        require(backup.ingest_key().is_none(), "backup.kind", "must be live, playlist or image")?;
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

impl Playlist {
    fn check(&self) -> Checked {
        require((1..=MAX_ITEMS).contains(&self.items.len()), "items", format!("must hold 1 to {MAX_ITEMS} items"))?;
        for (at, item) in self.items.iter().enumerate() {
            item.check_file(&format!("items[{at}]"))?;
        }
        headers::check(&self.headers)?;
        if let Plays::Times(times) = self.plays {
            in_range("plays", times, 1..=1_000_000)?;
        }
        in_range("start_index", self.start_index, 0..=self.items.len() - 1)?;
        in_range("start_offset_seconds", self.start_offset_seconds, 0.0..=604_800.0)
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
            Some("ingest") => from_json(rest)
                .map(|ingest: IngestSource| Self::Ingest(IngestSource { key: ingest.key.trimmed(), ..ingest })),
            _ => Err(Invalid::new("kind", "must be one of live, playlist, image, ingest")),
        };
        source.map_err(Invalid::into_serde)
    }
}

impl Default for Plays {
    fn default() -> Self {
        Self::Times(1)
    }
}

impl Serialize for Plays {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Times(count) => serializer.serialize_u32(*count),
            Self::Forever => serializer.serialize_str("forever"),
        }
    }
}

impl<'de> Deserialize<'de> for Plays {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(count_or_word(deserializer, "forever")?.map_or(Self::Forever, Self::Times))
    }
}

fn plays_schema() -> utoipa::openapi::Schema {
    count_or_word_schema("forever")
}
