//! Running totals of this process, for metrics. Bills never come from these.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct Tally {
    first_party_bytes: AtomicU64,
    third_party_bytes: AtomicU64,
    failed_attempts: AtomicU64,
}

impl Tally {
    pub(super) fn add_bytes(&self, party: &str, bytes: u64) {
        if party == "first" { &self.first_party_bytes } else { &self.third_party_bytes }.fetch_add(bytes, Relaxed);
    }

    pub(super) fn add_failed_attempt(&self) {
        self.failed_attempts.fetch_add(1, Relaxed);
    }

    pub fn bytes_sent(&self) -> [(&'static str, u64); 2] {
        [("first", self.first_party_bytes.load(Relaxed)), ("third", self.third_party_bytes.load(Relaxed))]
    }

    pub fn failed_attempts(&self) -> u64 {
        self.failed_attempts.load(Relaxed)
    }
}
