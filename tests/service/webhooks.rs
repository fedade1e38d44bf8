//! What a webhook's receiver can ask for.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::sim::{Sim, Site, at, columns, on_both_stores, task};

on_both_stores!(
    a_receiver_that_is_gone_gets_nothing_until_it_is_enabled,
    a_pause_holds_every_event_across_a_restart,
    resending_uses_up_no_retry
);

/// A webhook whose receiver refuses its first request in this way, and the count of its requests.
async fn hook(sim: &Sim, status: StatusCode, retry_after: &'static str) -> (String, Arc<AtomicUsize>) {
    let (listener, count) =
        (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<AtomicUsize>::default());
    let (url, counted) = (format!("http://{}/hook", listener.local_addr().unwrap()), count.clone());
    let answer = async move || {
        let is_first = counted.fetch_add(1, Ordering::Relaxed) == 0;
        (if is_first { status } else { StatusCode::OK }, [("retry-after", retry_after)])
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    let hook = sim.post("/v1/webhooks", json!({"url": url, "events": ["task.state_changed", "bill.closed"]})).await;
    (hook["id"].as_str().unwrap().to_owned(), count)
}

async fn make_event(sim: &Sim, task_id: &str) {
    sim.post("/v1/tasks", task(task_id, json!({"start_at": "2999-01-01T00:00:00Z"}))).await;
    sim.act(task_id, "pause").await;
}

async fn a_receiver_that_is_gone_gets_nothing_until_it_is_enabled(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let (id, count) = hook(&sim, StatusCode::GONE, "").await;
    make_event(&sim, "first").await;
    make_event(&sim, "waiting").await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    make_event(&sim, "unheard").await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    let listed = sim.get("/v1/webhooks").await["items"][0].clone();
    assert_eq!((&listed["disabled"], &listed["events"]), (&json!(true), &json!(["task.state_changed", "bill.closed"])));
    assert_eq!(count.load(Ordering::Relaxed), 1);

    sim.post(&format!("/v1/webhooks/{id}/enable"), Value::Null).await;
    make_event(&sim, "heard").await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    let log = sim.get(&format!("/v1/webhooks/{id}/deliveries")).await;
    assert_eq!(
        columns(&log["items"], &["event/task", "next_attempt_at", "last_error"]),
        ["heard null null", "waiting null the webhook was disabled", "first null the receiver answered HTTP 410 Gone"]
    );
    assert_eq!(sim.get("/v1/webhooks").await["items"][0]["disabled"], false);
}

async fn resending_uses_up_no_retry(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let url = format!("http://127.0.0.1:{}/closed", crate::support::free_port());
    let id = sim.post("/v1/webhooks", json!({"url": url})).await["id"].as_str().unwrap().to_owned();
    make_event(&sim, "show").await;
    let log = async || sim.get(&format!("/v1/webhooks/{id}/deliveries")).await["items"][0].clone();
    for _ in 0..12 {
        sim.post(&format!("/v1/webhooks/{id}/deliveries/{}/resend", log().await["event"]["id"]), Value::Null).await;
        sim.node.webhooks().send_due_events(&id).await.unwrap();
    }
    let delivery = log().await;
    assert!(
        delivery["attempts"] == 12 && delivery["next_attempt_at"].as_str().unwrap().starts_with("2027-01-06T10:00:05"),
        "{delivery}"
    );
}

async fn a_pause_holds_every_event_across_a_restart(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let (id, count) = hook(&sim, StatusCode::TOO_MANY_REQUESTS, "600").await;
    make_event(&sim, "refused").await;
    make_event(&sim, "waiting").await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    drop(sim);
    let sim = site.boot("2027-01-06 10:09").await;
    make_event(&sim, "new").await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    assert_eq!(count.load(Ordering::Relaxed), 1);
    sim.clock.advance_to(at("2027-01-06 10:10"));
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    assert_eq!(count.load(Ordering::Relaxed), 4);
}
