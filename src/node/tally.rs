//! Running totals of this process, for metrics. Bills never come from these.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[derive(Default)]
pub struct Tally(Mutex<Totals>);

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Totals {
    first_party_bytes: u64,
    third_party_bytes: u64,
    failed_attempts: u64,
}

impl Tally {
    pub(super) fn add_bytes(&self, party: &str, bytes: u64) {
        let totals = &mut *self.0.lock();
        *(if party == "first" { &mut totals.first_party_bytes } else { &mut totals.third_party_bytes }) += bytes;
    }

    pub(super) fn add_failed_attempt(&self) {
        self.0.lock().failed_attempts += 1;
    }

    pub(super) fn add(&self, more: Totals) {
        let mut totals = self.0.lock();
        totals.first_party_bytes += more.first_party_bytes;
        totals.third_party_bytes += more.third_party_bytes;
        totals.failed_attempts += more.failed_attempts;
    }

    pub(super) fn take(&self) -> Totals {
        std::mem::take(&mut self.0.lock())
    }

    pub fn bytes_sent(&self) -> [(&'static str, u64); 2] {
        let totals = self.0.lock();
        [("first", totals.first_party_bytes), ("third", totals.third_party_bytes)]
    }

    pub fn failed_attempts(&self) -> u64 {
        self.0.lock().failed_attempts
    }
}
