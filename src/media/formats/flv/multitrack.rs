//! Choosing one video and one audio track from an Enhanced RTMP stream that has several.

use super::{Tag, prefix};
use crate::media::formats::left_out::{self, Listed};
use crate::media::frames::Kind;

/// Tracks show one by one, so nothing is said until this many tags have shown no new one.
const SETTLING_TAGS: u32 = 20;

/// For the tracks of one kind.
pub struct Chooser {
    kind: Kind,
    wanted: Option<u8>,
    /// In rising order.
    seen: Vec<u8>,
    tags_since_change: u32,
}

impl Chooser {
    pub fn new(kind: Kind, wanted: Option<u8>) -> Self {
        Self { kind, wanted, seen: Vec::new(), tags_since_change: 0 }
    }

    /// The lowest stands in for a chosen track until that comes.
    pub fn playing(&self) -> u8 {
        self.wanted.filter(|wanted| self.seen.contains(wanted)).or(self.seen.first().copied()).unwrap_or(0)
    }

    /// Takes note of the tag's tracks, and returns a warning if one is due.
    pub fn note(&mut self, tag: &Tag) -> Option<String> {
        for number in prefix::track_numbers(tag) {
            if let Err(at) = self.seen.binary_search(&number) {
                self.seen.insert(at, number);
                self.tags_since_change = 0;
            }
        }
        self.tags_since_change = self.tags_since_change.saturating_add(1);
        if self.tags_since_change != SETTLING_TAGS {
            return None;
        }
        let all: Vec<Listed> = self.seen.iter().map(|number| (usize::from(*number), String::new())).collect();
        left_out::other_tracks(self.kind, &all, self.playing().into(), self.wanted)
    }
}
