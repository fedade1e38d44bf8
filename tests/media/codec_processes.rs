//! The processes that decode and encode: what their deaths cost, and what they are kept from.

use std::collections::BTreeSet;

use relaymeter::media::flv::{AUDIO, VIDEO};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::clips::{BLUE, colour_changes, shape};
use crate::peers::{Publish, Web};
use crate::rig::{Rig, live, looped, playlist, with};
use crate::support::{Service, wait_for};

/// Empty once the process has gone.
fn read(pid: u32, file: &str) -> String {
    String::from_utf8_lossy(&std::fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default()).into_owned()
}

/// The words after a label, in a file such as `status`.
fn field(pid: u32, file: &str, label: &str) -> Vec<String> {
    let text = read(pid, file);
    let rest = text.lines().find_map(|line| line.strip_prefix(label));
    rest.unwrap_or_default().split_whitespace().map(str::to_owned).collect()
}

/// The service and its descendants, zombies included.
fn family(rig: &Rig) -> Vec<u32> {
    let pids = std::fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let parents: Vec<(u32, u32)> =
        pids.filter_map(|pid| Some((pid, field(pid, "status", "PPid:").first()?.parse().ok()?))).collect();
    let (mut family, mut at) = (vec![rig.process.0.id()], 0);
    while let Some(&member) = family.get(at) {
        family.extend(parents.iter().filter(|(_, parent)| *parent == member).map(|(pid, _)| pid));
        at += 1;
    }
    family
}

fn open_files(pid: u32) -> Vec<String> {
    let descriptors = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    descriptors.filter_map(|entry| Some(std::fs::read_link(entry.path()).ok()?.display().to_string())).collect()
}

fn is_codec(pid: &u32) -> bool {
    read(*pid, "cmdline").contains("internal\0codec")
}

fn codecs(rig: &Rig) -> Vec<u32> {
    family(rig).into_iter().filter(is_codec).collect()
}

#[track_caller]
fn only_codec(rig: &Rig) -> u32 {
    wait_for("one codec process", || if let [pid] = codecs(rig)[..] { Some(pid) } else { None })
}

fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

#[track_caller]
fn await_reaping(pid: u32) {
    wait_for("the process to be reaped", || read(pid, "status").is_empty().then_some(()));
}

fn small(rig: &Rig, more: Value) -> Value {
    with(rig.sink.target("small"), json!({"transcode": with(json!({"height": 90}), more)}))
}

/// One connection with one set of headers, whose times only rise and whose sound has no hole.
#[track_caller]
fn assert_unbroken(publish: &Publish) {
    assert_eq!((publish.headers(VIDEO), publish.headers(AUDIO)), (1, 1));
    assert!(publish.video().windows(2).all(|pair| pair[0].time_ms < pair[1].time_ms));
    for pair in publish.audio().windows(2) {
        let (from, to) = (pair[0].time_ms, pair[1].time_ms);
        assert!((from + 1..from + 50).contains(&to), "sound went from {from} to {to} ms");
    }
}

/// Returns the service's log.
fn assert_survives(blow: Signal) -> String {
    let rig = Rig::start_with(&["--log-format", "json"]);
    let origin = rig.live(BLUE);
    rig.image("red.png", "red", "16x16");
    let marked = small(&rig, json!({"watermarks": [{"image": "red.png", "width_percent": 20}]}));
    let task = rig.relay_to(origin.source(), json!([marked, rig.sink.target("copy")]));
    rig.sink.pictures("small", 30);
    // The next process must not depend on it.
    std::fs::remove_file(rig.media.join("red.png")).unwrap();
    let mut last = 0;
    for _ in 0..2 {
        let pid = only_codec(&rig);
        signal(pid, blow);
        await_reaping(pid);
        rig.sink.more_pictures("small", 60);
        last = only_codec(&rig);
    }
    rig.act(&task, "stop");
    rig.sink.whole("copy").assert_steady(50);
    let publish = rig.sink.whole("small");
    assert_unbroken(&publish);
    assert_eq!(colour_changes(&rig.save(&publish), (9, 9)), "R");
    await_reaping(last);
    assert!(codecs(&rig).is_empty());
    rig.log().lines().for_each(|line| assert!(serde_json::from_str::<Value>(line).is_ok(), "{line}"));
    rig.log()
}

#[test]
fn a_transcoder_that_is_killed_costs_no_connection_and_no_sound() {
    assert_eq!(assert_survives(Signal::KILL).matches("was killed by SIGKILL").count(), 2);
}

#[test]
fn a_transcoder_that_hangs_is_replaced() {
    assert!(assert_survives(Signal::STOP).matches("stopped answering").count() >= 2);
}

#[test]
fn a_new_transcoder_keeps_the_formats_that_the_rendition_began_with() {
    let rig = Rig::start();
    rig.clip("a.mp4", 2.0, "");
    rig.clip("b.mp4", 20.0, "-s 120x160 -r 30 -ar 44100 -ac 1 -aspect 3:4");
    let task = rig.relay_to(playlist(json!(["a.mp4", "b.mp4"])), json!([small(&rig, json!({}))]));
    rig.sink.pictures("small", 75);
    let pid = only_codec(&rig);
    signal(pid, Signal::KILL);
    await_reaping(pid);
    rig.sink.more_pictures("small", 50);
    rig.act(&task, "stop");
    let publish = rig.sink.whole("small");
    assert_eq!((publish.headers(VIDEO), publish.headers(AUDIO)), (1, 1));
    assert_eq!(shape(&rig.save(&publish)), "h264 160x90");
}

#[test]
fn a_transcoder_that_keeps_dying_fails_its_own_target_only() {
    let rig = Rig::start();
    let origin = rig.live("");
    let task = rig.relay_to(origin.source(), json!([small(&rig, json!({})), rig.sink.target("copy")]));
    rig.sink.pictures("small", 10);
    for _ in 0..5 {
        let pid = only_codec(&rig);
        signal(pid, Signal::ABORT);
        await_reaping(pid);
    }
    let reason = "the codec process was killed by SIGABRT; it has died 5 times";
    rig.until(reason, &task, |task| task["targets"][0]["last_error"].to_string().contains(reason));
    wait_for("the target to be tried again", || (rig.sink.publishes("small").len() == 2).then_some(()));
    rig.sink.pictures("small", 10);
    rig.act(&task, "stop");
    rig.sink.whole("copy").assert_steady(50);
}

#[test]
fn a_codec_process_has_limits_and_nothing_of_the_services() {
    let variables = [("AWS_SECRET_ACCESS_KEY", "hidden"), ("PGPASSWORD", "hidden"), ("OTHER", "hidden")];
    let service = Service::start_in(&variables, &[]);
    let rig = Rig::around(service);
    let origin = rig.live("");
    // GStreamer's own sockets are the ones that an exec leaves open.
    let peer = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let srt = json!({"name": "srt", "url": format!("srt://{}", peer.local_addr().unwrap())});
    let task = rig.relay_to(origin.source(), json!([rig.sink.target("copy"), srt]));
    rig.sink.pictures("copy", 10);
    rig.call("POST", &format!("{task}/targets"), small(&rig, json!({})));
    rig.sink.pictures("small", 10);

    let pid = only_codec(&rig);
    let environment = read(pid, "environ");
    assert!(environment.contains("GST_REGISTRY_UPDATE"), "{environment}");
    assert!(["hidden", "RELAYMETER_"].iter().all(|word| !environment.contains(word)), "{environment}");
    let others: BTreeSet<_> = family(&rig).into_iter().filter(|other| *other != pid).flat_map(open_files).collect();
    let own = open_files(pid);
    // GStreamer makes sockets for itself.
    let is_harmless = |file: &String| file == "/dev/null" || (file.starts_with("socket:") && !others.contains(file));
    assert!(!own.is_empty() && own.iter().all(is_harmless), "{own:?}");
    assert_eq!(field(pid, "status", "NoNewPrivs:"), ["1"]);
    assert_eq!(field(pid, "limits", "Max core file size")[..2], ["0", "0"]);
    assert!(field(pid, "limits", "Max data size")[0].parse::<u64>().is_ok());
}

#[test]
fn no_other_process_loads_a_video_codec() {
    let rig = Rig::start();
    let origin = rig.live("");
    rig.image("red.png", "red", "64x64");
    let marked = small(&rig, json!({"codec": "h265", "watermarks": [{"image": "red.png", "width_percent": 20}]}));
    let task =
        rig.create(json!({"source": origin.source(), "targets": [marked], "snapshots": {"interval_seconds": 5}}));
    let image = json!({"kind": "image", "url": "red.png"});
    rig.relay(image.clone(), "still");
    assert_eq!(rig.call("POST", "/v1/probe", json!({"source": image}))["health"]["width"], 64);
    rig.sink.pictures("small", 10);
    rig.sink.pictures("still", 10);
    rig.until("a snapshot", &format!("{task}/snapshots"), |list| list["items"][0].is_object());

    let (codecs, others): (Vec<_>, Vec<_>) = family(&rig).into_iter().partition(is_codec);
    let maps = |pids: Vec<u32>| pids.into_iter().map(|pid| read(pid, "maps")).collect::<String>();
    let (codecs, others) = (maps(codecs), maps(others));
    for library in ["libavcodec", "libx264", "libx265", "libgstpng", "libgstjpeg", "libgstgdkpixbuf"] {
        assert!(codecs.contains(library) && !others.contains(library), "{library}");
    }
}

#[test]
fn tasks_share_processes_for_snapshots_which_end_when_idle() {
    let rig = Rig::start();
    rig.clip("a.mp4", 2.0, "");
    let tasks = ["a", "b", "c", "d", "e", "f"].map(|key| {
        let targets = [rig.sink.target(key)];
        rig.create(json!({"source": looped("a.mp4"), "targets": targets, "snapshots": {"interval_seconds": 5}}))
    });
    let count = |task: &str| rig.items(&format!("{task}/snapshots")).len();
    let await_more = || {
        let before = tasks.each_ref().map(|task| count(task));
        wait_for("snapshots", || tasks.iter().zip(before).all(|(task, before)| count(task) > before).then_some(()));
    };
    await_more();
    let first = codecs(&rig);
    await_more();
    assert!(!first.is_empty() && first.iter().all(is_codec), "{first:?} did not last");
    let parents: Vec<_> = codecs(&rig).into_iter().map(|pid| field(pid, "status", "PPid:")).collect();
    assert!(parents.iter().all(|one| parents.iter().filter(|other| *other == one).count() <= 2), "{parents:?}");

    first.iter().for_each(|pid| signal(*pid, Signal::KILL));
    await_more();
    let last = codecs(&rig);
    for task in &tasks {
        rig.act(task, "stop");
    }
    rig.sink.whole("a").assert_steady(200);
    first.into_iter().chain(last).for_each(await_reaping);
}

#[test]
fn a_probe_whose_process_dies_says_so() {
    let rig = Rig::start();
    let (asked, (release, held)) = (std::sync::mpsc::channel(), std::sync::mpsc::channel::<()>());
    let (dir, held) = (rig.media.clone(), parking_lot::Mutex::new(held));
    let web = Web::start(move |request| {
        asked.0.send(()).unwrap();
        let _ = held.lock().recv();
        request.reply_from(&dir)
    });
    let source = live(web.url("slow.flv"));
    let reply = std::thread::scope(|scope| {
        let probe = scope.spawn(|| rig.send("POST", "/v1/probe", json!({"source": source})));
        asked.1.recv_timeout(std::time::Duration::from_secs(60)).unwrap();
        signal(only_codec(&rig), Signal::KILL);
        probe.join().unwrap()
    });
    drop(release);
    assert!(reply.text().contains("the codec process was killed by SIGKILL"), "{}", reply.text());
}
