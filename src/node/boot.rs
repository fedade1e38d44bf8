//! One run of this node, from the start of `serve` to its end. A controller that is replaced leaves it to the next.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::lease::Writer;
use super::placement::PlacementState;
use super::pool::Pool;
use crate::config::Config;
use crate::limits::Capacity;
use crate::time::{Span, Timestamp};

pub struct Boot {
    pub id: String,
    pub(crate) pool: Pool,
    pub(super) writer: tokio::sync::Mutex<Writer>,
    pub(super) placement: tokio::sync::Mutex<PlacementState>,
    pub capacity: Capacity,
    /// The ingest tasks of other workers that this node has asked for, each with its epoch and the request's number.
    pub asked_for: Mutex<HashMap<String, (i64, i64)>>,
    pub drain_requested: AtomicBool,
    pub stopping: AtomicBool,
    /// From the first to the last of the latest unbroken series of commits.
    pub unbroken_commits: Mutex<Span>,
}

impl Boot {
    pub(super) fn new(id: String, pool: Pool, config: &Config, now: Timestamp) -> Self {
        Self {
            id,
            pool,
            writer: Default::default(),
            placement: Default::default(),
            asked_for: Mutex::default(),
            capacity: Capacity::of_process(config.capacity()),
            drain_requested: false.into(),
            stopping: false.into(),
            unbroken_commits: Mutex::new(Span::new(now, now)),
        }
    }

    pub fn is_draining(&self) -> bool {
        self.drain_requested.load(Ordering::Relaxed) || self.stopping.load(Ordering::Relaxed)
    }

    pub fn room(&self) -> u32 {
        if self.is_draining() { 0 } else { self.capacity.load.saturating_sub(self.pool.load()) }
    }

    /// The capacity to set aside for a task that has `held` already: all that it needs, or none.
    /// It may keep what it has, even on a draining node.
    pub fn grant(&self, load: u32, held: u32) -> u32 {
        if load <= held || load - held <= self.room() { load } else { 0 }
    }
}
