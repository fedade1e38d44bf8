//! Webhooks, the event stream, metrics and repeating schedules.

use std::io::{BufRead, BufReader};
use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use relaymeter::config::Config;
use relaymeter::time::{DAY_MS, HOUR_MS, Timestamp};
use serde_json::{Value, json};

use crate::sim::{Site, at, columns, on_both_stores, task};
use crate::support::{Service, TOKEN, wait_for};

on_both_stores!(deliveries_are_signed_and_retried_for_a_day_across_a_restart, each_run_of_a_schedule_is_made_once);

pub type Received = Arc<Mutex<Vec<(HeaderMap, String)>>>;

/// Refuses its first `refusals` requests.
pub async fn receiver(refusals: usize) -> (String, Received) {
    let (listener, received) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), Received::default());
    let (url, log) = (format!("http://{}/hook", listener.local_addr().unwrap()), received.clone());
    let take = async move |headers: HeaderMap, body: String| {
        log.lock().push((headers, body));
        if log.lock().len() > refusals { StatusCode::OK } else { StatusCode::BAD_GATEWAY }
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(take)).into_future());
    (url, received)
}

async fn deliveries_are_signed_and_retried_for_a_day_across_a_restart(site: &Site) {
    // The library checks a signature's time against the real clock, so the story ends about now.
    let (now, (url, received)) = (Timestamp::from(chrono::Utc::now()), receiver(10).await);
    let sim = site.boot_with(now - 12 * DAY_MS, Config::default()).await;
    let hook = sim.post("/v1/webhooks", json!({"url": url, "events": ["task.state_changed"]})).await;
    let id = hook["id"].as_str().unwrap();
    sim.post("/v1/tasks", task("show", json!({"start_at": "2999-01-01T00:00:00Z"}))).await;
    sim.act("show", "pause").await;
    sim.node.webhooks().send_due_events(id).await.unwrap();
    let began = sim.now();
    drop(sim);

    let sim = site.boot_with(began + 4000, Config::default()).await;
    let log = async || sim.get(&format!("/v1/webhooks/{id}/deliveries")).await["items"][0].clone();
    while let Some(due) = log().await["next_attempt_at"].as_str() {
        sim.clock.advance_to(due.parse().unwrap());
        sim.node.webhooks().send_due_events(id).await.unwrap();
    }
    assert!(sim.now() - began > 24 * HOUR_MS && received.lock().len() == 10);
    assert_eq!(log().await["last_error"], "the receiver answered HTTP 502 Bad Gateway");
    sim.clock.advance_to(chrono::Utc::now().into());
    sim.post(&format!("/v1/webhooks/{id}/deliveries/{}/resend", log().await["event"]["id"]), Value::Null).await;
    sim.node.webhooks().send_due_events(id).await.unwrap();
    assert!(log().await["delivered_at"].is_string());
    let (headers, body) = received.lock().pop().unwrap();
    standardwebhooks::Webhook::new(hook["secret"].as_str().unwrap())
        .unwrap()
        .verify(body.as_bytes(), &headers)
        .unwrap();
    assert_eq!(serde_json::from_str::<Value>(&body).unwrap()["data"]["state"], "paused");
}

async fn each_run_of_a_schedule_is_made_once(site: &Site) {
    let template = task("template", json!({"id": null}));
    let sunday = json!({"id": "mass", "cron": "0 10 * * SUN", "timezone": "Europe/Berlin", "duration_minutes": 90, "task": template});
    let sim = site.boot("2027-03-20 12:00").await;
    sim.post("/v1/schedules", sunday).await;
    sim.call("PATCH", "/v1/schedules/mass", sim.get("/v1/schedules/mass").await).await;
    sim.clock.advance_to(at("2027-03-21 08:55"));
    let schedules = sim.node.schedules();
    tokio::try_join!(schedules.make_runs(), schedules.make_runs()).unwrap();
    drop(sim);
    // Down for the whole of one run, and back in the middle of the next.
    let sim = site.boot("2027-04-04 09:00").await;
    for time in ["09:00", "09:00", "10:00"] {
        sim.go_to(&format!("2027-04-04 {time}")).await;
    }
    let runs = columns(&sim.get("/v1/tasks").await["items"], &["id", "schedule", "billable_seconds"]);
    assert_eq!(runs, ["mass-20270404T0800Z mass 1800.0", "mass-20270321T0900Z mass 0.0"]);
    assert_eq!(
        columns(&sim.get("/v1/events?type=schedule.run_skipped").await["items"], &["data/start_at"]),
        ["2027-03-28T08:00:00Z"]
    );
}

#[tokio::test]
async fn a_task_with_the_id_of_a_run_does_not_keep_it_off_air() {
    let site = Site::sqlite();
    let sim = site.boot("2027-03-20 12:00").await;
    let template = task("template", json!({"id": null}));
    sim.post(
        "/v1/schedules",
        json!({"id": "news", "cron": "0 13 * * *", "timezone": "UTC", "duration_minutes": 30, "task": template}),
    )
    .await;
    sim.post("/v1/tasks", task("news-20270320T1300Z", json!({"start_at": "2999-01-01T00:00:00Z"}))).await;
    sim.go_to("2027-03-20 13:00").await;
    assert_eq!(
        columns(&sim.get("/v1/tasks").await["items"], &["schedule", "state"]),
        ["news running", "null scheduled"]
    );
}

#[tokio::test]
async fn a_redirect_is_no_delivery_even_to_the_same_path() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/hook", listener.local_addr().unwrap());
    let hook = axum::routing::post(async || axum::response::Redirect::to("/hook?login")).get(async || "Sign in");
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/hook", hook)).into_future());
    let site = Site::sqlite();
    let sim = site.boot("2027-03-20 12:00").await;
    let id = sim.post("/v1/webhooks", json!({"url": url})).await["id"].as_str().unwrap().to_owned();
    sim.post("/v1/tasks", task("show", json!({}))).await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    let log = sim.get(&format!("/v1/webhooks/{id}/deliveries")).await;
    assert_eq!(log["items"][0]["last_error"], "the receiver redirected; use its final URL");
}

#[tokio::test]
async fn a_scraper_still_reads_the_node_while_the_store_is_down() {
    let mut site = Site::postgres();
    let sim = site.boot("2027-03-20 12:00").await;
    let (scraper, unseen) = (sim.token("viewer", None).await, sim.token("viewer", None).await);
    let scrape = async |token: &str| sim.send_as(token, "GET", "/metrics", Value::Null).await;
    assert!(scrape(&scraper).await.text().contains("relaymeter_nodes 1"));
    site.postgres = None;
    let (known, stranger) = tokio::join!(scrape(&scraper), scrape(&unseen));
    assert!(known.text().contains("relaymeter_ledger_age_seconds") && !known.text().contains("relaymeter_nodes"));
    assert_eq!(stranger.status, 503);
}

#[test]
fn the_stream_resumes_and_a_silent_receiver_delays_no_other() {
    let (service, runtime) = (Service::start(), tokio::runtime::Runtime::new().unwrap());
    let (silent, (url, received)) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), runtime.block_on(receiver(0)));
    let stuck =
        service.call("POST", "/v1/webhooks", json!({"url": format!("http://{}/", silent.local_addr().unwrap())}));
    service.call("POST", "/v1/webhooks", json!({"url": url}));
    let path = service.create(task("show", json!({"start_at": "2999-01-01T00:00:00Z"})));
    ["pause", "resume", "stop"].into_iter().for_each(|action| _ = service.act(&path, action));
    wait_for("the last event", || received.lock().iter().any(|(_, body)| body.contains("ended")).then_some(()));
    let waiting = service.items(&format!("/v1/webhooks/{}/deliveries", stuck["id"].as_str().unwrap()));
    assert_eq!(waiting[0]["attempts"], 0, "the silent receiver has not got past its first events");

    let request = ureq::get(format!("{}/v1/events/stream", service.url)).config().proxy(None).build();
    let stream =
        request.header("authorization", format!("Bearer {TOKEN}")).header("last-event-id", "1").call().unwrap();
    let ids = BufReader::new(stream.into_body().into_reader())
        .lines()
        .map(Result::unwrap)
        .filter(|line| line.starts_with("id:"));
    assert_eq!(ids.take(2).collect::<Vec<_>>(), ["id: 2", "id: 3"]);
    assert!(service.send("GET", "/metrics", Value::Null).text().contains("relaymeter_tasks{state=\"ended\"} 1\n"));
}
