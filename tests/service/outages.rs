//! A store that is full or silent, and duties that stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use relaymeter::config::Config;
use relaymeter::net::Networks;
use relaymeter::node::clock::{Clock, ManualClock};
use relaymeter::node::{Node, Parts};
use relaymeter::secret::Secret;
use relaymeter::store::{Store, Use};
use relaymeter::time::{Span, Timestamp};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower_service::Service as _;

use crate::fake_media::FakeMedia;
use crate::sim::{Sim, Site, at, columns, task};
use crate::support::{Postgres, Service, TOKEN, free_port, wait_for};

const FILL_DISK: &str =
    "CREATE TRIGGER full_tasks BEFORE UPDATE ON tasks BEGIN SELECT RAISE(ABORT, 'disk is full'); END;
    CREATE TRIGGER full_boots BEFORE UPDATE ON boots BEGIN SELECT RAISE(ABORT, 'disk is full'); END;
    CREATE TRIGGER full_log BEFORE UPDATE ON sequences BEGIN SELECT RAISE(ABORT, 'disk is full'); END";
const FREE_DISK: &str = "DROP TRIGGER full_tasks; DROP TRIGGER full_boots; DROP TRIGGER full_log";

/// A request with no rounds of the duties beside it.
async fn ask(node: &Arc<Node>, method: &str, path: &str) -> (u16, Value) {
    let request =
        axum::http::Request::builder().method(method).uri(path).header("authorization", format!("Bearer {TOKEN}"));
    let mut router = relaymeter::api::router(node.clone(), None, Default::default());
    let (parts, body) = router.call(request.body(axum::body::Body::empty()).unwrap()).await.unwrap().into_parts();
    (
        parts.status.as_u16(),
        serde_json::from_slice(&axum::body::to_bytes(body, usize::MAX).await.unwrap()).unwrap_or_default(),
    )
}

/// Three tasks are on air for a minute, the disk fills, and a minute later they are paused, stopped and deleted.
async fn halt_tasks_on_a_full_disk(site: &Site) -> Sim {
    let sim = site.boot("2027-01-06 10:00").await;
    for id in ["deleted", "paused", "stopped"] {
        sim.post("/v1/tasks", task(id, json!({}))).await;
    }
    sim.go_to("2027-01-06 10:01").await;
    site.sql(FILL_DISK).await;
    sim.clock.advance_to(at("2027-01-06 10:02"));
    for (path, state) in [("/v1/tasks/paused/pause", "paused"), ("/v1/tasks/stopped/stop", "ended")] {
        let (status, task) = ask(&sim.node, "POST", path).await;
        assert_eq!((status, &task["state"]), (200, &json!(state)), "{task}");
    }
    assert_eq!(ask(&sim.node, "DELETE", "/v1/tasks/deleted").await.0, 204);
    assert_eq!(ask(&sim.node, "POST", "/v1/tasks/paused/resume").await.0, 503);
    sim.settle().await;
    assert_eq!(["deleted", "paused", "stopped"].map(|id| sim.media.connection(id)), [None; 3]);
    assert_eq!(columns(&sim.get("/v1/tasks").await["items"], &["id", "state"]), ["stopped ended", "paused paused"]);
    sim
}

async fn check_halted(sim: &Sim, minutes: u32) {
    sim.go_to("2027-01-06 10:10").await;
    sim.go_to("2027-01-06 10:20").await;
    assert_eq!(columns(&sim.get("/v1/tasks").await["items"], &["id", "state"]), ["stopped ended", "paused paused"]);
    assert_eq!(
        columns(&sim.bill("default", "2027-01-06").await["lines"], &["task", "quantity"]),
        ["deleted", "paused", "stopped"].map(|id| format!("{id} {minutes}"))
    );
    assert_eq!(
        columns(&sim.get("/v1/audit?limit=3").await["items"], &["path"]),
        ["/v1/tasks/deleted", "/v1/tasks/stopped/stop", "/v1/tasks/paused/pause"]
    );
    sim.act("paused", "resume").await;
    assert_eq!(sim.state("paused").await, "running");
}

#[tokio::test]
async fn on_a_full_disk_a_pause_or_a_stop_ends_billing_at_once() {
    let site = Site::sqlite();
    let sim = halt_tasks_on_a_full_disk(&site).await;
    site.sql(FREE_DISK).await;
    check_halted(&sim, 2).await;
}

#[tokio::test]
async fn a_pause_or_a_stop_on_a_full_disk_survives_a_crash() {
    let site = Site::sqlite();
    drop(halt_tasks_on_a_full_disk(&site).await);
    site.sql(FREE_DISK).await;
    check_halted(&site.boot("2027-01-06 10:05").await, 1).await;
    // It is carried out once, and does not undo the resume at the next start.
    let sim = site.boot("2027-01-06 10:30").await;
    sim.go_to("2027-01-06 10:30").await;
    assert_eq!(sim.state("paused").await, "running");
}

/// Stands before PostgreSQL. When told to, it lets the connections that are open go silent without closing them.
struct Silencer {
    url: String,
    generation: Arc<AtomicUsize>,
}

impl Silencer {
    async fn before(postgres: &Postgres) -> Self {
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), postgres.address());
        let url = postgres.url.replace(&server, &listener.local_addr().unwrap().to_string());
        let generation = Arc::<AtomicUsize>::default();
        let current = generation.clone();
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let (mut server, current) = (TcpStream::connect(&server).await.unwrap(), current.clone());
                tokio::spawn(async move {
                    let own = current.load(Ordering::SeqCst);
                    let is_silent = || current.load(Ordering::SeqCst) != own;
                    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
                    tokio::select! {
                        () = pass_on(from_client, to_server, is_silent) => {}
                        () = async {
                            pass_on(from_server, to_client, is_silent).await;
                            std::future::pending().await
                        } => {}
                    }
                });
            }
        });
        Self { url, generation }
    }

    fn silence(&self) {
        self.generation.fetch_add(1, Ordering::SeqCst);
    }
}

async fn pass_on(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin, is_silent: impl Fn() -> bool) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        if !is_silent() && to.write_all(&buffer[..count]).await.is_err() {
            return;
        }
    }
}

#[tokio::test]
async fn calls_on_silent_connections_end_and_those_connections_are_replaced() {
    let postgres = Postgres::start();
    let silencer = Silencer::before(&postgres).await;
    let store = Store::open(&silencer.url, Use::Serve).await.unwrap();
    let heard = tokio::sync::Notify::new();
    let announce = async {
        loop {
            sqlx::raw_sql("NOTIFY relaymeter").execute(&mut postgres.connect().await).await.unwrap();
        }
    };
    let mut listening = std::pin::pin!(store.listen(|| heard.notify_one()));
    tokio::select! { _ = &mut listening => panic!("the listener ended"), () = announce => {}, () = heard.notified() => {} }
    let (mut reading, writing) = (store.connect().await.unwrap(), store.begin().await.unwrap());
    let idle = futures_util::future::try_join_all((0..9).map(|_| store.connect())).await.unwrap();
    silencer.silence();
    drop(idle);

    let calls = async { tokio::join!(reading.boots(), writing.commit(), listening) };
    let (read, commit, listened) = tokio::time::timeout(Duration::from_secs(40), calls).await.expect("a call hung");
    assert!(read.is_err() && commit.is_err() && listened.is_err());
    drop(reading);
    for mut fresh in futures_util::future::try_join_all((0..11).map(|_| store.connect())).await.unwrap() {
        fresh.boots().await.unwrap();
    }
}

#[test]
fn a_node_goes_on_placing_tasks_after_all_its_connections_have_gone_silent() {
    let (postgres, runtime) = (Postgres::start(), tokio::runtime::Runtime::new().unwrap());
    let silencer = runtime.block_on(Silencer::before(&postgres));
    let service = Service::start_with(&["--database-url", &silencer.url]);
    let nowhere = format!("rtmp://127.0.0.1:{}/live", free_port());
    let show =
        task("show", json!({"source": {"url": format!("{nowhere}/in")}, "targets": [{"url": nowhere, "key": "out"}]}));
    silencer.silence();
    wait_for("the task to be stored", || (service.send("POST", "/v1/tasks", show.clone()).status < 300).then_some(()));
    let is = |path: &str, field: &str, value: &str| service.send("GET", path, Value::Null).json()[field] == value;
    wait_for("the task to be tried", || is("/v1/tasks/show", "state", "retrying").then_some(()));
    wait_for("readiness", || is("/readyz", "status", "ready").then_some(()));
}

#[test]
fn a_node_whose_placement_fails_is_not_ready_though_its_heartbeat_works() {
    let service = Service::start();
    let rename = |from: &str, to: &str| {
        let mut sqlite = std::process::Command::new("sqlite3");
        sqlite.args(["-cmd", ".timeout 10000"]).arg(service.path("data/relaymeter.db"));
        assert!(sqlite.arg(format!("ALTER TABLE {from} RENAME TO {to}")).status().unwrap().success());
    };
    let readiness = |status| {
        wait_for("readiness", || {
            Some(service.send("GET", "/readyz", Value::Null)).filter(|reply| reply.status == status)
        })
    };
    rename("commands", "hidden");
    let duties = readiness(503).json()["duties"].clone();
    assert_eq!([&duties["placement"]["state"], &duties["heartbeat"]["state"]], ["stalled", "ok"]);
    rename("hidden", "commands");
    assert_eq!(readiness(200).json()["duties"]["placement"]["state"], "ok");
}

/// While it is broken, it panics in the one call that only the ledger makes.
struct BreakableClock(ManualClock, AtomicBool);

impl Clock for BreakableClock {
    fn now(&self) -> Timestamp {
        self.0.now()
    }

    fn sleep_until(&self, due: Timestamp) -> BoxFuture<'_, ()> {
        self.0.sleep_until(due)
    }

    fn take_gaps(&self) -> Vec<Span> {
        assert!(!self.1.load(Ordering::SeqCst), "the test has broken the clock");
        Vec::new()
    }
}

#[tokio::test]
async fn a_duty_that_panics_shows_in_readiness_and_is_started_again() {
    let dir = tempfile::tempdir().unwrap();
    let config = Config { data_dir: dir.path().to_owned(), ..Config::default() };
    let clock = Arc::new(BreakableClock(ManualClock::new(at("2027-01-06 10:00")), false.into()));
    let parts = Parts {
        store: Store::open(config.database_url().expose(), Use::Serve).await.unwrap(),
        config,
        secret_key: Secret::new("simulated"),
        clock: clock.clone(),
        media: Arc::new(FakeMedia::default()),
        ingest: Default::default(),
        networks: Networks::new(None).unwrap(),
    };
    let node = Node::start(parts).await.unwrap();
    let _duties = node.work();
    let heartbeat_once = async |status| {
        let polls = async {
            loop {
                match ask(&node, "GET", "/readyz").await {
                    (answered, body) if answered == status => return body["duties"]["heartbeat"].clone(),
                    _ => tokio::time::sleep(Duration::from_millis(20)).await,
                }
            }
        };
        tokio::time::timeout(Duration::from_secs(30), polls).await.expect("readiness did not change")
    };
    clock.1.store(true, Ordering::SeqCst);
    assert_eq!(heartbeat_once(503).await["state"], "panicked");
    clock.1.store(false, Ordering::SeqCst);
    let recovered = heartbeat_once(200).await;
    assert!(recovered["state"] == "ok" && recovered["panics"].as_u64() > Some(0), "{recovered}");
}
