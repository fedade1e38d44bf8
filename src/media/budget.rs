//! The memory that a node's whole downloads, such as HLS segments, may take between them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Notify;

use super::fault::Fault;

/// Downloads over this size share half of the budget, so that a few of them cannot starve the ordinary ones.
const ORDINARY_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub struct Budget(Arc<State>);

struct State {
    max_bytes: usize,
    used_bytes: AtomicUsize,
    freed: Notify,
}

/// Bytes that count against the budget until they are dropped.
pub struct Download {
    pub bytes: Vec<u8>,
    counted: usize,
    budget: Budget,
}

impl Budget {
    pub fn new(max_bytes: usize) -> Self {
        Self(Arc::new(State { max_bytes, used_bytes: AtomicUsize::new(0), freed: Notify::new() }))
    }

    /// `stated_bytes` is only a hint. Memory is counted as it is filled.
    pub fn begin(&self, stated_bytes: usize) -> Download {
        Download { bytes: Vec::with_capacity(stated_bytes.min(ORDINARY_BYTES)), counted: 0, budget: self.clone() }
    }
}

impl Download {
    /// Waits for room, but only for `patience`: downloads that each hold a part could wait for each other for ever.
    pub async fn append(&mut self, chunk: &[u8], patience: Duration) -> Result<(), Fault> {
        let state = &self.budget.0;
        let limit = if self.counted + chunk.len() > ORDINARY_BYTES { state.max_bytes / 2 } else { state.max_bytes };
        // No wait would make room, so this is no passing shortage.
        if self.counted + chunk.len() > limit {
            return Err(format!("it is larger than the {} MiB that this node has for one download", limit >> 20).into());
        }
        let add = |used: usize| Some(used + chunk.len()).filter(|sum| *sum <= limit);
        let reserve = async {
            loop {
                let freed = state.freed.notified();
                if state.used_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok() {
                    return;
                }
                freed.await;
            }
        };
        let full = |_| Fault::shortage(format!("the node's {} MiB for downloads are in use", state.max_bytes >> 20));
        tokio::time::timeout(patience, reserve).await.map_err(full)?;
        self.counted += chunk.len();
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    pub fn prepend(&mut self, mut other: Self) {
        self.bytes.splice(..0, other.bytes.drain(..));
        self.counted += std::mem::take(&mut other.counted);
    }

    /// They stay counted for as long as any part of them is kept.
    pub fn share(mut self) -> Bytes {
        self.bytes.shrink_to_fit();
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Download {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.budget.0.used_bytes.fetch_sub(self.counted, Ordering::Relaxed);
        self.budget.0.freed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn download(budget: &Budget, mib: usize) -> Result<Bytes, Fault> {
        let mut download = budget.begin(0);
        for _ in 0..mib {
            download.append(&[0; 1 << 20], Duration::ZERO).await?;
        }
        Ok(download.share())
    }

    #[tokio::test]
    async fn large_downloads_leave_room_for_ordinary_ones_and_none_passes_the_budget() {
        let budget = Budget::new(64 << 20);
        let large = download(&budget, 30).await.unwrap().slice(..1);
        assert!(download(&budget, 30).await.unwrap_err().is_ours());
        let ordinary = [download(&budget, 16).await.unwrap(), download(&budget, 16).await.unwrap()];
        assert!(download(&budget, 3).await.is_err());
        drop((large, ordinary));
        assert!(download(&budget, 32).await.is_ok());
        assert!(!download(&budget, 33).await.unwrap_err().is_ours());
    }
}
