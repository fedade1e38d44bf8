//! Encoders that publish over SRT and UDP.

use std::net::UdpSocket;

use rustix::process::Signal;
use serde_json::json;

use crate::clips::{assert_run_of, pictures};
use crate::ingest::KEY;
use crate::peers::LossyLink;
use crate::rig::{Rig, broadcast};
use crate::support::{free_port, signal};

const PASSPHRASE: &str = "nobody-else-knows";

fn start_srt(flags: &[&str]) -> (Rig, u16) {
    let port = free_port();
    (Rig::start_with(&[&["--srt-listen", &format!("127.0.0.1:{port}")], flags].concat()), port)
}

fn srt(port: u16, options: &str) -> String {
    format!("-f mpegts srt://127.0.0.1:{port}?streamid={options}")
}

#[test]
fn one_srt_port_serves_each_task_and_outlasts_reloads_and_the_controller() {
    let (rig, port) = start_srt(&[]);
    let (clip, other_key) = (rig.clip("a.flv", 50.0, ""), "another-key-for-another-task");
    let tasks =
        [(KEY, "out"), (other_key, "other")].map(|(key, out)| rig.relay(json!({"kind": "ingest", "key": key}), out));
    let spelled_out = format!("-srt_streamid #!::r={other_key},m=publish -f mpegts srt://127.0.0.1:{port}");
    let (first, _second) = (broadcast(&clip, &srt(port, KEY)), broadcast(&clip, &spelled_out));
    rig.assert_relays(&clip, "other");
    for refused in [KEY, "some-other-key-altogether"] {
        assert!(!broadcast(&clip, &srt(port, refused)).wait().success());
    }
    rig.reload();
    signal(rig.pid_of("controller", None), Signal::KILL);
    rig.sink.more_pictures("out", 50);
    rig.assert_relays(&clip, "out");
    assert_eq!(rig.sink.count(), 2);

    // A goodbye is no outage, so no retry is billed.
    first.signal(Signal::INT);
    assert_eq!(rig.reach(&tasks[0], "retrying")["reason"], "publisher_left");
    assert_eq!(rig.items(&format!("{}/timeline", tasks[0])).last().unwrap()["billable"], false);
    let _again = broadcast(&clip, &srt(port, KEY));
    rig.reach(&tasks[0], "running");
}

#[test]
fn a_passphrase_must_match_and_shuts_out_rtmp() {
    let rtmp = format!("127.0.0.1:{}", free_port());
    let (rig, port) = start_srt(&["--ingest-listen", &rtmp]);
    let (clip, open_key) = (rig.clip("a.flv", 20.0, ""), "a-key-without-a-passphrase");
    let task = rig.relay(json!({"kind": "ingest", "key": KEY, "passphrase": PASSPHRASE}), "out");
    rig.relay(json!({"kind": "ingest", "key": open_key}), "other");
    for (output, cause) in [
        (srt(port, KEY), "and it has none"),
        (srt(port, &format!("{KEY}&passphrase=not-the-right-one")), "is not its task's"),
        (srt(port, &format!("{open_key}&passphrase={PASSPHRASE}")), "its task has none"),
        (srt(port, &format!("{open_key}&transtype=file")), "in live mode"),
        (format!("-f flv rtmp://{rtmp}/live/{KEY}"), "takes only SRT"),
    ] {
        assert!(!broadcast(&clip, &output).wait().success(), "{output}");
        crate::support::wait_for(cause, || rig.log().contains(cause).then_some(()));
    }
    for bytes in [16, 32] {
        let encoder = broadcast(&clip, &srt(port, &format!("{KEY}&passphrase={PASSPHRASE}&pbkeylen={bytes}")));
        rig.reach(&task, "running");
        rig.sink.more_pictures("out", 25);
        encoder.signal(Signal::INT);
        rig.reach(&task, "retrying");
    }
    let log = rig.log() + &rig.get(&task).to_string();
    assert!([KEY, PASSPHRASE, "panicked"].iter().all(|word| !log.contains(word)), "{log}");
}

#[test]
fn srt_loses_no_picture_on_a_path_that_loses_one_packet_in_twenty() {
    let (rig, port) = start_srt(&[]);
    let (clip, path) = (rig.clip("a.flv", 30.0, "-vf noise=alls=30:allf=t -b:v 2M"), LossyLink::to(port, 5));
    let task = rig.relay(json!({"kind": "ingest", "key": KEY}), "out");
    // Enough that a busy machine's own pauses do not count as the path's.
    let _encoder = broadcast(&clip, &srt(path.port, &format!("{KEY}&latency=1000000")));
    let publish = rig.sink.pictures("out", 300);
    assert_run_of(&pictures(&clip), &pictures(&rig.save(&publish)), 295);
    let link = rig.get(&task)["health"]["ingest"].take();
    let [loss, trip] = ["loss_percent", "round_trip_ms"].map(|figure| link[figure].as_f64().unwrap());
    assert!(path.lost() > 100 && (2.0..15.0).contains(&loss) && trip > 0.0, "{link} with {} lost", path.lost());
    assert_eq!((&link["protocol"], &link["latency_ms"]), (&json!("srt"), &json!(1000)));
}

#[test]
fn udp_is_taken_bare_in_rtp_and_from_a_group() {
    let ports = [(); 3].map(|()| free_port());
    let range = format!("127.0.0.1:{}-{}", ports.iter().min().unwrap(), ports.iter().max().unwrap());
    let rig = Rig::start_with(&["--udp-listen", &range]);
    let (clip, [bare, rtp, group]) = (rig.clip("a.flv", 50.0, ""), ports);
    let source = |key: &str, udp| json!({"kind": "ingest", "key": format!("{KEY}-{key}"), "udp": udp});
    let squatter = UdpSocket::bind(("127.0.0.1", bare)).unwrap();
    let task = rig.relay(source("bare", json!({"port": bare})), "bare");
    rig.await_warning(&task, &format!("cannot listen on UDP port {bare}"));
    drop(squatter);
    rig.relay(source("rtp", json!({"port": rtp, "sender": "127.0.0.1"})), "rtp");
    rig.relay(source("group", json!({"port": group, "group": "239.255.7.7"})), "group");
    let outputs = [
        format!("-f mpegts udp://127.0.0.1:{bare}"),
        format!("-f rtp_mpegts rtp://127.0.0.1:{rtp}?rtcpport={}", free_port()),
        format!("-f mpegts udp://239.255.7.7:{group}?pkt_size=1316&localaddr=127.0.0.1&ttl=0"),
    ];
    let _encoders = outputs.map(|output| broadcast(&clip, &output));
    rig.reach(&task, "running");
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&[0x47; 1316], ("127.0.0.1", bare)).unwrap();
    rig.reload();
    for key in ["bare", "rtp", "group"] {
        rig.assert_relays(&clip, key);
    }
    assert_eq!((rig.sink.count(), &rig.get(&task)["warnings"]), (3, &json!([])));

    for (udp, status) in [(json!({"port": bare}), 409), (json!({"port": 9}), 422)] {
        assert_eq!(
            rig.send("POST", "/v1/tasks", json!({"source": source("late", udp), "playback": {}})).status,
            status
        );
    }
    rig.act(&task, "stop");
    crate::support::wait_for("the port to be free", || UdpSocket::bind(("127.0.0.1", bare)).ok());
}
