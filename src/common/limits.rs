//! How the process shares out its file descriptors, so that no kind of connection can starve another.

use rustix::process::{Resource, getrlimit};

/// For the store, the runtimes, the listeners and the log.
const KEPT_BACK: u64 = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptors {
    /// Connections to the API.
    pub api: usize,
    /// Connections to ingest that have not yet shown a key.
    pub ingest_greetings: usize,
    /// What is left for sources and outputs.
    pub tasks: u64,
}

impl Descriptors {
    pub fn of_process() -> Self {
        Self::within(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
    }

    pub fn within(limit: u64) -> Self {
        let (api, ingest_greetings) = ((limit / 8).clamp(8, 4096), (limit / 16).clamp(4, 256));
        let tasks = limit.saturating_sub(KEPT_BACK + api + ingest_greetings);
        Self { api: api as usize, ingest_greetings: ingest_greetings as usize, tasks }
    }
}
