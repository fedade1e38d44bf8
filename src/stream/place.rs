//! Moving through a playlist, and keeping one's place in it when it is edited.

use super::status::Position;
use super::{Address, Playlist, PlaylistEdits, Plays};

/// What an edit leaves of a position.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    /// Its item is still in the list, here.
    Kept(Position),
    /// Its item is gone, or the edit names another to start from. This comes next, unless it is past the last pass.
    Next(Position),
}

impl Place {
    pub fn position(self) -> Position {
        let (Self::Kept(position) | Self::Next(position)) = self;
        position
    }
}

impl Playlist {
    pub(crate) fn start(&self) -> Position {
        // A folder may have fewer files than it had.
        let index = self.order(0).get(self.start_index).copied().unwrap_or(0);
        Position { pass: 0, index, offset_seconds: self.start_offset_seconds }
    }

    /// It may be past the last pass.
    pub(crate) fn after(&self, position: Position) -> Position {
        let next = self.order(position.pass).into_iter().skip_while(|index| *index != position.index).nth(1);
        let pass = position.pass.saturating_add(u32::from(next.is_none()));
        Position { pass, index: next.unwrap_or_else(|| self.order(pass)[0]), offset_seconds: 0.0 }
    }

    pub(crate) fn passes_left(&self, position: Position) -> u32 {
        match self.plays {
            Plays::Times(times) => times.saturating_sub(position.pass),
            Plays::Forever => u32::MAX,
        }
    }

    /// Where a position in `old` is in this list.
    pub(crate) fn place_of(&self, position: Position, old: &Self) -> Place {
        let is_now = self.apply_edits == PlaylistEdits::Now;
        if position.index >= old.items.len() || (is_now && self.starts_elsewhere_than(old)) {
            return Place::Next(self.start());
        }
        let at = |index| Position { index, offset_seconds: 0.0, ..position };
        let moved = |index| self.index_of(index, &old.items);
        if let Some(index) = moved(position.index) {
            return Place::Kept(Position { index, ..position });
        }
        let is_new = |item: &&Address| !old.items.contains(item);
        let order = old.order(position.pass);
        let (before, after) = order.split_at(order.iter().position(|index| *index == position.index).unwrap_or(0));
        let next = if let Some(index) = after.iter().copied().find_map(moved) {
            // New items just before it have taken the place of those that are gone.
            at(index - self.items[..index].iter().rev().take_while(|item| !self.shuffle && is_new(item)).count())
        } else if let Some(index) = before.iter().rev().copied().find_map(moved) {
            self.after(at(index))
        } else if is_now {
            self.start()
        } else {
            at(self.start().index)
        };
        Place::Next(next)
    }

    fn starts_elsewhere_than(&self, old: &Self) -> bool {
        let is_other_item =
            self.start_index != old.start_index && self.items.get(self.start_index) != old.items.get(old.start_index);
        is_other_item || self.start_offset_seconds != old.start_offset_seconds
    }

    /// Of an item that is listed several times, the one with most of its old neighbours, and then the nearest.
    fn index_of(&self, old_index: usize, old: &[Address]) -> Option<usize> {
        let neighbours = |index: usize| {
            let before = self.items[..index].iter().rev().zip(old[..old_index].iter().rev());
            let after = self.items[index..].iter().zip(&old[old_index..]);
            let is_same = |(ours, theirs): &(&Address, &Address)| ours == theirs;
            before.take_while(is_same).count() + after.take_while(is_same).count()
        };
        let same = (0..self.items.len()).filter(|index| self.items[*index] == old[old_index]);
        same.max_by_key(|index| (neighbours(*index), std::cmp::Reverse(index.abs_diff(old_index))))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn list(letters: &str, start_index: usize) -> Playlist {
        let items: Vec<_> = letters.chars().map(String::from).collect();
        serde_json::from_value(json!({"items": items, "start_index": start_index, "apply_edits": "now"})).unwrap()
    }

    #[test]
    fn an_edit_keeps_the_item_or_goes_on_with_what_was_to_follow() {
        let kept = |index| Place::Kept(Position { pass: 1, index, offset_seconds: 7.0 });
        let next = |pass, index| Place::Next(Position { pass, index, offset_seconds: 0.0 });
        for (old, playing, new, expected) in [
            ("abcp", 2, "bpn", next(1, 1)),
            ("abcp", 2, "abcpn", kept(2)),
            ("abcp", 2, "cpn", kept(0)),
            ("abcp", 2, "abxyp", next(1, 2)),
            ("abcp", 2, "pb", next(1, 0)),
            ("abcp", 1, "apn", next(1, 1)),
            ("abc", 2, "abn", next(1, 2)),
            ("abc", 2, "nab", next(2, 0)),
            ("abc", 1, "xy", next(0, 0)),
            ("jajbjc", 2, "ajbjc", kept(1)),
            ("jajbjc", 2, "jbjcjd", kept(0)),
            ("aaa", 1, "aaaa", kept(1)),
        ] {
            let position = Position { pass: 1, index: playing, offset_seconds: 7.0 };
            assert_eq!(list(new, 0).place_of(position, &list(old, 0)), expected, "{old} to {new}");
        }
    }

    #[test]
    fn a_new_start_is_jumped_to_only_at_once_and_only_if_it_is_another_item() {
        let (position, old) = (Position { pass: 0, index: 1, offset_seconds: 7.0 }, list("abc", 0));
        assert_eq!(list("abc", 2).place_of(position, &old), Place::Next(list("abc", 2).start()));
        assert_eq!(list("xabc", 1).place_of(position, &old), Place::Kept(Position { index: 2, ..position }));
        let later = Playlist { apply_edits: PlaylistEdits::AfterItem, ..list("abc", 2) };
        assert_eq!(later.place_of(position, &old), Place::Kept(position));
    }
}
