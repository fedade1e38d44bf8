//! Repeating a node's duties in real time, and starting one again when it fails or panics.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tracing::Instrument;

use super::Node;
use super::progress::{Duty, DutyState};
use super::webhooks::Senders;
use crate::error::Result;

const SECOND: Duration = Duration::from_secs(1);
/// Changes that come this close together share a commit.
const SHORTEST_ROUND_MS: u64 = 2;
const HEARTBEAT_WAIT: Duration = Duration::from_millis(1000 - SHORTEST_ROUND_MS);
const PLACEMENT_POLL: Duration = Duration::from_millis(500);
/// For work that another node has left, or that was waiting when this one started.
const LIBRARY_POLL: Duration = Duration::from_secs(10);
const DRAIN_DEADLINE: Duration = Duration::from_secs(10);
/// A duty that keeps failing is logged this seldom.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(30);

const HEARTBEAT: Duty = essential("heartbeat", 0, 5);
const PLACEMENT: Duty = essential("placement", SHORTEST_ROUND_MS, 10);
const PUBLISHERS: Duty = essential("publishers", 1000, 15);
const INGEST: Duty = essential("ingest", 0, 15);
const PEERS: Duty = essential("peers", 500, 15);
const CLOCK: Duty = background("clock", 1000, 15);
const CLOCK_WATCH: Duty = background("clock_watch", 1000, 60);
const LISTENER: Duty = background("listener", 1000, 15);
const UDP_PORTS: Duty = background("udp_ports", 500, 15);
const WEBHOOKS: Duty = background("webhooks", 50, 60);
const SCHEDULES: Duty = background("schedules", 5000, 60);
const BOOKS: Duty = background("books", 5000, 900);
const SPENDING: Duty = background("spending", 1000, 60);
const DOWNLOADS: Duty = background("downloads", 2000, 900);
const STORAGE: Duty = background("storage", 30_000, 3 * 3600);
const UPLOADS: Duty = background("uploads", 5000, 3600);
const LOOKUPS: Duty = background("lookups", 10_000, 900);
const INSPECTIONS: Duty = background("inspections", 0, 24 * 3600);
const CONVERSIONS: Duty = background("conversions", 0, 7 * 24 * 3600);
const SWEEP: Duty = background("sweep", 600_000, 3 * 3600);
const PACKING: Duty = background("packing", 600_000, 24 * 3600);

const fn essential(name: &'static str, pause_ms: u64, patience_seconds: u64) -> Duty {
    Duty { is_essential: true, ..background(name, pause_ms, patience_seconds) }
}

const fn background(name: &'static str, pause_ms: u64, patience_seconds: u64) -> Duty {
    Duty {
        name,
        pause: Duration::from_millis(pause_ms),
        patience: Duration::from_secs(patience_seconds),
        is_essential: false,
    }
}

impl Node {
    /// Starts every duty. They run until the set is dropped.
    pub fn work(self: &Arc<Self>) -> JoinSet<()> {
        let (mut duties, node) = (JoinSet::new(), self.clone());
        duties.spawn(async move { node.held_commands.reserve().await });
        duties.spawn(repeat(HEARTBEAT, self, async |node| {
            let is_urgent = timeout(HEARTBEAT_WAIT, node.boot.pool.signals.urgent.notified()).await.is_ok();
            node.lease().beat().await?;
            if is_urgent {
                node.changes.notify();
            }
            Ok(())
        }));
        duties.spawn(repeat(PLACEMENT, self, async |node| {
            let _ = timeout(PLACEMENT_POLL, node.changes.placement_wanted()).await;
            node.placement().place().await
        }));
        duties.spawn(repeat(CLOCK, self, async |node| {
            node.clock.now();
            Ok(())
        }));
        duties.spawn(repeat(CLOCK_WATCH, self, async |node| node.clock_watch().watch().await));
        duties.spawn(repeat(PACKING, self, async |node| node.books().pack_samples().await));
        duties.spawn(repeat(BOOKS, self, async |node| node.books().keep().await));
        duties.spawn(repeat(SPENDING, self, async |node| node.watch_spending().await));
        duties.spawn(repeat(DOWNLOADS, self, async |node| node.stored_files().meter_downloads().await));
        duties.spawn(repeat(STORAGE, self, async |node| node.stored_files().meter_storage().await));
        duties.spawn(repeat(SCHEDULES, self, async |node| node.schedules().make_runs().await));
        duties.spawn(repeat(SWEEP, self, async |node| node.stored_files().sweep().await));
        duties.spawn(repeat(LOOKUPS, self, async |node| node.tasks().follow_lookups().await));
        duties.spawn(repeat(INSPECTIONS, self, async |node| {
            node.library().sweep().await?;
            let _ = timeout(6 * LIBRARY_POLL, node.library_work.has_file_to_inspect.notified()).await;
            node.library().inspect_found().await
        }));
        duties.spawn(repeat(CONVERSIONS, self, async |node| {
            if !node.library().convert_next().await? {
                let _ = timeout(LIBRARY_POLL, node.library_work.has_file_to_convert.notified()).await;
            }
            Ok(())
        }));
        duties.spawn(repeat(UPLOADS, self, async |node| node.stored_files().upload().await));
        duties.spawn(repeat(PUBLISHERS, self, async |node| node.publishers().follow().await));
        duties.spawn(repeat(WEBHOOKS, self, async |node| {
            // Kept across rounds, as it holds the deliveries that are under way.
            let mut senders = Senders::new(&node);
            loop {
                senders.start_due(&node).await?;
                node.progress.note(WEBHOOKS, DutyState::Ok);
                sleep(WEBHOOKS.pause).await;
            }
        }));
        duties.spawn(repeat(INGEST, self, async |node| {
            let mut changes = node.ingest.changes();
            loop {
                tokio::select! {
                    _ = changes.changed() => node.publishers().tell_owners(),
                    () = node.boot.pool.signals.placement.notified() => node.changes.notify(),
                    () = sleep(SECOND) => {}
                }
                node.progress.note(INGEST, DutyState::Ok);
            }
        }));
        if let Some(range) = self.config.udp_listen {
            // Kept across rounds, so that the ports stay open through an outage of the store.
            let watches = Arc::new(tokio::sync::Mutex::default());
            duties.spawn(repeat(UDP_PORTS, self, move |node| {
                let watches = watches.clone();
                async move { node.follow_udp_ports(range, &mut *watches.lock().await).await }
            }));
        }
        if self.store.is_shared() {
            duties.spawn(repeat(LISTENER, self, async |node| {
                node.store.listen_with(|| node.changes.notify(), || node.progress.note(LISTENER, DutyState::Ok)).await
            }));
            duties.spawn(repeat(PEERS, self, async |node| {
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
    duty: Duty,
    node: &Arc<Node>,
    round: impl Fn(Arc<Node>) -> F + Send + 'static,
) -> impl Future<Output = ()> + Send + 'static {
    let node = node.clone();
    node.progress.note(duty, DutyState::Ok);
    let rounds = async move {
        let mut complained: Option<Instant> = None;
        loop {
            let (state, cause) = match AssertUnwindSafe(round(node.clone())).catch_unwind().await {
                Ok(Ok(())) => (DutyState::Ok, None),
                Ok(Err(error)) => (DutyState::Failing, Some(error.to_string())),
                Err(_) => (DutyState::Panicked, Some("it panicked".to_owned())),
            };
            node.progress.note(duty, state);
            match cause {
                None if complained.take().is_some() => tracing::info!("the duty works again"),
                None => {}
                Some(cause) => {
                    if complained.is_none_or(|at| at.elapsed() >= COMPLAINT_INTERVAL) {
                        tracing::error!(cause, "the duty failed and will be tried again");
                        complained = Some(Instant::now());
                    }
                    sleep(SECOND / 4).await;
                }
            }
            if !duty.pause.is_zero() {
                sleep(duty.pause).await;
            }
        }
    };
    // Spans are errors so that their fields are shown at every log level.
    rounds.instrument(tracing::error_span!("duty", duty = duty.name))
}
