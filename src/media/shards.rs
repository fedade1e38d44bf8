//! The threads that relays run on: one in a worker process, and one for each core where the library runs alone.
//!
//! A relay's source, loop and outputs share a thread, so a frame wakes no other and stays in one core's cache. The API
//! and the store have other threads, and never wait behind a queue of frames.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::runtime::{Builder, Handle};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::net::rounds::{STEP, next_multiple};

thread_local!(static HASTY_RELAYS: Cell<usize> = const { Cell::new(0) });

/// While one is kept, the shard on which it was made serves everything at once. It must be dropped there too.
pub struct Haste(());

impl Haste {
    pub fn new() -> Self {
        HASTY_RELAYS.set(HASTY_RELAYS.get() + 1);
        Self(())
    }
}

impl Drop for Haste {
    fn drop(&mut self) {
        HASTY_RELAYS.set(HASTY_RELAYS.get().saturating_sub(1));
    }
}

/// Dropping it ends the threads.
pub struct Shards {
    all: Vec<Shard>,
    _running: DropGuard,
}

struct Shard {
    runtime: Handle,
    connections: Arc<AtomicUsize>,
}

/// A relay's share of a shard, given back even if the relay panics.
struct Share(Arc<AtomicUsize>, usize);

impl Drop for Share {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl Shards {
    pub fn start(threads: usize) -> std::io::Result<Self> {
        let stop = CancellationToken::new();
        let mut shards = Self { all: Vec::new(), _running: stop.clone().drop_guard() };
        for _ in 0..threads {
            let runtime = Builder::new_current_thread().enable_all().on_thread_park(let_frames_gather).build()?;
            shards.all.push(Shard { runtime: runtime.handle().clone(), connections: Arc::default() });
            let stopped = stop.clone().cancelled_owned();
            std::thread::Builder::new().name("relays".to_owned()).spawn(move || runtime.block_on(stopped))?;
        }
        Ok(shards)
    }

    /// Runs a relay, and all that it spawns, on the shard that has the fewest connections.
    pub fn spawn(&self, connections: usize, relay: impl Future<Output = ()> + Send + 'static) {
        let shard = self.all.iter().min_by_key(|shard| shard.connections.load(Ordering::Relaxed));
        let shard = shard.expect("a machine has a core");
        shard.connections.fetch_add(connections, Ordering::Relaxed);
        let share = Share(shard.connections.clone(), connections);
        shard.runtime.spawn(async move {
            relay.await;
            drop(share);
        });
    }
}

/// Called when a shard has nothing to do. One that has worked twice within a step rests until that ends, since waking
/// with a cold cache costs more than a frame does.
fn let_frames_gather() {
    thread_local!(static STEP_ENDS: Cell<Instant> = Cell::new(Instant::now()));
    if HASTY_RELAYS.get() == 0 {
        std::thread::sleep(STEP_ENDS.get().saturating_duration_since(Instant::now()));
        STEP_ENDS.set(next_multiple(STEP, Instant::now()));
    }
}
