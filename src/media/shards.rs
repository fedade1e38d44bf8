//! The threads that relays run on: one in a worker process, and one for each core where the library runs alone.
//!
//! A relay's source, loop and outputs share a thread, so a frame wakes no other and stays in one core's cache. The API
//! and the store have other threads, and never wait behind a queue of frames.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// A busy thread looks at its sockets this often, and no more. Waking with a cold cache costs more than a frame does.
const SHORTEST_ROUND: Duration = Duration::from_millis(16);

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

/// Called when a shard has nothing to do. One that has been waiting for longer than a round anyway does not sleep.
fn let_frames_gather() {
    thread_local!(static ROUND_BEGAN: Cell<Instant> = Cell::new(Instant::now()));
    std::thread::sleep(SHORTEST_ROUND.saturating_sub(ROUND_BEGAN.get().elapsed()));
    ROUND_BEGAN.set(Instant::now());
}
