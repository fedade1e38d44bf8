//! Prometheus metrics. No label holds users' text, so the number of series is bounded.

use std::fmt::Write;
use std::time::Duration;

use axum::extract::{FromRequestParts, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use tokio::time::timeout;
use utoipa_axum::routes;

use super::auth::{Overseer, bearer};
use super::problem::Problem;
use super::{App, Reply, Routes, Shared};
use crate::error::Error;
use crate::store::access::token_hash;
use crate::task::lifecycle;
use crate::time::MINUTE_MS;

/// Twice this is well within the 10 s that Prometheus waits by default.
const STORE_PATIENCE: Duration = Duration::from_secs(2);
const SCRAPER_REMEMBERED_MS: i64 = 10 * MINUTE_MS;

/// An [`Overseer`], or while the store cannot say, a token that was one at its last scrape.
struct Scraper;

impl FromRequestParts<App> for Scraper {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Reply<Self> {
        let hash = bearer(&parts.headers).map(token_hash).unwrap_or_default();
        let checked = timeout(STORE_PATIENCE, Overseer::from_request_parts(parts, app)).await;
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

/// Read metrics in Prometheus's text format
#[utoipa::path(get, path = "/metrics", tag = "service", responses((status = 200, content_type = "text/plain")))]
async fn get_metrics(_: Scraper, State(app): Shared) -> Reply<impl IntoResponse> {
    let (node, now, mut text) = (&app.node, app.node.clock.now(), String::new());
    let mut add = |name: &str, help: &str, samples: Vec<(String, i64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP relaymeter_{name} {help}\n# TYPE relaymeter_{name} {kind}");
        samples.iter().for_each(|(labels, value)| _ = writeln!(text, "relaymeter_{name}{labels} {value}"));
    };
    let one = |value: i64| vec![(String::new(), value)];
    add("node_tasks", "Tasks that this node owns.", one(node.owned_tasks() as i64));
    add("node_load", "Capacity in use on this node.", one(node.load().into()));
    add("node_capacity", "This node's capacity.", one(node.config.capacity().into()));
    add("ledger_age_seconds", "Time since this node last committed its ledger.", one((now - node.last_beat()) / 1000));
    let sent = node.tally.bytes_sent().map(|(party, bytes)| (format!("{{party=\"{party}\"}}"), bytes as i64));
    add("sent_bytes_total", "Bytes that this node has written to targets.", sent.to_vec());
    add(
        "failed_attempts_total",
        "Failures of a source, or of all of a task's outputs, on this node.",
        one(node.tally.failed_attempts() as i64),
    );

    // The node's own figures matter most when the store is away, so the rest are then left out.
    let from_store = async {
        let mut db = node.store.read().await?;
        Ok::<_, Error>((
            db.task_counts().await?,
            db.boots().await?,
            db.accounts().await?,
            db.pending_deliveries().await?,
        ))
    };
    if let Ok(Ok((counts, boots, accounts, pending))) = timeout(STORE_PATIENCE, from_store).await {
        let count = |state: &lifecycle::State| {
            counts.iter().filter(|(counted, ..)| counted == state).map(|(_, count, _)| count).sum()
        };
        add(
            "tasks",
            "Tasks of all nodes, by state.",
            lifecycle::State::ALL.iter().map(|state| (format!("{{state=\"{state}\"}}"), count(state))).collect(),
        );
        add(
            "degraded_tasks",
            "Tasks with an enabled output down.",
            one(counts.iter().map(|(.., degraded)| degraded).sum()),
        );
        add("nodes", "Running nodes.", one(boots.len() as i64));
        let overdue_ms = accounts.iter().map(|account| now - account.open_span.end).max().unwrap_or(0).max(0);
        add("day_close_delay_seconds", "How long the most overdue day has waited to close.", one(overdue_ms / 1000));
        add(
            "accounts_in_arrears",
            "Accounts on the arrears path.",
            one(accounts.iter().filter(|account| account.standing.arrears.since.is_some()).count() as i64),
        );
        add("pending_webhook_deliveries", "Events that have not reached their webhook yet.", one(pending));
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
