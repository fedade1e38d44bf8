//! A clock that is wrong for a while, and a store that such a clock has left ahead.

use std::path::PathBuf;
use std::process::{Command, Output};
use std::sync::Arc;

use relaymeter::config::Config;
use relaymeter::net::Networks;
use relaymeter::node::clock::SystemClock;
use relaymeter::node::{Node, Parts};
use relaymeter::secret::Secret;
use relaymeter::store::{Store, Use};
use relaymeter::time::{DAY_MS, HOUR_MS, MINUTE_MS, Timestamp};
use serde_json::{Value, json};

use crate::fake_media::FakeMedia;
use crate::sim::{SECRET_KEY, Sim, Site, columns, on_both_stores, task};
use crate::support::{BINARY, Service, wait_for};

on_both_stores!(a_store_that_is_ahead_is_noticed_and_put_right);

fn wall() -> Timestamp {
    chrono::Utc::now().into()
}

fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

/// The wall clock of one process, which libfaketime moves.
struct FakeWall(tempfile::TempDir);

impl FakeWall {
    fn start() -> (Self, Service) {
        let folders = std::fs::read_dir("/usr/lib").unwrap().flatten();
        let library =
            folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
        let wall = Self(tempfile::tempdir().unwrap());
        wall.set("+0");
        let (library, file) = (library.expect("libfaketime is missing; use scripts/test"), wall.file());
        let variables = [
            ("LD_PRELOAD", library.to_str().unwrap()),
            ("FAKETIME_TIMESTAMP_FILE", file.to_str().unwrap()),
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ];
        (wall, Service::start_in(&variables, &[]))
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("offset")
    }

    fn set(&self, offset: &str) {
        std::fs::write(self.0.path().join("next"), offset).unwrap();
        std::fs::rename(self.0.path().join("next"), self.file()).unwrap();
    }
}

#[test]
fn a_jump_is_doubted_through_a_restart_until_it_is_confirmed() {
    let (clock, mut service) = FakeWall::start();
    let times = json!({"start_at": wall() + 7 * DAY_MS, "end_at": wall() + 8 * DAY_MS});
    let show = service.create(task("show", times));
    let doctor =
        |service: &Service| String::from_utf8(service.command().arg("doctor").output().unwrap().stdout).unwrap();

    clock.set("+40d");
    wait_for("doctor to see the doubt", || doctor(&service).contains("is in doubt").then_some(()));
    service.restart();
    assert!(service.send("GET", "/readyz", Value::Null).text().contains("the clock jumped 40 days forward"));
    assert!(service.send("GET", "/metrics", Value::Null).text().contains("relaymeter_clock_doubted 1\n"));
    assert!(service.log().contains("the clock jumped 40 days forward"));
    assert!(time(&service.get("/v1/clock")["now"]) < wall() + MINUTE_MS);
    clock.set("+0");
    wait_for("the doubt to pass", || doctor(&service).contains("the store is not ahead").then_some(()));
    assert_eq!(
        (&service.get("/v1/clock")["warning"], &service.get(&show)["state"]),
        (&Value::Null, &json!("scheduled"))
    );

    clock.set("+9d");
    assert!(service.command().args(["clock", "confirm"]).output().unwrap().status.success());
    assert_eq!(service.reach(&show, "ended")["billable_seconds"], 0.0);
}

#[test]
fn a_file_written_while_the_clock_was_behind_is_kept_for_its_whole_retention() {
    let (clock, mut service) = FakeWall::start();
    service.create(task("show", json!({"start_at": wall() + DAY_MS, "recording": {"retention_days": 7}})));
    let dir = service.path("data/files/recordings/show");
    clock.set("-40d");
    wait_for("the note", || {
        let query = "SELECT 1 FROM settings WHERE name = 'clock_slow_spells'";
        let noted = Command::new("sqlite3").arg(service.path("data/relaymeter.db")).arg(query).output().unwrap();
        (!noted.stdout.is_empty()).then_some(())
    });
    clock.set("+0");
    std::fs::create_dir_all(&dir).unwrap();
    for (name, days_old) in [("1.mp4", 40), ("2.mp4", 30)] {
        std::fs::File::create(dir.join(name)).unwrap().set_modified((wall() - days_old * DAY_MS).utc().into()).unwrap();
    }
    service.restart();
    wait_for("the sweep", || (!dir.join("2.mp4").exists()).then_some(()));
    assert!(dir.join("1.mp4").exists());
}

#[tokio::test]
async fn a_cluster_doubts_its_databases_clock_and_believes_it_together() {
    let site = Site::postgres();
    let join = async |name: &str| {
        let store = Store::open(&site.postgres.as_ref().unwrap().url, Use::Serve).await.unwrap();
        let parts = Parts {
            config: Config { data_dir: site.dir.path().into(), node_id: Some(name.into()), ..Config::default() },
            clock: Arc::new(SystemClock::for_store(&store).await.unwrap()),
            store,
            secret_key: Secret::new(SECRET_KEY),
            media: Arc::new(FakeMedia::default()),
            ingest: Default::default(),
            networks: Networks::new(None).unwrap(),
        };
        Node::start(parts).await.unwrap()
    };
    let nodes = [join("a").await, join("b").await];
    let days_ahead = async |node: &Node| {
        node.clock_watch().watch().await.unwrap();
        node.lease().beat().await.unwrap();
        (node.clock.now() + HOUR_MS - wall()) / DAY_MS
    };
    for node in &nodes {
        node.clock.follow(wall() + 40 * DAY_MS);
        assert_eq!(days_ahead(node).await, 0);
    }
    nodes[0].clock_watch().confirm().await.unwrap();
    assert_eq!([days_ahead(&nodes[0]).await, days_ahead(&nodes[1]).await], [40, 40]);
}

async fn go_on_to(sim: &Sim, time: Timestamp) {
    sim.go_to(&time.utc().format("%F %T").to_string()).await;
}

async fn a_store_that_is_ahead_is_noticed_and_put_right(site: &Site) {
    let (now, day) = (wall(), |time: Timestamp| time.utc().format("%F").to_string());
    let config = || Config { node_id: Some("node".into()), ..Config::default() };
    let sim = site.boot_with(now - 3 * DAY_MS, config()).await;
    let plan = "extends = \"standard\"\ncharges.task_duration.price = \"1\"";
    sim.call("PUT", "/v1/plans/ours", json!(plan)).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "ours"})).await;
    sim.post("/v1/accounts/acme/packages", json!({"id": "p", "charge": "task_duration", "quantity": "100"})).await;
    let next_week = json!({"account": "acme", "start_at": now + 7 * DAY_MS, "end_at": now + 7 * DAY_MS + HOUR_MS});
    sim.post("/v1/tasks", task("next-week", next_week.clone())).await;
    let template = task("template", json!({"id": null}));
    let cron = (now + 3 * DAY_MS).utc().format("0 12 %-d %-m *").to_string();
    sim.post(
        "/v1/schedules",
        json!({"id": "yearly", "cron": cron, "timezone": "UTC", "duration_minutes": 5, "task": template}),
    )
    .await;
    go_on_to(&sim, now).await;
    let late = day(now - 2 * DAY_MS);
    sim.import(&format!("late,acme,old,task_time,{late} 08:00,{late} 08:10")).await;
    sim.post("/v1/accounts/acme/credits", json!({"id": "sorry", "amount": "0.5", "reason": "Our fault"})).await;
    let pages =
        [format!("/v1/exports/{late}?to={}&format=json", day(now + 10 * DAY_MS)), "/v1/accounts/acme/packages".into()];
    let before = [sim.get(&pages[0]).await, sim.get(&pages[1]).await];
    for ahead_ms in [7 * DAY_MS + MINUTE_MS, 10 * DAY_MS] {
        go_on_to(&sim, now + ahead_ms).await;
    }
    assert_eq!(sim.state("next-week").await, "ended");
    drop(sim);

    // The site keeps a SQLite store open, as a running service would, so the commands are given a copy.
    let copy = Site::sqlite();
    let run = |site: &Site, line: &str| -> (bool, String) {
        let mut command = Command::new(BINARY);
        command.env_clear().env("RELAYMETER_SECRET_KEY", SECRET_KEY).args(line.split(' '));
        command.arg("--data-dir").arg(site.dir.path());
        site.postgres.iter().for_each(|postgres| _ = command.args(["--database-url", &postgres.url]));
        let Output { status, stdout, stderr } = command.output().unwrap();
        (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
    };
    let check = |site: &Site, line: &str, succeeds: bool, words: &str| {
        let (succeeded, text) = run(site, line);
        assert!(succeeded == succeeds && text.contains(words), "{line}: {text}");
    };
    if site.postgres.is_none() {
        check(site, "clock repair", false, "stop the service first");
        site.sql(&format!("VACUUM INTO '{}/relaymeter.db'", copy.dir.path().display())).await;
        std::fs::rename(site.dir.path().join("exports"), copy.dir.path().join("exports")).unwrap();
    }
    let site = if site.postgres.is_some() { site } else { &copy };
    check(site, "clock repair", true, "next-week  scheduled");
    check(site, "doctor", false, "the store is 10 days ahead of the clock");
    check(site, "verify", true, "the store is 10 days ahead of the clock");
    check(site, "clock repair --apply", true, "The store has been put right.");
    check(site, "clock repair", true, "There is nothing to put right.");
    check(site, "verify", true, "closed days agree");
    let exported = |time| site.dir.path().join(format!("exports/acme/{}.csv", day(time))).exists();
    assert!(exported(now - 2 * DAY_MS) && !exported(now + 2 * DAY_MS));

    let sim = site.boot_with(wall(), config()).await;
    assert_eq!([sim.get(&pages[0]).await, sim.get(&pages[1]).await], before);
    assert_eq!(sim.get("/v1/schedules/yearly").await["refused_runs"], json!([]));
    let mut rival = task("next-week", next_week);
    rival["id"] = json!("rival");
    assert_eq!(sim.send("POST", "/v1/tasks", rival).await.status, 409, "the task holds its target again");
    go_on_to(&sim, now + 7 * DAY_MS + MINUTE_MS).await;
    assert_eq!(
        columns(&json!([sim.get("/v1/tasks/next-week").await]), &["state", "billable_seconds"]),
        ["running 0.0"]
    );
}
