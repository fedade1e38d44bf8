//! The most that a task may be billed, worked out from the manual's rules and what its peers saw. It is told nothing
//! of the task's states, attempts or reports.

use super::STEP_MS;
use crate::task::Retry;
use crate::time::SECOND_MS;

/// A silence may pass for media until it has lasted this long.
const UNNOTICED_MS: i64 = 15 * SECOND_MS + STEP_MS;
/// The same for a relay that has hung.
const UNNOTICED_HANG_MS: i64 = 20 * SECOND_MS + STEP_MS;
const START_MS: i64 = 60 * SECOND_MS;

/// Times are on the world's own clock, which nobody can set.
#[derive(Default)]
pub struct Observer {
    /// Attempts × interval. `None` has no end.
    window_ms: Option<i64>,
    /// Whether a silence that is noticed late may stay billed, since the write that takes it back can be lost.
    forgives_late_notice: bool,
    settled_ms: i64,
    silence: Option<Silence>,
    open_relays: u32,
    pub relays_opened: u32,
    /// What targets received, less handshakes in free time.
    pub billable_bytes: u64,
    /// Summed over encoders, while a target that takes one is connected.
    pub transcoding_ms: i64,
    pub recording_ms: i64,
    /// Steps in which media went out, and how often that began.
    pub delivering_ms: i64,
    pub resumptions: i64,
    last_delivery_ms: Option<i64>,
}

/// Time with a relay open and no media going out.
struct Silence {
    since_ms: i64,
    billable_ms: i64,
    /// When it became free, whatever is left of the retries.
    free_from_ms: Option<i64>,
    slack_ms: i64,
}

impl Observer {
    pub fn new(retry: Retry, forgives_late_notice: bool) -> Self {
        let window_ms = retry.attempts_left(0).map(|attempts| i64::from(attempts) * retry.interval_ms());
        Self { window_ms, forgives_late_notice, ..Self::default() }
    }

    pub fn billable_ms(&self, now_ms: i64) -> i64 {
        self.settled_ms + self.silence.as_ref().map_or(0, |silence| self.billable_part(silence, now_ms))
    }

    fn billable_part(&self, silence: &Silence, now_ms: i64) -> i64 {
        let length_ms = now_ms - silence.since_ms;
        let unnoticed_ms = if length_ms <= UNNOTICED_MS || self.forgives_late_notice { UNNOTICED_MS } else { 0 };
        let until_free_ms = silence.free_from_ms.map_or(length_ms, |free_ms| free_ms - silence.since_ms);
        length_ms.min(silence.billable_ms.max(unnoticed_ms).min(until_free_ms).saturating_add(silence.slack_ms))
    }

    fn begin_silence(&mut self, now_ms: i64, beyond_retries_ms: i64) {
        self.settled_ms = self.billable_ms(now_ms);
        let billable_ms = self.window_ms.map_or(i64::MAX, |window_ms| window_ms + beyond_retries_ms);
        self.silence = Some(Silence { since_ms: now_ms, billable_ms, free_from_ms: None, slack_ms: 0 });
    }

    pub fn relay_opened(&mut self, now_ms: i64) {
        self.begin_silence(now_ms, START_MS);
        (self.open_relays, self.relays_opened) = (self.open_relays + 1, self.relays_opened + 1);
    }

    pub fn relay_closed(&mut self, now_ms: i64) {
        self.open_relays -= 1;
        if self.open_relays == 0 {
            (self.settled_ms, self.silence) = (self.billable_ms(now_ms), None);
        }
    }

    pub fn open_relays(&self) -> u32 {
        self.open_relays
    }

    pub fn delivered(&mut self, now_ms: i64) {
        match self.last_delivery_ms.replace(now_ms) {
            Some(last_ms) if last_ms == now_ms => {}
            Some(last_ms) if last_ms == now_ms - STEP_MS => self.delivering_ms += STEP_MS,
            Some(_) | None => self.resumptions += 1,
        }
        self.begin_silence(now_ms, 0);
    }

    pub fn handshake(&mut self, bytes: u64, now_ms: i64) {
        if self.billable_ms(now_ms) > self.billable_ms(now_ms - 1) || self.silence_began_at(now_ms) {
            self.billable_bytes += bytes;
        }
    }

    fn silence_began_at(&self, now_ms: i64) -> bool {
        self.silence.as_ref().is_some_and(|silence| silence.since_ms == now_ms)
    }

    /// The encoder has said goodbye, or the node has spoiled an attempt. Only new media can be billed again.
    pub fn free_from(&mut self, now_ms: i64) {
        // With two, the other may be the one that is billed.
        if let (Some(silence), 1) = (&mut self.silence, self.open_relays) {
            silence.free_from_ms.get_or_insert(now_ms);
        }
    }

    pub fn relay_hung(&mut self, now_ms: i64) {
        // A silence that had not been noticed yet cannot be until the hang is.
        if let Some(silence) = self.silence.as_mut().filter(|silence| now_ms - silence.since_ms <= UNNOTICED_MS) {
            silence.billable_ms = silence.billable_ms.max(now_ms - silence.since_ms);
        }
        self.free_from(now_ms);
        self.allow_slack(UNNOTICED_HANG_MS);
    }

    /// An outage that is dated back cannot reach behind a step of the clock.
    pub fn clock_stepped(&mut self) {
        self.allow_slack(UNNOTICED_MS);
    }

    fn allow_slack(&mut self, ms: i64) {
        if let Some(silence) = &mut self.silence {
            silence.slack_ms += ms;
        }
    }
}
