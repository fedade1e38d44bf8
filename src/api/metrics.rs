//! Prometheus metrics. No label holds users' text, so the number of series is bounded.

use std::time::Duration;

use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio::time::timeout;
use utoipa_axum::routes;

use super::auth::{Overseer, bearer};
use super::problem::Problem;
use super::{App, Reply, Routes, Shared};
use crate::error::{Error, Result};
use crate::node::Node;
use crate::node::progress::DutyState;
use crate::store::access::token_hash;
use crate::store::nodes::{NodeState, ProcessRole};
use crate::task::lifecycle;
use crate::time::{MINUTE_MS, SECOND_MS};

/// Twice this is well within the 10 s that Prometheus waits by default.
const STORE_DEADLINE: Duration = Duration::from_secs(2);
const SCRAPER_REMEMBERED_MS: i64 = 10 * MINUTE_MS;

type ByLabel<M> = Family<[(&'static str, &'static str); 1], M>;

/// An [`Overseer`], or while the store cannot say, a token that was one at its last scrape.
struct Scraper;

impl FromRequestParts<App> for Scraper {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Reply<Self> {
        let hash = bearer(&parts.headers).map(token_hash).unwrap_or_default();
        let checked = timeout(STORE_DEADLINE, Overseer::from_request_parts(parts, app)).await;
        let checked = checked.unwrap_or_else(|_| Err(Error::Store(sqlx::Error::PoolTimedOut).into()));
        let (mut scrapers, now) = (app.scrapers.lock(), app.node.clock.now());
        scrapers.retain(|_, last_scrape| now - *last_scrape < SCRAPER_REMEMBERED_MS);
        let is_known = scrapers.remove(&hash).is_some();
        match checked {
            Err(problem) if !(is_known && problem.is_store_outage()) => Err(problem),
            _ => {
                scrapers.insert(hash, now);
                Ok(Self)
            }
        }
    }
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(get_metrics))
}

/// Read metrics for Prometheus, in the OpenMetrics text format
#[utoipa::path(get, path = "/metrics", tag = "service", responses((status = 200, content(("application/openmetrics-text"), ("text/plain")))))]
async fn get_metrics(_: Scraper, State(app): Shared, request: HeaderMap) -> Reply<impl IntoResponse> {
    let mut registry = Registry::with_prefix("relaymeter");
    add_own_figures(&mut registry, &app.node);
    add_processes(&mut registry, &app.node);
    add_duties(&mut registry, &app.node);
    // The node's own figures matter most when the store is away, so the rest are then left out.
    let _ = timeout(STORE_DEADLINE, add_store_figures(&mut registry, &app.node)).await;
    let mut text = String::new();
    encode(&mut text, &registry).map_err(|error| Error::Internal(error.into()))?;
    // The same text is valid in Prometheus's older format, which is also what a browser shows.
    let accepted = request.get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let media_type = if accepted.contains("application/openmetrics-text") {
        "application/openmetrics-text; version=1.0.0; charset=utf-8"
    } else {
        "text/plain; version=0.0.4; charset=utf-8"
    };
    Ok(([(header::CONTENT_TYPE, media_type)], text))
}

fn add_own_figures(registry: &mut Registry, node: &Node) {
    let (lease, clock) = (node.lease(), node.clock.status());
    let gauges = [
        ("node_tasks", "Tasks that this node owns", lease.owned_tasks() as i64),
        ("node_load", "Capacity in use on this node", lease.load().into()),
        ("node_capacity", "This node's capacity", lease.capacity().into()),
        (
            "ledger_age_seconds",
            "Time since this node last committed its ledger",
            (clock.now - lease.last_beat()) / SECOND_MS,
        ),
        ("clock_doubted", "1 while this node doubts a jump of the clock", clock.doubt.is_some().into()),
        ("clock_offset_seconds", "The service's time less the clock's", (clock.now - clock.reference) / SECOND_MS),
    ];
    for (name, help, value) in gauges {
        registry.register(name, help, ConstGauge::new(value));
    }
    let sent = ByLabel::<Counter>::default();
    for (party, bytes) in node.tally.bytes_sent() {
        sent.get_or_create(&[("party", party)]).inc_by(bytes);
    }
    registry.register("sent_bytes", "Bytes that this node has written to targets", sent);
    let failed = ConstCounter::new(node.tally.failed_attempts());
    registry.register("failed_attempts", "Failures of a source, or of all of a task's outputs, on this node", failed);
}

fn add_processes(registry: &mut Registry, node: &Node) {
    let (pool, by_role) = (node.roster().pool(), ByLabel::<Gauge>::default());
    let processes = pool.processes();
    for role in ProcessRole::ALL {
        let count = processes.iter().filter(|process| process.role == *role).count();
        by_role.get_or_create(&[("role", role.name())]).set(count as i64);
    }
    registry.register("processes", "This node's processes, by role", by_role);
    let workers = || processes.iter().filter(|process| process.role == ProcessRole::Worker);
    let gauges = [
        ("missing_workers", "Workers that should be taking tasks and are not running", pool.missing()),
        ("outdated_workers", "Workers from before the last reload", workers().filter(|worker| worker.outdated).count()),
        (
            "isolated_workers",
            "Workers for tasks that may be killing theirs",
            workers().filter(|worker| worker.isolated).count(),
        ),
    ];
    for (name, help, value) in gauges {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    registry.register("worker_deaths", "Workers that have crashed or hung", ConstCounter::new(pool.deaths()));
}

fn add_duties(registry: &mut Registry, node: &Node) {
    let (ages, stalled, panics) = <(ByLabel<Gauge>, ByLabel<Gauge>, ByLabel<Counter>)>::default();
    for (duty, report) in node.progress.report() {
        let label = [("duty", duty)];
        ages.get_or_create(&label).set(report.seconds_since_success as i64);
        stalled.get_or_create(&label).set(matches!(report.state, DutyState::Stalled | DutyState::Panicked).into());
        panics.get_or_create(&label).inc_by(report.panics);
    }
    registry.register("duty_seconds_since_success", "Time since a round of the duty last succeeded", ages);
    registry.register("duty_stalled", "1 while the duty has stalled or its last round panicked", stalled);
    registry.register("duty_panics", "Rounds of the duty that panicked", panics);
}

async fn add_store_figures(registry: &mut Registry, node: &Node) -> Result<()> {
    let (counts, nodes) = (node.tasks().counts().await?, node.roster().nodes().await?);
    let (accounts, pending) = (node.accounts().list().await?, node.webhooks().pending_deliveries().await?);
    let tasks = ByLabel::<Gauge>::default();
    for state in lifecycle::State::ALL {
        let count = counts.iter().filter(|(counted, ..)| counted == state).map(|(_, count, _)| count).sum();
        tasks.get_or_create(&[("state", state.name())]).set(count);
    }
    registry.register("tasks", "Tasks of all nodes, by state", tasks);
    let now = node.clock.now();
    let overdue_ms = accounts.iter().map(|account| now - account.open_span.end).max().unwrap_or(0).max(0);
    let in_arrears = accounts.iter().filter(|account| account.standing.arrears.since.is_some()).count();
    let nodes_in = |state| nodes.iter().filter(|node| node.state == state).count() as i64;
    let gauges = [
        ("degraded_tasks", "Tasks with an enabled output down", counts.iter().map(|(.., degraded)| degraded).sum()),
        ("nodes", "Running nodes", nodes_in(NodeState::Running)),
        ("lost_nodes", "Nodes that have crashed and not started since", nodes_in(NodeState::Lost)),
        ("day_close_delay_seconds", "How long the most overdue day has waited to close", overdue_ms / SECOND_MS),
        ("accounts_in_arrears", "Accounts on the arrears path", in_arrears as i64),
        ("pending_webhook_deliveries", "Events that have not reached their webhook yet", pending),
    ];
    for (name, help, value) in gauges {
        registry.register(name, help, ConstGauge::new(value));
    }
    Ok(())
}
