//! The binary as a process: starting, dying, stopping, and moving its store.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::Instant;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::sim::task;
use crate::support::{BINARY, Postgres, Process, Service, ffmpeg, free_port, nginx_rtmp, send, wait_for};

fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

fn seconds(task: &Value) -> f64 {
    task["billable_seconds"].as_f64().unwrap()
}

#[test]
fn a_relay_goes_on_after_kill_9_and_sigterm_and_no_downtime_is_billed() {
    let mut service = Service::start();
    let (_nginx, server) = nginx_rtmp(service.dir.path());
    let _encoder = Process::spawn(&mut ffmpeg(&format!(
        "-re -f lavfi -i testsrc2=s=160x90 -f lavfi -i sine -c:v libx264 -preset ultrafast -g 10 -c:a aac -f flv {server}/in"
    )));
    let created = Instant::now();
    let relay = json!({"source": {"kind": "live", "url": format!("{server}/in")}, "targets": [{"url": server, "key": "out"}], "retry": {"attempts": 100, "interval_seconds": 1}});
    let path = service.create(relay);
    let shown = service.until("three seconds on air", &path, |task| task["state"] == "running" && seconds(task) > 3.0);
    service.process.kill();
    let alive = created.elapsed().as_secs_f64();

    let restarted = Instant::now();
    service.restart();
    service.reach(&path, "running");
    let timeline = service.items(&format!("{path}/timeline"));
    let lost_at = timeline.iter().position(|entry| entry["state"] == "interrupted").unwrap();
    let length = |entry: &Value| {
        ["end", "start"]
            .map(|edge| entry[edge].as_str().unwrap().parse::<relaymeter::time::Timestamp>().unwrap())
            .into_iter()
            .map(|time| time.ms())
            .reduce(|end, start| end - start)
            .unwrap()
    };
    let kept =
        timeline[..lost_at].iter().filter(|entry| entry["billable"] == true).map(length).sum::<i64>() as f64 / 1000.0;
    assert!(
        (seconds(&shown) - 2.0..=alive).contains(&kept) && timeline[lost_at]["billable"] == false,
        "{kept} of {shown}"
    );
    assert!(seconds(&service.get(&path)) <= kept + restarted.elapsed().as_secs_f64());

    service.process.signal(Signal::TERM);
    assert!(service.process.wait().success());
    service.restart();
    service.reach(&path, "running");
    assert!(
        service
            .items(&format!("{path}/timeline"))
            .iter()
            .any(|entry| entry["reason"] == "service_stopped" && entry["billable"] == false)
    );
}

#[test]
fn a_second_process_and_a_wrong_key_are_refused() {
    let mut service = Service::start();
    let serve = |service: &Service| {
        let mut command = service.command();
        command.args(["serve", "--listen", "127.0.0.1:0"]);
        command
    };
    assert!(refusal(&mut serve(&service)).contains("another relaymeter is using data/relaymeter.db"));
    service.process.kill();
    assert!(
        refusal(serve(&service).env("RELAYMETER_SECRET_KEY", "another key, long enough"))
            .contains("written with another secret key")
    );
    let without_plugins = refusal(
        serve(&service).env("GST_PLUGIN_SYSTEM_PATH_1_0", "none").env("GST_REGISTRY_1_0", service.path("registry")),
    );
    assert!(without_plugins.contains("h264parse is missing; install gstreamer1.0-plugins-bad"), "{without_plugins}");
}

#[test]
fn flags_override_variables_which_override_the_file_and_a_first_token_is_made() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port());
    let settings = format!(
        "listen = \"127.0.0.1:{port}\"\nnode_id = \"file\"\nregion = \"file\"\ncapacity = 7\nlog_format = \"json\""
    );
    std::fs::write(dir.path().join("settings.toml"), settings).unwrap();
    let mut command = Command::new(BINARY);
    command
        .current_dir(&dir)
        .env_clear()
        .envs([("RELAYMETER_NODE_ID", "123"), ("RELAYMETER_REGION", "variable")])
        .stdout(Stdio::null());
    let _service = Process::spawn(
        command
            .args(["serve", "--config", "settings.toml", "--region", "flag"])
            .stderr(std::fs::File::create(dir.path().join("log")).unwrap()),
    );
    let log = wait_for("the service", || {
        std::fs::read_to_string(dir.path().join("log"))
            .ok()
            .filter(|log| log.contains("the API") && log.ends_with('\n'))
    });
    assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
    let token_file = dir.path().join("data/admin-token");
    assert_eq!(token_file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let bearer = format!("Bearer {}", std::fs::read_to_string(token_file).unwrap().trim());
    let nodes = send("GET", &format!("http://127.0.0.1:{port}/v1/nodes"), &[("authorization", &bearer)], b"").json();
    assert_eq!(crate::sim::columns(&nodes["items"], &["id", "region", "capacity"]), ["123 flag 7"]);
}

#[tokio::test]
async fn closed_bills_survive_a_backup_and_a_move_and_verify_notices_tampering() {
    let site = crate::sim::Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("show", json!({"end_at": "2027-01-06T12:00:00Z"}))).await;
    sim.import("a,default,,snapshots,2027-01-05 09:00,,1000").await;
    sim.go_to("2027-01-08 10:00").await;
    let run = |folder: &std::path::Path, arguments: &[&str]| {
        Command::new(BINARY).env_clear().args(arguments).arg("--data-dir").arg(folder).output().unwrap()
    };
    let (copy, postgres) = (site.dir.path().join("copy"), crate::sim::Site::postgres());
    let url = postgres.postgres.as_ref().map(|Postgres { url, .. }| url.clone()).unwrap();
    std::fs::write(site.dir.path().join("admin-token"), "the-first-token\n").unwrap();
    for (folder, arguments) in [
        (site.dir.path(), &["backup", copy.to_str().unwrap()][..]),
        (&copy, &["verify"]),
        (&copy, &["move-store", "--to", &url]),
    ] {
        let output = run(folder, arguments);
        assert!(output.status.success(), "{output:?}");
    }
    assert_eq!(std::fs::read_to_string(copy.join("admin-token")).unwrap(), "the-first-token\n");
    let moved = postgres.boot("2027-01-08 11:00").await;
    for path in ["/v1/exports/2027-01-05?to=2027-01-08&format=json", "/v1/tasks", "/v1/tasks/show/timeline"] {
        assert_eq!(moved.get(path).await, sim.get(path).await);
    }
    assert!(
        Command::new("sqlite3")
            .arg(copy.join("relaymeter.db"))
            .arg("UPDATE intervals SET end_ms = end_ms - 600000")
            .status()
            .unwrap()
            .success()
    );
    let tampered = run(&copy, &["verify"]);
    assert!(!tampered.status.success() && String::from_utf8_lossy(&tampered.stdout).contains("-0.003"), "{tampered:?}");
}
