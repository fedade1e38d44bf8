//! A cap on connections that have not shown a key yet. Idle ones give way, so they cannot keep an encoder out.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::media::fault::Fault;

pub struct Greetings {
    places: Arc<Semaphore>,
    oldest_first: Mutex<Vec<Weak<State>>>,
}

pub struct Greeting {
    state: Arc<State>,
    _place: OwnedSemaphorePermit,
}

#[derive(Default)]
struct State {
    has_spoken: AtomicBool,
    evicted: CancellationToken,
}

impl Greetings {
    pub fn new(max: usize) -> Self {
        Self { places: Arc::new(Semaphore::new(max)), oldest_first: Mutex::default() }
    }

    /// When full, evicts the oldest connection that has sent nothing, or else the oldest.
    pub async fn admit(&self) -> Greeting {
        if self.places.available_permits() == 0 {
            let all: Vec<_> = self.oldest_first.lock().iter().filter_map(Weak::upgrade).collect();
            let staying = all.iter().filter(|state| !state.evicted.is_cancelled());
            if let Some(idlest) = staying.min_by_key(|state| state.has_spoken.load(Ordering::Relaxed)) {
                idlest.evicted.cancel();
            }
        }
        let place = self.places.clone().acquire_owned().await.expect("the semaphore is never closed");
        let (state, mut all) = (Arc::default(), self.oldest_first.lock());
        all.retain(|state| state.strong_count() > 0);
        all.push(Arc::downgrade(&state));
        Greeting { state, _place: place }
    }
}

impl Greeting {
    pub fn has_spoken(&self) {
        self.state.has_spoken.store(true, Ordering::Relaxed);
    }

    pub async fn run<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let evicted = || Err("it had shown no key, and gave way to a newer connection".into());
        self.state.evicted.run_until_cancelled(work).await.unwrap_or_else(evicted)
    }
}
