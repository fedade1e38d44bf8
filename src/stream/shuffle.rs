//! The order of a shuffled playlist. It follows from the pass and the items alone, so nothing of it is stored, and an
//! edit leaves the other items in their order.

use std::collections::HashMap;

use ring::digest::{SHA256, digest};

use super::Playlist;

/// The same in every release, so that a task which moves keeps its order.
pub fn seed_of(text: &str) -> u64 {
    digest(&SHA256, text.as_bytes()).as_ref()[..8].iter().fold(0, |seed, byte| seed << 8 | u64::from(*byte))
}

impl Playlist {
    /// The items' indices as this pass plays them. No pass starts with the item that the one before ended on.
    pub(super) fn order(&self, pass: u32) -> Vec<usize> {
        if !self.shuffle {
            return (0..self.items.len()).collect();
        }
        // Two items have no other order that avoids a repeat.
        let pass = if self.items.len() > 2 { pass } else { 0 };
        let mut order = self.drawn(pass);
        if pass > 0 && self.drawn(pass - 1).last() == order.first() {
            order.swap(0, 1);
        }
        order
    }

    fn drawn(&self, pass: u32) -> Vec<usize> {
        let mut copies = HashMap::new();
        let lots = self.items.iter().map(|item| {
            let copy = *copies.entry(item).and_modify(|copy| *copy += 1).or_insert(0_u32);
            seed_of(&format!("{} {pass} {copy} {}", self.seed, item.expose()))
        });
        let mut lots: Vec<_> = lots.zip(0..).collect();
        lots.sort_unstable();
        lots.into_iter().map(|(_, index)| index).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::json;

    use super::*;

    fn list(count: usize) -> Playlist {
        let items = Vec::from_iter((0..count).map(|number| number.to_string()));
        serde_json::from_value(json!({"items": items, "shuffle": true, "plays": "forever"})).unwrap()
    }

    fn played(list: &Playlist, count: usize) -> Vec<usize> {
        std::iter::successors(Some(list.start()), |last| Some(list.after(*last)))
            .take(count)
            .map(|at| at.index)
            .collect()
    }

    #[test]
    fn every_pass_has_each_item_once_and_no_item_follows_itself() {
        for count in 2..=6 {
            let played = played(&list(count), count * 100);
            assert!(played.chunks(count).all(|pass| BTreeSet::from_iter(pass).len() == count));
            assert!(played.windows(2).all(|pair| pair[0] != pair[1]));
            assert_eq!(BTreeSet::from_iter(played.chunks(count)).len() > 1, count > 2);
        }
    }

    #[test]
    fn a_new_item_leaves_the_rest_in_order_and_another_task_has_another() {
        let mut longer = played(&list(21), 21);
        longer.retain(|index| *index != 20);
        assert_eq!(longer, played(&list(20), 20));
        assert_ne!(longer, played(&Playlist { seed: 1, ..list(20) }, 20));
    }
}
