//! Decoding times for containers that carry only presentation times, such as RTP and Matroska.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Deeper than encoders reorder pictures in practice.
const REORDER_DEPTH: i64 = 4;
/// Keeps a slow picture rate from putting decoding far ahead of the sound.
const LONGEST_LEAD_MS: i64 = 500;
const ASSUMED_FRAME_MS: i64 = 33;
/// Pictures are not shown further out of order than this. A longer step back is a jump.
const REORDER_MS: i64 = 500;

/// Decoding times are the presentation times in rising order, a few pictures late. No frame is held back.
#[derive(Default)]
pub struct DecodeOrder {
    unused: BinaryHeap<Reverse<i64>>,
    last_dts: Option<i64>,
}

impl DecodeOrder {
    pub fn dts_for(&mut self, pts_ms: i64) -> i64 {
        if self.last_dts.is_none_or(|last| pts_ms < last - LONGEST_LEAD_MS) {
            self.unused = (1..=REORDER_DEPTH).map(|back| Reverse(pts_ms - back * ASSUMED_FRAME_MS)).collect();
            self.last_dts = None;
        }
        self.unused.push(Reverse(pts_ms));
        let oldest = self.unused.pop().map_or(pts_ms, |oldest| oldest.0);
        let dts = oldest.max(pts_ms - LONGEST_LEAD_MS).max(self.last_dts.map_or(i64::MIN, |last| last + 1));
        *self.last_dts.insert(dts)
    }
}

/// The decoding times that a stream states, unless it shows that those are only its presentation times.
#[derive(Default)]
pub struct DecodeTimes {
    /// `None` until the stream shows whether they are.
    pub are_lacking: Option<bool>,
    order: DecodeOrder,
    pub last_ms: Option<i64>,
}

impl DecodeTimes {
    pub fn of(&mut self, stated_ms: i64, pts_ms: i64) -> i64 {
        let recent_ms = self.last_ms.filter(|last_ms| last_ms - pts_ms <= REORDER_MS);
        if self.are_lacking.is_none() {
            let is_out_of_order = recent_ms.is_some_and(|last_ms| pts_ms < last_ms);
            self.are_lacking = if stated_ms != pts_ms { Some(false) } else { is_out_of_order.then_some(true) };
        }
        let mut dts_ms = stated_ms;
        if self.are_lacking != Some(false) {
            // Told of every picture, so that it is ready when the first comes out of order.
            let derived_ms = self.order.dts_for(pts_ms).max(recent_ms.map_or(i64::MIN, |last_ms| last_ms + 1));
            dts_ms = if self.are_lacking.is_some() { derived_ms } else { stated_ms };
        }
        *self.last_ms.insert(dts_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decoding_times_rise_and_never_pass_presentation() {
        let pyramid = (0..20).flat_map(|group| [4, 2, 1, 3].map(|n| (group * 4 + n) * 40));
        for times in [[0].into_iter().chain(pyramid).collect::<Vec<_>>(), (0..20).map(|n| n * 2000).collect()] {
            let mut order = DecodeOrder::default();
            let decoding: Vec<_> = times.iter().map(|pts| order.dts_for(*pts)).collect();
            assert!(decoding.is_sorted_by(|a, b| a < b));
            assert!(times.iter().zip(&decoding).all(|(pts, dts)| (0..=LONGEST_LEAD_MS).contains(&(pts - dts))));
        }
    }
}
