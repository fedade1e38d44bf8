//! A list of files as a source.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use super::count::{count_or_word, count_or_word_schema};
use super::entry::{Entry, Item};
use super::headers::{self, Headers};
use super::{Address, Source, TrackChoice};
use crate::input::{Checked, in_range, named_enum, require};

pub const MAX_ITEMS: usize = 1000;

/// Files played one after another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, remote = "Self")]
pub struct Playlist {
    /// The files, with every folder opened out. Positions count in these.
    #[serde(skip)]
    pub items: Vec<Address>,
    /// Up to 1,000 URLs, paths under the media folder, or objects that say more.
    #[serde(rename = "items")]
    pub entries: Vec<Entry>,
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
    /// Play each pass in another order.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shuffle: bool,
    /// Gives each task its own orders.
    #[serde(skip)]
    pub seed: u64,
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

impl Playlist {
    /// What is said of the item at this place.
    pub(crate) fn item(&self, index: usize) -> Item {
        let mut each = self.entries.iter().flat_map(|entry| std::iter::repeat_n(entry, entry.addresses().len()));
        match each.nth(index) {
            Some(Entry::Described(item)) => Item { files: Vec::new(), ..(**item).clone() },
            Some(Entry::Plain(_)) | None => Item::default(),
        }
    }

    /// Its own, or else the name of its file.
    pub(crate) fn title(&self, index: usize) -> String {
        self.item(index).title.or_else(|| Some(self.items.get(index)?.stem())).unwrap_or_default()
    }

    /// A list of this item alone, played once.
    pub(crate) fn only(&self, index: usize) -> Self {
        let item = Item { files: vec![self.items[index].clone()], ..self.item(index) };
        let (plays, start_index, start_offset_seconds, shuffle) = Default::default();
        let mut list = Self { plays, start_index, start_offset_seconds, shuffle, ..self.clone() };
        list.entries = vec![Entry::Described(item.into())];
        list.lay_out();
        list
    }

    /// The addresses that were written, each with its place among the entries.
    pub(super) fn written(&self) -> Vec<(usize, &Address)> {
        if self.entries.is_empty() {
            return self.items.iter().enumerate().collect();
        }
        self.entries.iter().enumerate().filter_map(|(at, entry)| Some((at, entry.url()?))).collect()
    }

    /// The items that stand for files which the service must look up.
    pub(crate) fn lookups(&self) -> impl Iterator<Item = (usize, &Item)> {
        self.entries.iter().enumerate().filter_map(|(at, entry)| match entry {
            Entry::Described(item) if item.url.is_none() => Some((at, &**item)),
            Entry::Described(_) | Entry::Plain(_) => None,
        })
    }

    /// Gives each entry the files that `found` has for its place, as far as the list has room for them.
    pub(crate) fn fill(&mut self, mut found: impl FnMut(usize) -> Vec<Address>) {
        let mut room = MAX_ITEMS.saturating_sub(self.entries.len());
        for (at, entry) in self.entries.iter_mut().enumerate() {
            let Entry::Described(item) = entry else { continue };
            item.files = found(at);
            item.left_out = item.files.len().saturating_sub(room + 1);
            item.files.truncate(room + 1);
            room -= item.files.len().saturating_sub(1);
        }
        self.lay_out();
    }

    /// A list of plain addresses keeps only `items`, which a program may then change.
    fn lay_out(&mut self) {
        if !self.entries.is_empty() {
            self.items = self.entries.iter().flat_map(Entry::addresses).collect();
        }
        if self.entries.iter().all(|entry| matches!(entry, Entry::Plain(_))) {
            self.entries.clear();
        }
    }

    pub(super) fn check(&self) -> Checked {
        let count = self.items.len();
        require((1..=MAX_ITEMS).contains(&count), "items", format!("must hold 1 to {MAX_ITEMS} items"))?;
        for (at, address) in self.written() {
            address.check_file(&format!("items[{at}]"))?;
        }
        for (at, entry) in self.entries.iter().enumerate() {
            if let Entry::Described(item) = entry {
                item.check().map_err(|invalid| invalid.within(format!("items[{at}]")))?;
            }
        }
        headers::check(&self.headers)?;
        if let Plays::Times(times) = self.plays {
            in_range("plays", times, 1..=1_000_000)?;
        }
        let last = if self.lookups().next().is_some() { MAX_ITEMS } else { count } - 1;
        in_range("start_index", self.start_index, 0..=last)?;
        require(self.start_index == 0 || !self.shuffle, "start_index", "a shuffled list picks its own start")?;
        in_range("start_offset_seconds", self.start_offset_seconds, 0.0..=604_800.0)
    }
}

impl Serialize for Playlist {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !self.entries.is_empty() {
            return Self::serialize(self, serializer);
        }
        let entries = self.items.iter().cloned().map(Entry::Plain).collect();
        Self::serialize(&Self { entries, ..self.clone() }, serializer)
    }
}

impl<'de> Deserialize<'de> for Playlist {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut list = Self::deserialize(deserializer)?;
        list.lay_out();
        Ok(list)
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::secret::reveal;

    #[test]
    fn a_folder_opens_out_within_the_limit_and_only_the_stored_form_has_its_files() {
        let items = json!(["a.mp4", {"folder": "shows", "out_seconds": 5.0}, {"url": "b.png", "title": "Break"}]);
        let mut list: Playlist = serde_json::from_value(json!({"items": items})).unwrap();
        assert_eq!(Vec::from_iter(list.items.iter().map(Address::expose)), ["a.mp4", "shows/", "b.png"]);
        list.fill(|at| (0..if at == 1 { 1005 } else { 0 }).map(|n| Address::new(&format!("shows/{n}.mp4"))).collect());
        assert_eq!((list.items.len(), list.item(1).left_out, list.item(998).out_seconds), (MAX_ITEMS, 7, Some(5.0)));
        assert_eq!([0, 2, 999].map(|index| list.title(index)), ["a", "1", "Break"]);
        assert_eq!(json!(list)["items"], items);
        assert_eq!(serde_json::from_value::<Playlist>(reveal(&list)).unwrap(), list);
    }
}
