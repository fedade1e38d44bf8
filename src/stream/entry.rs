//! One line of a playlist: an address, or an object that says more.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::Address;
use crate::input::{Checked, Invalid, check_id, check_text, from_json, in_range, require};
use crate::secret::is_revealing;

/// How the address of a recording starts. Users cannot write one, since their paths have no leading slash.
pub const RECORDINGS: &str = "/recordings/";
/// How long a picture is shown unless its item says.
pub const STILL_SECONDS: f64 = 10.0;
const LONGEST_SECONDS: f64 = 604_800.0;

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[serde(untagged)]
pub enum Entry {
    Plain(Address),
    Described(Box<Item>),
}

/// It has one of `url`, `folder`, `recording` and `latest_recording`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(as = PlaylistItem)]
pub struct Item {
    /// A URL, or a path under the media folder.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<Address>,
    /// Every file in this folder of the library and below it, by name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub folder: Option<String>,
    /// `TASK/NAME` of an MP4 or FLV recording.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recording: Option<String>,
    /// The id of a schedule: what its last run that has ended recorded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latest_recording: Option<String>,
    /// The file's name unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// It starts at the last keyframe before this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub out_seconds: Option<f64>,
    /// How long a still picture is shown; 10 unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds: Option<f64>,
    /// What the service has found for it. Whatever a request says here is replaced.
    #[serde(skip_serializing_if = "is_not_stored")]
    #[schema(ignore)]
    pub files: Vec<Address>,
    /// How many more the list had no room for.
    #[serde(skip_serializing_if = "is_not_stored")]
    #[schema(ignore)]
    pub left_out: usize,
}

fn is_not_stored<T: Default + PartialEq>(value: &T) -> bool {
    !is_revealing() || *value == T::default()
}

impl Entry {
    pub(super) fn url(&self) -> Option<&Address> {
        match self {
            Self::Plain(address) => Some(address),
            Self::Described(item) => item.url.as_ref(),
        }
    }

    /// One that has no files keeps its place with an address that ends in a slash, and is skipped with a warning.
    pub(super) fn addresses(&self) -> Vec<Address> {
        let item = match (self.url(), self) {
            (None, Self::Described(item)) => item,
            (url, _) => return url.into_iter().cloned().collect(),
        };
        let empty = match (&item.folder, item.recording.as_ref().or(item.latest_recording.as_ref())) {
            _ if !item.files.is_empty() => return item.files.clone(),
            (Some(folder), _) => format!("{}/", folder.trim_matches('/')),
            (None, name) => format!("{RECORDINGS}{}/", name.map_or("", String::as_str)),
        };
        vec![Address::new(&empty)]
    }
}

impl Item {
    /// The task and the file's name.
    pub(crate) fn recorded(&self) -> Option<(&str, &str)> {
        self.recording.as_ref()?.split_once('/')
    }

    /// How long it plays, given the file's own length if that is known.
    pub(crate) fn length_seconds(&self, whole_seconds: Option<f64>) -> Option<f64> {
        let end = [self.out_seconds, whole_seconds].into_iter().flatten().reduce(f64::min)?;
        Some((end - self.in_seconds.unwrap_or(0.0)).max(0.0))
    }

    pub(super) fn check(&self) -> Checked {
        let kinds = [&self.folder, &self.recording, &self.latest_recording].into_iter().flatten().count();
        let one_kind = "needs exactly one of url, folder, recording and latest_recording";
        require(kinds + usize::from(self.url.is_some()) == 1, "", one_kind)?;
        if let Some(folder) = self.folder.as_deref().map(Address::new) {
            require(!folder.is_url(), "folder", "must be a path in the library")?;
            folder.check_file("folder")?;
        }
        if self.recording.is_some() {
            let form = || Invalid::new("recording", "must be TASK/NAME, with the name of an MP4 or FLV recording");
            let (task, name) = self.recorded().ok_or_else(form)?;
            check_id("recording", task)?;
            let is_playable = super::is_recording_name(name) && (name.ends_with(".mp4") || name.ends_with(".flv"));
            is_playable.then_some(()).ok_or_else(form)?;
        }
        self.latest_recording.iter().try_for_each(|schedule| check_id("latest_recording", schedule))?;
        check_text("title", self.title.as_deref().unwrap_or_default(), 200)?;
        let from = self.in_seconds.unwrap_or(0.0);
        in_range("in_seconds", from, 0.0..=LONGEST_SECONDS)?;
        in_range("out_seconds", self.out_seconds.unwrap_or(0.0), 0.0..=LONGEST_SECONDS)?;
        require(
            self.out_seconds.is_none_or(|out| out >= from + 1.0),
            "out_seconds",
            "must be 1 or more after in_seconds",
        )?;
        in_range("seconds", self.seconds.unwrap_or(STILL_SECONDS), 1.0..=LONGEST_SECONDS)
    }
}

/// By hand, because serde's untagged enums forget which field was wrong.
impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entry = match Value::deserialize(deserializer)? {
            Value::String(text) => Ok(Self::Plain(Address::new(&text))),
            object @ Value::Object(_) => from_json(object).map(Self::Described),
            _ => Err(Invalid::new("", "must be a string or an object")),
        };
        entry.map_err(Invalid::into_serde)
    }
}
