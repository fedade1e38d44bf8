//! The bytes that targets have been sent since their relays last reported, which a crash would otherwise lose.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::output::Progress;

#[derive(Clone, Default)]
pub struct Unreported(Arc<Mutex<Vec<Weak<Watched>>>>);

/// A target's connection, for as long as this is kept.
pub struct Watched {
    task: String,
    target: String,
    progress: Arc<Progress>,
}

impl Unreported {
    pub fn watch(&self, task: &str, target: &str, progress: Arc<Progress>) -> Arc<Watched> {
        let watched = Arc::new(Watched { task: task.to_owned(), target: target.to_owned(), progress });
        let mut all = self.0.lock();
        all.retain(|watched| watched.strong_count() > 0);
        all.push(Arc::downgrade(&watched));
        watched
    }

    /// Calls `take` with each task, target and count.
    pub fn each(&self, mut take: impl FnMut(&str, &str, u64)) {
        for watched in self.0.lock().iter().filter_map(Weak::upgrade) {
            take(&watched.task, &watched.target, watched.progress.unreported_bytes());
        }
    }
}
