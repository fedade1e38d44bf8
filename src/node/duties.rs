//! Repeating a node's duties in real time.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::Node;
use crate::error::Result;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// A commit that takes longer is stuck on a dead connection, and is sent again on another.
const BEAT_DEADLINE: Duration = Duration::from_secs(30);
/// Changes that come this close together share a commit.
const SHORTEST_ROUND: Duration = Duration::from_millis(2);
const PLACEMENT_POLL: Duration = Duration::from_millis(500);
const BOOKKEEPING_POLL: Duration = Duration::from_secs(5);
const SWEEP_POLL: Duration = Duration::from_secs(600);
const DRAIN_DEADLINE: Duration = Duration::from_secs(10);
/// A duty that keeps failing is logged this seldom.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(30);

impl Node {
    /// Starts every duty. They run until the set is dropped.
    pub fn work(self: &Arc<Self>) -> JoinSet<()> {
        let mut duties = JoinSet::new();
        duties.spawn(repeat("the heartbeat", self, Duration::ZERO, async |node| {
            let boot = node.boot();
            let is_urgent = timeout(HEARTBEAT - SHORTEST_ROUND, boot.ledger.urgent.notified()).await.is_ok();
            timeout(BEAT_DEADLINE, node.lease().beat()).await.map_err(anyhow::Error::from)??;
            if is_urgent {
                node.changes.notify();
            }
            Ok(())
        }));
        duties.spawn(repeat("placement", self, SHORTEST_ROUND, async |node| {
            let _ = timeout(PLACEMENT_POLL, node.changes.placement_wanted()).await;
            node.placement().place().await
        }));
        duties.spawn(repeat("the clock", self, HEARTBEAT, async |node| {
            node.clock.now();
            Ok(())
        }));
        duties.spawn(repeat("day close", self, BOOKKEEPING_POLL, async |node| node.keep_books().await));
        duties.spawn(repeat("schedules", self, BOOKKEEPING_POLL, async |node| node.run_schedules().await));
        duties.spawn(repeat("clearing old files and events", self, SWEEP_POLL, async |node| node.sweep().await));
        duties.spawn(repeat("uploading files", self, BOOKKEEPING_POLL, async |node| node.upload_files().await));
        duties.spawn(repeat("webhook delivery", self, HEARTBEAT, async |node| super::webhooks::deliver(&node).await));
        duties.spawn(repeat("ingest", self, Duration::ZERO, async |node| {
            let mut changes = node.ingest.changes();
            while changes.changed().await.is_ok() {
                node.boot().tell_of_publishers();
                node.changes.notify();
            }
            Ok(())
        }));
        if self.store.is_shared() {
            duties.spawn(repeat("listening to other nodes", self, HEARTBEAT, async |node| {
                node.store.listen(|| node.changes.notify()).await
            }));
            duties
                .spawn(repeat("following publishers", self, HEARTBEAT, async |node| node.publishers().follow().await));
            duties.spawn(repeat("watching other nodes", self, HEARTBEAT / 2, async |node| {
                node.store.server_time().await?.into_iter().for_each(|time| node.clock.follow(time));
                node.lease().reap().await
            }));
        }
        duties
    }

    /// Hands every task over or interrupts it, and leaves the store. The duties must still be running.
    pub async fn stop(&self, duties: JoinSet<()>) -> Result<()> {
        let drained = async {
            let _ = self.lease().begin_stopping().await;
            while self.lease().owned_tasks() > 0 {
                sleep(Duration::from_millis(20)).await;
            }
        };
        let _ = timeout(DRAIN_DEADLINE, drained).await;
        { duties }.shutdown().await;
        self.lease().retire().await
    }
}

fn repeat<F: Future<Output = Result<()>> + Send>(
    duty: &'static str,
    node: &Arc<Node>,
    pause: Duration,
    round: impl Fn(Arc<Node>) -> F + Send + 'static,
) -> impl Future<Output = ()> + Send + 'static {
    let node = node.clone();
    async move {
        let mut complained: Option<Instant> = None;
        loop {
            match round(node.clone()).await {
                Ok(()) if complained.take().is_some() => tracing::info!("{duty} works again"),
                Ok(()) => {}
                Err(error) => {
                    if complained.is_none_or(|at| at.elapsed() >= COMPLAINT_INTERVAL) {
                        tracing::error!("{duty} failed and will be tried again: {error}");
                        complained = Some(Instant::now());
                    }
                    sleep(HEARTBEAT / 4).await;
                }
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
    }
}
