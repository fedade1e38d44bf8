//! Which of a source's programs and tracks are relayed.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Kind, Target};

/// Tracks are numbered within their kind, from 0. A warning lists those that a source has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TrackChoice {
    /// For MPEG-TS: the program's own number. The first program with video unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub program: Option<u16>,
    /// The first unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video: Option<u8>,
    /// The first that can be played unless set, or for HLS the default one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio: Option<u8>,
    #[serde(skip)]
    pub extra_audio: ExtraAudio,
}

/// One of a source's audio tracks, by its number or its language.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AudioChoice {
    Number(u8),
    /// Two or three small letters, and then zeros.
    Language([u8; 3]),
}

/// The audio tracks that a job's targets have chosen. Each keeps its place, and its frames bear the number after that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExtraAudio([Option<AudioChoice>; Self::MOST]);

impl ExtraAudio {
    pub(crate) const MOST: usize = 4;

    /// One that is no longer chosen stays until its place is needed, since a change opens the source anew.
    pub(crate) fn follow(&mut self, targets: &[Target]) {
        let is_chosen = |choice: &AudioChoice| targets.iter().any(|target| target.audio == Some(*choice));
        for choice in targets.iter().filter_map(|target| target.audio) {
            if self.number_of(choice).is_none()
                && let Some(place) =
                    self.0.iter_mut().filter(|old| !old.as_ref().is_some_and(is_chosen)).min_by_key(|old| old.is_some())
            {
                *place = Some(choice);
            }
        }
    }

    pub(crate) fn number_of(self, choice: AudioChoice) -> Option<u8> {
        self.each().find(|(_, known)| *known == choice).map(|(number, _)| number)
    }

    pub(crate) fn each(self) -> impl Iterator<Item = (u8, AudioChoice)> {
        (1..).zip(self.0).filter_map(|(number, choice)| Some((number, choice?)))
    }
}

impl AudioChoice {
    /// `language` is as the source states it, such as `de` or `de-CH`.
    pub(crate) fn is(self, number: usize, language: Option<&str>) -> bool {
        match self {
            Self::Number(wanted) => usize::from(wanted) == number,
            Self::Language(_) => language
                .and_then(|tag| tag.split('-').next())
                .is_some_and(|code| code.eq_ignore_ascii_case(&self.to_string())),
        }
    }

    pub(super) fn schema() -> utoipa::openapi::Schema {
        let kinds = [utoipa::openapi::Type::Integer, utoipa::openapi::Type::String];
        let kinds = kinds.into_iter().collect::<utoipa::openapi::schema::SchemaType>();
        let about =
            "The audio track to send, by its number from 0 or by a language such as `de`; the task's own unless set.";
        utoipa::openapi::ObjectBuilder::new().schema_type(kinds).description(Some(about)).build().into()
    }
}

impl std::fmt::Display for AudioChoice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Number(number) => write!(f, "{number}"),
            Self::Language(code) => f.write_str(String::from_utf8_lossy(code).trim_end_matches('\0')),
        }
    }
}

impl Serialize for AudioChoice {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if let Self::Number(number) = self { serializer.serialize_u8(*number) } else { serializer.collect_str(self) }
    }
}

impl<'de> Deserialize<'de> for AudioChoice {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let code = value.as_str().filter(|code| code.bytes().all(|letter| letter.is_ascii_alphabetic()));
        let choice = match *code.unwrap_or_default().to_ascii_lowercase().as_bytes() {
            [a, b] => Some(Self::Language([a, b, 0])),
            [a, b, c] => Some(Self::Language([a, b, c])),
            _ => value.as_u64().and_then(|number| number.try_into().ok()).map(Self::Number),
        };
        choice.ok_or_else(|| serde::de::Error::custom("must be a track's number, or a language such as de"))
    }
}

impl TrackChoice {
    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn of(self, kind: Kind) -> Option<u8> {
        match kind {
            Kind::Video => self.video,
            Kind::Audio => self.audio,
        }
    }
}
