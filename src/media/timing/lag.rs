//! Telling a track that has stopped from one that is only sent late.

/// Encoders and muxers interleave unevenly, so a track may be this much later than it has ever been.
const MARGIN_MS: i64 = 1000;
const LONGEST_MS: i64 = 5000;

/// How far one track has come behind the other in this run.
#[derive(Clone, Copy, Default)]
pub struct Lag {
    /// `None` until the track's first frame.
    worst_ms: Option<i64>,
}

impl Lag {
    /// A frame has come that is this far behind the other track.
    pub fn note(&mut self, behind_ms: i64) {
        self.worst_ms = self.worst_ms.max(Some(behind_ms.clamp(0, LONGEST_MS)));
    }

    pub fn usual_ms(self) -> i64 {
        self.worst_ms.unwrap_or(0)
    }

    /// A track that is further behind than this has stopped.
    pub fn patience_ms(self) -> i64 {
        self.worst_ms.map_or(LONGEST_MS, |worst_ms| (2 * worst_ms + MARGIN_MS).min(LONGEST_MS))
    }
}
