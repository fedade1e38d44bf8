//! Reloading settings and upgrading the binary while streams are on air.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Output;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::peers::Encoder;
use crate::rig::{Rig, looped};
use crate::support::{BINARY, Postgres, free_port, is_listening, is_running, signal, wait_for};

const KEY: &str = "the-ingest-key-of-the-test";

/// A service whose settings file and binary can be replaced.
struct Site {
    rig: Rig,
    dir: TempDir,
}

impl Site {
    fn start(flags: &[&str]) -> Self {
        let dir = TempDir::new().unwrap();
        let (settings, binary) = (dir.path().join("settings.toml"), dir.path().join("relaymeter"));
        std::fs::write(&settings, "").unwrap();
        std::os::unix::fs::symlink(BINARY, &binary).unwrap();
        let mut rig = Rig::start_with(&[&["--config", settings.to_str().unwrap()], flags].concat());
        rig.process.signal(Signal::TERM);
        rig.service.process.wait();
        rig.service.restart_from(&binary);
        rig.clip("a.flv", 4.0, "");
        Self { rig, dir }
    }

    fn set(&self, settings: &str) {
        std::fs::write(self.dir.path().join("settings.toml"), settings).unwrap();
    }

    /// Puts a shell script at the service's path.
    fn install(&self, script: &str) {
        let (text, new) = (self.dir.path().join("text"), self.dir.path().join("new"));
        std::fs::write(&text, format!("#!/bin/sh\n{script}\n")).unwrap();
        std::fs::set_permissions(&text, std::fs::Permissions::from_mode(0o755)).unwrap();
        // Written by another process, since a child of this one may inherit a descriptor that makes it "busy".
        assert!(std::process::Command::new("cp").arg(text).arg(&new).status().unwrap().success());
        std::fs::rename(new, self.dir.path().join("relaymeter")).unwrap();
    }

    fn reload(&self) -> Output {
        self.rig.command().arg("reload").output().unwrap()
    }

    #[track_caller]
    fn assert_reloads(&self) {
        let output = self.reload();
        assert!(output.status.success(), "{output:?}");
    }

    #[track_caller]
    fn assert_refused(&self, cause: &str) {
        let (controller, output) = (self.rig.pid_of("controller", None), self.reload());
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
        assert_eq!(self.rig.pid_of("controller", None), controller);
    }

    fn is_outdated(&self, task: &str) -> bool {
        wait_for("its worker", || self.rig.process_of("worker", Some(task)))["outdated"] == true
    }
}

fn ask(connection: &mut TcpStream, request: &str) -> String {
    connection.write_all(request.as_bytes()).unwrap();
    let (mut reply, mut buffer) = (String::new(), [0; 1024]);
    while !reply.ends_with('}') {
        let count @ 1.. = connection.read(&mut buffer).unwrap() else { panic!("the connection was closed: {reply}") };
        reply += std::str::from_utf8(&buffer[..count]).unwrap();
    }
    reply
}

fn command_line(pid: u32) -> (PathBuf, Vec<u8>) {
    let process = Path::new("/proc").join(pid.to_string());
    (process.join("exe").read_link().unwrap(), std::fs::read(process.join("cmdline")).unwrap())
}

fn reloads_cost_no_connection_frame_or_request(flags: &[&str]) {
    let address = format!("127.0.0.1:{}", free_port());
    let site = Site::start(&[&["--ingest-listen", &address], flags].concat());
    let rig = &site.rig;
    let played = rig.relay(looped("a.flv"), "played");
    let published = rig.relay(json!({"kind": "ingest", "key": KEY, "timeout_seconds": 60}), "published");
    let (tags, mut encoder) = (rig.tags(4.0, ""), Encoder::publish(&address, KEY));
    let (first_half, second_half) = tags.split_at(tags.len() / 2);
    encoder.send(first_half);
    for task in [&played, &published] {
        rig.reach(task, "running");
    }
    let [mut idle, mut halfway] = [(); 2].map(|()| TcpStream::connect(rig.url.trim_start_matches("http://")).unwrap());
    ask(&mut idle, "GET /healthz HTTP/1.1\r\nhost: a\r\n\r\n");
    halfway.write_all(b"GET /healthz HT").unwrap();

    let (supervisor, is_done) = (command_line(rig.process.0.id()), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let accounts = (0..2000).take_while(|_| !is_done.load(Ordering::Relaxed));
            accounts.map(|number| rig.call("POST", "/v1/accounts", json!({"id": format!("a{number}")}))).count()
        });
        let _stops_writer = Done(&is_done);
        site.assert_reloads();
        assert_eq!(rig.call("POST", "/v1/reload", Value::Null)["version"], env!("CARGO_PKG_VERSION"));
        let controller = rig.pid_of("controller", None);
        (0..3).for_each(|_| rig.process.signal(Signal::HUP));
        wait_for("another controller", || (rig.pid_of("controller", None) != controller).then_some(()));
        site.assert_reloads();
        is_done.store(true, Ordering::Relaxed);
        assert!(writer.join().unwrap() > 0);
    });
    assert_eq!(command_line(rig.process.0.id()), supervisor);
    assert!(ask(&mut idle, "GET /healthz HTTP/1.1\r\nhost: a\r\n\r\n").starts_with("HTTP/1.1 200"));
    assert!(ask(&mut halfway, "TP/1.1\r\nhost: a\r\n\r\n").starts_with("HTTP/1.1 200"));
    encoder.send(second_half);
    rig.sink.pictures("published", 95).assert_steady(75);
    assert_eq!(rig.sink.publishes("published").len(), 1);

    let newer = rig.relay(looped("a.flv"), "newer");
    assert_eq!([&played, &published, &newer].map(|task| site.is_outdated(task)), [true, true, false]);
    rig.call("POST", &format!("{played}/targets"), rig.sink.target("added"));
    rig.sink.pictures("added", 1);
    rig.call("DELETE", &format!("{played}/targets/added"), Value::Null);
    rig.sink.whole("added");
    for task in [&played, &published] {
        rig.act(task, "stop");
    }
    rig.sink.whole("played").assert_steady(75);
    wait_for("outdated workers to exit", || {
        rig.processes("worker").iter().all(|worker| worker["outdated"] == false).then_some(())
    });
    assert!(!rig.log().contains("ERROR"));
}

struct Done<'a>(&'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn reloads_cost_no_connection_frame_or_request_on_sqlite() {
    reloads_cost_no_connection_frame_or_request(&[]);
}

#[test]
fn reloads_cost_no_connection_frame_or_request_on_postgres() {
    let postgres = Postgres::start();
    reloads_cost_no_connection_frame_or_request(&["--database-url", &postgres.url]);
}

#[test]
fn a_reload_takes_up_new_settings_plans_and_the_binary_at_the_services_path() {
    let (site, port) = (Site::start(&[]), free_port());
    let (rig, marker) = (&site.rig, site.dir.path().join("started"));
    let task = rig.relay(looped("a.flv"), "out");
    rig.reach(&task, "running");
    site.set(&format!(
        "workers = 3\ncapacity = 7\ningest_listen = '127.0.0.1:{port}'\nfirst_party_hosts = ['127.0.0.1']"
    ));
    std::fs::create_dir_all(rig.path("data/plans")).unwrap();
    std::fs::write(rig.path("data/plans/own.toml"), "extends = 'standard'").unwrap();
    site.install(&format!("touch {}; exec {BINARY} \"$@\"", marker.display()));
    site.assert_reloads();

    assert!(marker.exists() && is_listening(port));
    assert_eq!(rig.items("/v1/nodes")[0]["capacity"], 7);
    assert_eq!(rig.processes("worker").iter().filter(|worker| worker["outdated"] == false).count(), 3);
    rig.get("/v1/plans/own");
    wait_for("the running task's bytes to be first party", || {
        let metrics = rig.send("GET", "/metrics", Value::Null).text();
        (!metrics.contains("sent_bytes_total{party=\"first\"} 0\n")).then_some(())
    });
    rig.act(&task, "stop");
    rig.assert_untouched_and_billed_once(&task, "out");
}

#[test]
fn a_reload_that_cannot_work_leaves_the_old_version_serving_and_says_why() {
    let site = Site::start(&[]);
    let (rig, taken) = (&site.rig, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let task = rig.relay(looped("a.flv"), "out");
    rig.reach(&task, "running");
    for (settings, cause) in [
        ("no such = = setting", "settings.toml, line 1"),
        ("workers = 0", "workers must be from 1 to 256"),
        ("node_id = 'another'", "node_id has changed, which takes a restart"),
        ("ca_file = 'missing.pem'", "cannot read missing.pem"),
        (&format!("ingest_listen = '{}'", taken.local_addr().unwrap()), "cannot listen on"),
    ] {
        site.set(settings);
        site.assert_refused(cause);
    }
    site.set("");
    std::fs::create_dir_all(rig.path("data/plans")).unwrap();
    std::fs::write(rig.path("data/plans/own.toml"), "extends = 'nothing'").unwrap();
    site.assert_refused("own");
    for (script, cause) in [
        ("exit 3", "the controller exited with code 3"),
        (r"printf '\0\0\0\7\0\0\0\0' >&0; exec sleep 60", "this upgrade takes a restart: its messages have version 7"),
    ] {
        site.install(script);
        site.assert_refused(cause);
    }
    let refusal = rig.send("POST", "/v1/reload", Value::Null);
    assert!(refusal.status == 409 && refusal.text().contains("version 7"), "{refusal:?}");

    // The files on disk are all bad now, and the next controller is of the version that worked.
    site.set("no such = = setting");
    let controller = rig.pid_of("controller", None);
    signal(controller, Signal::KILL);
    wait_for("the controller's end", || (!is_running(controller)).then_some(()));
    assert!(!site.is_outdated(&task));
    rig.act(&task, "stop");
    rig.assert_untouched_and_billed_once(&task, "out");
}

#[test]
fn a_task_leaves_its_old_worker_when_it_is_restarted_or_moved() {
    let address = format!("127.0.0.1:{}", free_port());
    let site = Site::start(&["--ingest-listen", &address]);
    let (rig, origin) = (&site.rig, site.rig.live(""));
    let (restarted, moved) = (rig.relay(looped("a.flv"), "restarted"), rig.relay(origin.source(), "moved"));
    let (published, tags) =
        (rig.relay(json!({"kind": "ingest", "key": KEY, "timeout_seconds": 60}), "published"), rig.tags(2.0, ""));
    let mut encoder = Encoder::publish(&address, KEY);
    encoder.send(&tags);
    for task in [&restarted, &moved, &published] {
        rig.reach(task, "running");
    }
    assert_eq!(rig.send("POST", &format!("{moved}/move"), Value::Null).status, 409);
    site.assert_reloads();

    rig.act(&restarted, "restart");
    rig.act(&moved, "move");
    rig.act(&published, "move");
    rig.reach(&published, "scheduled");
    encoder = Encoder::publish(&address, KEY);
    encoder.send(&tags);
    for (task, key) in [(&restarted, "restarted"), (&moved, "moved"), (&published, "published")] {
        wait_for("a second publish", || (rig.sink.publishes(key).len() == 2).then_some(()));
        rig.reach(task, "running");
        assert!(!site.is_outdated(task), "{key}");
    }
    assert!(rig.log().contains("its source is connected already task="));
}
