//! The parts of a task that both vendors have, as patches and as replies show them.

use chrono::SecondsFormat;
use serde_json::{Value, json};

use super::params::Params;
use crate::input::{Checked, Invalid, require};
use crate::secret::MASK;
use crate::task::{Address, Source, Target, TaskSpec};
use crate::time::Timestamp;

#[derive(Clone, Copy, PartialEq)]
pub enum SourceKind {
    Live,
    Files,
    Picture,
}

impl SourceKind {
    pub fn of(source: &Source) -> Self {
        match source {
            Source::Playlist(_) => Self::Files,
            Source::Image(_) => Self::Picture,
            Source::Live(_) | Source::Ingest(_) | Source::Mix(_) => Self::Live,
        }
    }

    /// Its name in a vendor's table.
    pub fn name_in(self, table: &[(&'static str, Self)]) -> &'static str {
        table.iter().find(|(_, kind)| *kind == self).map_or("", |(name, _)| name)
    }

    pub fn source(self, field: &str, urls: &[String]) -> Checked<Value> {
        match (self, urls) {
            (Self::Files, _) => Ok(json!({"kind": "playlist", "items": urls})),
            (Self::Live, [url]) => Ok(json!({"kind": "live", "url": url})),
            (Self::Picture, [url]) => Ok(json!({"kind": "image", "url": url})),
            _ => Err(Invalid::new(field, "must hold one URL, for this type of source")),
        }
    }
}

/// They are masked when they are serialized.
pub fn urls_of(source: &Source) -> Vec<&Address> {
    match source {
        Source::Live(live) => vec![&live.url],
        Source::Image(image) => vec![&image.url],
        Source::Playlist(list) => list.items.iter().collect(),
        Source::Ingest(_) | Source::Mix(_) => Vec::new(),
    }
}

/// Adds `SourceUrls` to a patch, unless they are the ones that the task has. A new list starts at its first file.
pub fn patch_urls(patch: &mut Value, old: &Source, urls: Option<Vec<String>>) -> Checked {
    let had = urls_of(old);
    let is_same = |(url, had): (&String, &&Address)| *url == had.to_string() || url == had.expose();
    if let Some(urls) = urls.filter(|urls| urls.len() != had.len() || !urls.iter().zip(&had).all(is_same)) {
        patch["source"] = SourceKind::of(old).source("SourceUrls", &urls)?;
        if old.playlist().is_some() {
            (patch["source"]["start_index"], patch["source"]["start_offset_seconds"]) = (json!(0), json!(0));
        }
    }
    Ok(())
}

/// Adds where the first pass starts. The vendor counts files from `first`. Returns whether either field was given.
pub fn patch_start(
    patch: &mut Value,
    params: &mut Params,
    kind: SourceKind,
    first: i64,
    offset_field: &str,
) -> Checked<bool> {
    // Zero is also what a list call prints for "not set".
    let index = params.number("FileIndex", 0..=1000)?.filter(|index| *index >= first).map(|index| index - first);
    let offset = params.number(offset_field, 0..=604_800)?;
    if kind != SourceKind::Files {
        require(index.unwrap_or(0) == 0, "FileIndex", "is only for files")?;
        return require(offset.unwrap_or(0) == 0, offset_field, "is only for files").map(|()| false);
    }
    if let Some(index) = index {
        patch["source"]["start_index"] = json!(index);
    }
    if let Some(offset) = offset {
        patch["source"]["start_offset_seconds"] = json!(offset);
    }
    Ok(index.is_some() || offset.is_some_and(|offset| offset > 0))
}

pub fn patch_times_and_callback(patch: &mut Value, params: &mut Params) -> Checked {
    for (name, field) in [("StartTime", "start_at"), ("EndTime", "end_at")] {
        if let Some(time) = params.time(name)? {
            patch[field] = json!(time);
        }
    }
    if let Some(url) = params.text_or_empty("CallbackUrl")? {
        patch["origin"]["callback_url"] = json!(Some(url).filter(|url| !url.is_empty()));
    }
    Ok(())
}

/// The whole address, masked.
pub fn url_of(target: &Target) -> String {
    let is_rtmp = target.url.parts().is_ok_and(|url| url.scheme.is_rtmp());
    if is_rtmp && target.key.is_some() { format!("{}/{MASK}", target.url) } else { target.url.to_string() }
}

/// What the translator has noted under this name, or else `absent`.
pub fn note(spec: &TaskSpec, name: &str, absent: impl Into<Value>) -> Value {
    spec.origin.as_ref().and_then(|origin| origin.notes.get(name)).cloned().unwrap_or_else(|| absent.into())
}

pub fn callback_url(spec: &TaskSpec) -> String {
    spec.callback_url().map(Address::to_string).unwrap_or_default()
}

/// In whole seconds, or empty.
pub fn time(time: impl Into<Option<Timestamp>>) -> String {
    time.into().map(|time| time.utc().to_rfc3339_opts(SecondsFormat::Secs, true)).unwrap_or_default()
}

/// Whether the reason why a task is off air lies with a target, and not with its source.
pub fn blames_target(reason: &str) -> bool {
    reason.starts_with("target ")
}
