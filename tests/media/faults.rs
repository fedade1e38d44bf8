//! Peers that fail, stall or go silent.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::clips::{assert_run_of, pictures};
use crate::peers::{Mood, Reading, Server, Sink, Web};
use crate::rig::{Rig, broadcast, live, looped, playlist, with};
use crate::support::{Service, free_port, nginx_rtmp, wait_for};

/// 8 Mbit/s, which fills a socket's buffers quickly.
pub const HEAVY: &str = "-b:v 8M -minrate 8M -maxrate 8M -bufsize 1M -vf noise=alls=100:allf=t";

/// A number from the `/proc` status of the service's one worker.
fn status(rig: &Rig, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", rig.pid_of("worker", None))).unwrap();
    status.split(field).nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn retries_are_billed_and_the_time_after_them_is_not() {
    let rig = Rig::start();
    let (clip, (_nginx, app)) = (rig.clip("a.flv", 40.0, ""), nginx_rtmp(rig.dir.path()));
    let publish = || broadcast(&clip, &format!("-f flv {app}/in"));
    let origin = publish();
    let retry = json!({"attempts": 3, "interval_seconds": 1});
    let source = with(live(format!("{app}/in")), json!({"timeout_seconds": 2}));
    let task = rig.create(json!({"source": source, "targets": [rig.sink.target("out")], "retry": retry}));
    rig.sink.pictures("out", 50);
    drop(origin);
    let failed = rig.reach(&task, "failed")["billable_seconds"].clone();
    let _origin = publish();
    rig.sink.whole("out");
    assert_eq!(rig.get(&task)["billable_seconds"], failed);
    rig.act(&task, "restart");
    rig.reach(&task, "running");
    rig.sink.more_pictures("out", 25);
    let paused = rig.act(&task, "pause")["billable_seconds"].as_f64().unwrap();
    rig.sink.until("the publish to end", "out", |publish| publish.closed);
    assert_eq!(rig.act(&task, "stop")["billable_seconds"], paused);

    let time =
        |value: &Value| chrono::DateTime::parse_from_rfc3339(value.as_str().unwrap()).unwrap().timestamp_millis();
    let length_ms = |item: &Value| time(&item["end"]) - time(&item["start"]);
    let timeline = rig.items(&format!("{task}/timeline"));
    // The last attempts outlast the three seconds, and are free.
    let unbilled = timeline.iter().position(|item| item["state"] != "scheduled" && item["billable"] == false).unwrap();
    let [running, retrying] = &timeline[unbilled - 2..unbilled] else { unreachable!() };
    assert_eq!((&running["state"], &retrying["state"]), (&json!("running"), &json!("retrying")));
    assert!((2900..=3000).contains(&length_ms(retrying)), "{timeline:?}");
    let billed_ms: i64 = timeline.iter().filter(|item| item["billable"] == true).map(length_ms).sum();
    assert_eq!(billed_ms, (paused * 1000.0).round() as i64);
    assert!((rig.usage(&task, "task_time") - paused).abs() < 0.001);
}

#[test]
fn frozen_and_slow_targets_disturb_no_other() {
    let rig = Rig::start_with(&["--workers", "1"]);
    let (origin, slow, (nginx, app)) = (rig.live(HEAVY), Sink::start(), nginx_rtmp(rig.dir.path()));
    let targets = json!([rig.sink.target("good"), slow.target("laggard"), {"url": app, "key": "frozen"}]);
    let task = rig.relay_to(origin.source(), targets);
    rig.until("all to be live", &task, |task| (0..3).all(|at| task["targets"][at]["state"] == "live"));
    let before_kib = status(&rig, "VmRSS:");
    nginx.signal(Signal::STOP);
    slow.set(Reading::BytesASecond(200_000));
    let error = |task: &Value, at: usize| task["targets"][at]["last_error"].to_string();
    let frozen = rig.until("the freeze to be named", &task, |task| error(task, 2).contains("stopped reading"));
    assert_eq!(frozen["state"], "running");
    let now = rig.until("the slowness to be named", &task, |task| error(task, 1).contains("too slowly"));
    assert_eq!(now["degraded"], true);
    assert!(now["health"]["dropped_frames"].as_u64() > Some(0) && now["targets"][0]["dropped_frames"] == 0);
    assert!(status(&rig, "VmRSS:") < before_kib + (48 << 10));
    let good = rig.sink.more_pictures("good", 1);
    good.assert_steady(50);
    assert!(good.longest_wait() < Duration::from_secs(1), "{:?}", good.longest_wait());
    assert_eq!(rig.sink.count(), 1);
}

#[test]
fn a_name_is_looked_up_again_on_every_attempt() {
    let (hosts, sink, origin) = (tempfile::NamedTempFile::new().unwrap(), Sink::start(), Rig::start());
    std::fs::write(&hosts, "127.0.0.2 moving.test\n").unwrap();
    let own_names = [("LD_PRELOAD", "libnss_wrapper.so"), ("NSS_WRAPPER_HOSTS", hosts.path().to_str().unwrap())];
    let (service, origin) = (Service::start_in(&own_names, &[]), origin.live(""));
    let target = json!({"url": format!("rtmp://moving.test:{}/live/out", sink.port())});
    let retry = json!({"attempts": 1000, "interval_seconds": 1});
    let task = service.create(json!({"source": origin.source(), "targets": [target], "retry": retry}));
    assert!(service.reach(&task, "retrying")["reason"].to_string().contains("refused"));
    // The wrapper reads the file again when its time, in whole seconds, has changed.
    std::fs::write(&hosts, "127.0.0.1 moving.test\n").unwrap();
    hosts.as_file().set_modified(std::time::UNIX_EPOCH).unwrap();
    sink.pictures("out", 1);
}

#[test]
fn a_target_that_returns_plays_at_once() {
    let rig = Rig::start();
    let (origin, flaky) = (rig.live("-g 50"), Sink::start());
    let task = rig.relay_to(origin.source(), json!([rig.sink.target("good"), flaky.target("flaky")]));
    flaky.pictures("flaky", 10);
    flaky.set(Reading::HangingUp);
    rig.until("the loss", &task, |task| task["degraded"] == true);
    flaky.set(Reading::Freely);
    wait_for("the return", || (flaky.count() == 2).then_some(()));
    let second = flaky.pictures("flaky", 30);
    second.assert_steady(50);
    assert!(second.longest_wait() < Duration::from_millis(700));
    assert_run_of(&pictures(&rig.media.join("tags.flv")), &pictures(&rig.save(&second)), 30);
    rig.until("the mend", &task, |task| task["degraded"] == false);
    assert_eq!(rig.sink.count(), 1);
}

#[test]
fn a_silent_peer_meets_a_deadline_and_holds_up_no_request() {
    let (rig, mute) = (Rig::start(), Server::mute());
    let (origin, frozen) = (rig.live(""), rig.live(""));
    let at = |scheme: &str| format!("{scheme}://127.0.0.1:{}/live/key", mute.port);
    let hasty = |source| with(source, json!({"timeout_seconds": 1}));
    let mut tasks = ["rtmp", "rtmps", "http"].map(|scheme| rig.relay(hasty(live(at(scheme))), scheme)).to_vec();
    tasks.push(rig.relay_to(origin.source(), json!([{"url": at("rtmp")}])));
    tasks.push(rig.relay(hasty(frozen.source()), "frozen"));
    rig.sink.pictures("frozen", 10);
    frozen.set(Mood::Frozen);
    for task in &tasks {
        let reason = rig.reach(task, "retrying")["reason"].to_string();
        assert!(reason.contains("no answer") || reason.contains("no media"), "{reason}");
    }
    for task in &tasks {
        for action in ["pause", "resume", "stop"] {
            let began = Instant::now();
            rig.act(task, action);
            assert!(began.elapsed() < Duration::from_secs(2), "{action} took {:?}", began.elapsed());
        }
    }
    frozen.set(Mood::Up);
    tasks.iter().for_each(|task| assert_eq!(rig.get(task)["state"], "ended"));
}

#[test]
fn a_replaced_key_stays_hidden_through_later_edits() {
    let rig = Rig::start();
    let targets = json!([with(rig.sink.target("a"), json!({"key": "unknown-old-secret"})), rig.sink.target("b")]);
    let origin = rig.live("");
    let task = rig.relay_to(origin.source(), targets);
    rig.until("the refusal", &task, |task| task["targets"][0]["last_error"].to_string().contains("is not a key"));
    rig.call("PATCH", &format!("{task}/targets/a"), json!({"key": "new"}));
    let before = rig.call("PATCH", &task, json!({"labels": {"edit": "second"}}))["targets"][1]["bytes_sent"].as_u64();
    let later =
        |task: &serde_json::Value| task["targets"][1]["bytes_sent"].as_u64() > before.map(|sent| sent + 100_000);
    assert!(!rig.until("a later report", &task, later).to_string().contains("old-secret"));
}

#[test]
fn a_new_timeout_applies_to_the_open_connection() {
    let rig = Rig::start();
    let origin = rig.live("");
    let task = rig.relay(with(origin.source(), json!({"timeout_seconds": 300})), "out");
    rig.reach(&task, "running");
    rig.call("PATCH", &task, json!({"source": {"timeout_seconds": 1}}));
    origin.set(Mood::Frozen);
    assert!(rig.reach(&task, "retrying")["reason"].as_str().unwrap().contains("no media for 1 s"));
}

#[test]
fn no_failure_shows_a_secret() {
    const MARKER: &str = "marker0secret";
    let rig = Rig::configured("log_level = \"debug\"");
    let (web, closed) = (Web::of_files(&rig.media), format!("127.0.0.1:{}", free_port()));
    let rude = Server::start(|_, _| Ok(()));
    let rude = format!("127.0.0.1:{}", rude.port);
    rig.clip("a.mp4", 2.0, "");
    let list = format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nabsent.ts?sign={MARKER}\n#EXT-X-ENDLIST\n");
    std::fs::write(rig.media.join("a.m3u8"), list).unwrap();
    let signed = |path: &str| web.url(&format!("{path}?sign={MARKER}"));
    let sources = [
        live(format!("rtmp://ann:{MARKER}@{rude}/live/show?sign={MARKER}")),
        live(format!("rtsp://ann:{MARKER}@{rude}/show?sign={MARKER}")),
        live(format!("srt://{closed}?streamid={MARKER}&passphrase={MARKER}")),
        live(signed("a.m3u8")),
        playlist(json!([signed("absent.mp4")])),
        json!({"kind": "image", "url": signed("a.mp4")}),
    ];
    let marks = json!({"transcode": {"watermarks": [{"image": signed("a.mp4"), "width_percent": 10}]}});
    let targets = [
        json!({"url": format!("rtmp://{rude}/live"), "key": MARKER}),
        json!({"url": format!("rtsp://ann:{MARKER}@{rude}/live"), "key": MARKER}),
        json!({"url": format!("srt://{closed}"), "key": MARKER, "passphrase": MARKER}),
        with(rig.sink.target("marked"), marks),
    ];
    let mut tasks: Vec<_> =
        (0..).zip(&sources).map(|(n, source)| rig.relay(source.clone(), &format!("t{n}"))).collect();
    tasks.extend(targets.map(|target| rig.relay_to(looped("a.mp4"), json!([target]))));
    let mut shown = rig.send("POST", "/v1/probe", json!({"source": sources[1]})).text();
    for task in tasks {
        shown +=
            &rig.until("a failure", &task, |task| task["state"] == "retrying" || task["state"] == "failed").to_string();
        shown += &rig.get(&format!("{task}/timeline")).to_string();
    }
    for path in ["/v1/events?limit=500", "/v1/audit", "/metrics"] {
        shown += &rig.send("GET", path, Value::Null).text();
    }
    shown += &(json!(rig.bill_lines()).to_string() + &rig.log());
    assert_eq!(shown.lines().find(|line| line.contains(MARKER)), None);
}

#[test]
fn a_thousand_reconnects_leak_nothing() {
    let rig = Rig::start_with(&["--workers", "1"]);
    rig.clip("a.ts", 4.0, "");
    let web = Web::of_files(&rig.media);
    let targets = (0..20).map(|number| rig.sink.target(&format!("t{number}"))).collect();
    let task = rig.relay_to(looped(&web.url("a.ts")), targets);
    let reconnect = |rounds| {
        for _ in 0..rounds {
            let before = rig.sink.count();
            rig.act(&task, "resume");
            wait_for("every target", || (rig.sink.count() >= before.next_multiple_of(20) + 20).then_some(()));
            rig.act(&task, "pause");
        }
    };
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", rig.pid_of("worker", None))).unwrap().count();
    rig.sink.pictures("t19", 1);
    rig.act(&task, "pause");
    reconnect(10);
    let before = (descriptors(), status(&rig, "Threads:"), status(&rig, "VmRSS:"));
    reconnect(50);
    wait_for("descriptors to be closed", || (descriptors() <= before.0 + 4).then_some(()));
    wait_for("threads to end", || (status(&rig, "Threads:") <= before.1 + 2).then_some(()));
    assert!(status(&rig, "VmRSS:") < before.2 + (16 << 10), "{} KiB, from {}", status(&rig, "VmRSS:"), before.2);
}
