//! The service's own certificate.

use std::io::{Read, Write};

use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

use crate::clips::{assert_run_of, pictures};
use crate::ingest::KEY;
use crate::peers::{Authority, Viewer};
use crate::playback::watch;
use crate::rig::{Rig, broadcast};
use crate::support::{free_port, is_running, signal, wait_for};

fn start(authority: &Authority, flags: &[&str]) -> (Rig, TempDir) {
    let dir = TempDir::new().unwrap();
    authority.issue_into(dir.path());
    let [chain, key] = ["cert.pem", "key.pem"].map(|name| dir.path().join(name).display().to_string());
    (Rig::start_with(&[&["--tls-cert", &chain, "--tls-key", &key], flags].concat()), dir)
}

fn tls_process(rig: &Rig) -> u32 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", rig.pid_of("controller", None))).unwrap().flatten();
    let children: String =
        threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("children")).ok()).collect();
    children.trim().parse().unwrap()
}

#[test]
fn encoders_and_viewers_keep_their_tls_through_a_new_certificate_and_the_controllers_death() {
    let ([old, new], ingest) = ([Authority::new(), Authority::new()], format!("127.0.0.1:{}", free_port()));
    let (rig, dir) = start(&old, &["--ingest-tls-listen", &ingest]);
    let clip = rig.clip("a.flv", 50.0, "");
    let playback = json!({"protocols": ["hls", "flv"], "access": "public"});
    let source = json!({"kind": "ingest", "key": KEY});
    let task =
        rig.create(json!({"id": "tv", "source": source, "targets": [rig.sink.target("out")], "playback": playback}));
    let _encoder = broadcast(&clip, &format!("-f flv rtmps://{ingest}/live/{KEY}"));
    rig.reach(&task, "running");
    let [mut viewer, mut stream] = [(); 2].map(|()| Viewer::over_tls(&rig.url, old.client()));
    stream.get("/play/tv/live.flv");
    watch(&mut viewer, "");

    std::fs::write(dir.path().join("key.pem"), rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
    let refusal = rig.command().arg("reload").output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("the key is not that of"), "{refusal:?}");
    new.issue_into(dir.path());
    rig.reload();
    Viewer::over_tls(&rig.url, new.client()).get("/healthz");
    assert!(Viewer::over_tls(&rig.url, old.client()).ask("/healthz").is_err());
    let controller = rig.pid_of("controller", None);
    signal(controller, Signal::KILL);
    // A request that reaches it while it dies is lost with it.
    wait_for("its end", || (!std::fs::exists(format!("/proc/{controller}")).unwrap()).then_some(()));
    watch(&mut viewer, "");
    viewer.get("/healthz");

    rig.sink.more_pictures("out", 50);
    rig.assert_relays(&clip, "out");
    rig.act(&task, "stop");
    std::fs::write(rig.path("got.flv"), stream.read(u64::MAX)).unwrap();
    assert_run_of(&pictures(&clip), &pictures(&rig.path("got.flv")), 90);
    assert_eq!(rig.sink.count(), 1);
}

#[test]
fn the_tls_process_is_replaced_and_leaves_no_orphan() {
    let authority = Authority::new();
    let (mut rig, _dir) = start(&authority, &[]);
    let connect = |rig: &Rig| {
        wait_for("an answer over TLS", || {
            let mut viewer = Viewer::over_tls(&rig.url, authority.client());
            viewer.ask("/healthz").is_ok().then_some(viewer)
        })
    };
    for blow in [Signal::KILL, Signal::STOP] {
        connect(&rig);
        signal(tls_process(&rig), blow);
    }
    let (open, outdated) = (connect(&rig), tls_process(&rig));
    rig.reload();
    drop(open);
    wait_for("the old one to go with its last connection", || (!is_running(outdated)).then_some(()));
    let (_open, last) = (connect(&rig), tls_process(&rig));
    rig.service.kill();
    wait_for("it to go with the service", || (!is_running(last)).then_some(()));
}

#[test]
fn plain_http_from_another_address_is_told_to_use_https() {
    let (rig, _dir) = start(&Authority::new(), &[]);
    let address = |text: &str| socket2::SockAddr::from(text.parse::<std::net::SocketAddr>().unwrap());
    let mut socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&address("127.0.0.2:0")).unwrap();
    socket.connect(&address(rig.url.trim_start_matches("http://"))).unwrap();
    socket.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.1 400") && reply.contains("use https://"), "{reply}");
}
