//! Running media's work so that nothing blocks a worker, outlasts its deadline or panics unseen.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::poll_immediate;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::fault::{CRASHED, Fault};

/// Runs a future for as long as the handle is kept.
pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> AbortOnDropHandle<T> {
    AbortOnDropHandle::new(tokio::spawn(work.in_current_span()))
}

/// Runs work that may block, off the async workers.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, Fault> + Send + 'static) -> Result<T, Fault> {
    tokio::task::spawn_blocking(work).await?
}

/// Turns a panic into a fault.
pub async fn guarded<T>(work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| Err(Fault::crash(CRASHED)))
}

/// As [`guarded`], on a thread of its own.
pub fn guarded_sync<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Fault::crash(CRASHED)))
}

/// Fails with "`what` within N s" unless the work ends in time.
pub async fn within<T>(
    deadline: Duration,
    what: &str,
    work: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    let mut work = std::pin::pin!(work);
    // Most writes end at once, and then need no timer.
    if let Some(outcome) = poll_immediate(&mut work).await {
        return outcome;
    }
    let late = |_| Fault::outage(format!("{what} within {} s", deadline.as_secs()));
    tokio::time::timeout(deadline, work).await.map_err(late)?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_is_our_own_fault() {
        let outcomes: [Result<(), Fault>; 3] =
            [guarded(async { panic!() }).await, guarded_sync(|| panic!()), blocking(|| panic!()).await];
        assert!(outcomes.iter().all(|outcome| outcome.as_ref().is_err_and(Fault::is_ours)));
    }
}
