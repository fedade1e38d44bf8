//! What one source has left out or could not play, kept for as long as it is true.

use crate::media::feed::{Item, Warning};
use crate::stream::{Address, Source};

/// How long a loss stays on show.
const LOSS_MS: i64 = 60_000;
const MAX_SHOWN: usize = 20;
/// Enough for a word about every item of a playlist.
const MAX_KEPT: usize = 1024;

#[derive(Default)]
pub struct Warnings {
    list: Vec<Entry>,
    /// The playlist item that is playing.
    playing: Option<Address>,
}

struct Entry {
    /// By address, since an edit may move it.
    item: Option<Address>,
    text: String,
    until: Until,
}

#[derive(Clone, Copy, PartialEq)]
enum Until {
    Closed,
    Time {
        ms: i64,
    },
    ItemOpens,
    /// It goes once its item has played through without it. `is_renewed` is of the item's latest turn.
    ItemPlaysClean {
        is_renewed: bool,
    },
}

impl Warnings {
    pub fn add(&mut self, warning: Warning, now_ms: i64) {
        let until = match (&self.playing, warning.is_lasting) {
            (Some(_), _) => Until::ItemPlaysClean { is_renewed: true },
            (None, true) => Until::Closed,
            (None, false) => Until::Time { ms: now_ms + LOSS_MS },
        };
        self.keep(Entry { item: self.playing.clone(), text: warning.text, until });
    }

    /// Takes the place of all that was known of the item.
    pub fn add_unplayable(&mut self, item: &Address, text: String) {
        self.list.retain(|entry| entry.item.as_ref() != Some(item));
        self.keep(Entry { item: Some(item.clone()), text, until: Until::ItemOpens });
    }

    /// What a look ahead of the item's turn has found.
    pub fn note_check(&mut self, item: &Address, flaw: Option<String>) {
        self.list.retain(|entry| entry.item.as_ref() != Some(item) || entry.until != Until::ItemOpens);
        let is_new =
            |text: &String| self.list.iter().all(|entry| entry.item.as_ref() != Some(item) || entry.text != *text);
        if let Some(text) = flaw.filter(is_new) {
            self.keep(Entry { item: Some(item.clone()), text, until: Until::ItemOpens });
        }
    }

    fn keep(&mut self, new: Entry) {
        if let Some(known) = self.list.iter_mut().find(|known| known.item == new.item && known.text == new.text) {
            known.until = new.until;
            return;
        }
        if self.list.len() >= MAX_KEPT {
            let oldest_loss = self.list.iter().position(|entry| matches!(entry.until, Until::Time { .. }));
            self.list.remove(oldest_loss.unwrap_or(0));
        }
        self.list.push(new);
    }

    pub fn start_item(&mut self, item: &Address) {
        let ended = self.playing.replace(item.clone());
        self.list.retain_mut(|entry| {
            let is_of_item = entry.item.as_ref() == Some(item);
            match &mut entry.until {
                Until::ItemPlaysClean { is_renewed: false } if entry.item == ended => return false,
                Until::ItemPlaysClean { is_renewed } if is_of_item => *is_renewed = false,
                Until::ItemOpens if is_of_item => return false,
                Until::Closed | Until::Time { .. } | Until::ItemOpens | Until::ItemPlaysClean { .. } => {}
            }
            true
        });
    }

    /// What is wrong with a playlist's items stays true while it is closed.
    pub fn close(&mut self) {
        self.playing = None;
        self.list.retain(|entry| entry.until != Until::Closed);
    }

    /// Also forgets those whose time is up, or whose item has left the source.
    pub fn texts(&mut self, source: &Source, now_ms: i64) -> Vec<String> {
        let items = if let Source::Playlist(list) = source { &list.items[..] } else { &[] };
        let mut texts = Vec::new();
        self.list.retain(|entry| {
            let text = match (&entry.item, entry.until) {
                (None, Until::Time { ms }) if ms <= now_ms => return false,
                (None, _) => entry.text.clone(),
                (Some(address), _) => match items.iter().position(|item| item == address) {
                    Some(index) => format!("{}: {}", Item { index, address: address.clone() }, entry.text),
                    None => return false,
                },
            };
            texts.push(text);
            true
        });
        if texts.len() > MAX_SHOWN {
            texts.truncate(MAX_SHOWN);
            texts.push("there are more warnings; mend these to see them".to_owned());
        }
        texts
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn playlist(items: &[&str]) -> Source {
        serde_json::from_value(json!({"kind": "playlist", "items": items})).unwrap()
    }

    fn address(name: &str) -> Address {
        serde_json::from_value(json!(name)).unwrap()
    }

    fn warning(text: &str, is_lasting: bool) -> Warning {
        Warning { text: text.to_owned(), is_lasting }
    }

    #[test]
    fn a_loss_goes_after_a_minute_and_a_lasting_warning_with_its_source() {
        let source = serde_json::from_value(json!({"kind": "live", "url": "rtmp://origin.example/live/in"})).unwrap();
        let mut warnings = Warnings::default();
        for _ in 0..2 {
            warnings.add(warning("captions", true), 0);
            warnings.add(warning("a segment", false), 0);
        }
        assert_eq!(warnings.texts(&source, 59_000), ["captions", "a segment"]);
        assert_eq!(warnings.texts(&source, 60_000), ["captions"]);
        warnings.close();
        assert!(warnings.texts(&source, 60_000).is_empty());
        (0..5000).for_each(|number| warnings.add(warning(&number.to_string(), false), 60_000));
        assert_eq!((warnings.texts(&source, 60_000).len(), warnings.list.len()), (MAX_SHOWN + 1, MAX_KEPT));
    }

    #[test]
    fn an_items_warning_follows_it_until_it_plays_clean_or_leaves_the_list() {
        let (mut warnings, list) = (Warnings::default(), playlist(&["a", "b", "c"]));
        warnings.start_item(&address("a"));
        warnings.add(warning("cut short", false), 0);
        warnings.add_unplayable(&address("b"), "missing".to_owned());
        warnings.add_unplayable(&address("c"), "missing".to_owned());
        warnings.start_item(&address("a"));
        assert_eq!(warnings.texts(&list, 0), ["item 0 (a): cut short", "item 1 (b): missing", "item 2 (c): missing"]);
        warnings.start_item(&address("b"));
        assert_eq!(warnings.texts(&playlist(&["c", "a", "b"]), 0), ["item 0 (c): missing"]);
        assert!(warnings.texts(&playlist(&["a", "b"]), 0).is_empty());
    }
}
