//! RTMP and RTMPS, in and out.

use std::net::TcpStream;

use relaymeter::media::flv::{AUDIO, VIDEO};
use serde_json::json;

use crate::clips::{H265, assert_run_of, frames, pictures, read_tags};
use crate::peers::{Authority, MediaMtx, Server, Sink, Web, behind_tls};
use crate::rig::{Rig, assert_captured, broadcast, capture, live, looped, playlist, with};
use crate::support::{Process, ffmpeg, free_port, nginx_rtmp, wait_for};

#[test]
fn nginx_to_nginx_carries_the_sources_own_frames() {
    let rig = Rig::start();
    let (clip, (_nginx, app)) = (rig.clip("a.flv", 30.0, ""), nginx_rtmp(rig.dir.path()));
    let (_origin, got) = (broadcast(&clip, &format!("-f flv {app}/in")), rig.path("got.flv"));
    let player = capture(&format!("-i {app}/out"), &got);
    rig.relay_to(live(format!("{app}/in")), json!([{"url": app, "key": "out"}]));
    assert_captured(player, &got, &clip);
    for kind in [VIDEO, AUDIO] {
        let bodies = |path| frames(&read_tags(path), kind).into_iter().map(|tag| tag.body).collect::<Vec<_>>();
        let (sent, received) = (bodies(&clip), bodies(&got));
        assert!(sent.windows(received.len()).any(|run| run == received), "track {kind} was changed");
    }
}

#[test]
fn latency_changes_on_air_with_no_frame_lost_or_altered() {
    let rig = Rig::start();
    let (clip, (_nginx, app)) = (rig.clip("a.flv", 60.0, ""), nginx_rtmp(rig.dir.path()));
    let _origin = broadcast(&clip, &format!("-f flv {app}/in"));
    let task = rig.relay(live(format!("{app}/in")), "out");
    rig.sink.pictures("out", 50);
    for latency in ["low", "normal", "low"] {
        assert_eq!(rig.call("PATCH", &task, json!({"latency": latency}))["latency"], latency);
        rig.sink.more_pictures("out", 50);
    }
    let bodies = |tags: Vec<relaymeter::media::flv::Tag>| Vec::from_iter(tags.into_iter().map(|tag| tag.body));
    let (sent, got) = (bodies(frames(&read_tags(&clip), VIDEO)), bodies(rig.sink.pictures("out", 200).video()));
    assert!(sent.windows(got.len()).any(|run| run == got) && rig.sink.count() == 1);
    assert_eq!(rig.send("PATCH", &task, json!({"latency": "none"})).json()["field"], "latency");
}

#[test]
fn ffmpeg_listening_gets_every_frame_and_the_bytes_are_counted() {
    let rig = Rig::start();
    let (clip, got, port) = (rig.clip("a.flv", 3.0, ""), rig.path("got.flv"), free_port());
    let listen = format!("-listen 1 -i rtmp://127.0.0.1:{port}/live/key -c copy {}", got.display());
    let mut listener = Process::spawn(&mut ffmpeg(&listen));
    let (counted, counts) = std::sync::mpsc::channel();
    let tap = Server::start(move |mut client, _| {
        // ffmpeg takes one connection only, so the first that succeeds must be the real one.
        let mut server = wait_for("ffmpeg to listen", || TcpStream::connect(("127.0.0.1", port)).ok());
        let (mut from, mut to) = (server.try_clone()?, client.try_clone()?);
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        counted.send(std::io::copy(&mut client, &mut server)?).unwrap();
        server.shutdown(std::net::Shutdown::Write)
    });
    let task =
        rig.relay_to(playlist(json!(["a.flv"])), json!([{"url": format!("rtmp://127.0.0.1:{}/live/key", tap.port)}]));
    let sent = rig.reach(&task, "ended")["targets"][0]["bytes_sent"].as_f64().unwrap();
    listener.wait();
    assert_eq!(pictures(&got), pictures(&clip));
    let received = wait_for("the count", || counts.try_recv().ok()) as f64;
    assert!((sent / received - 1.0).abs() < 0.01, "{sent} sent, {received} received");
    assert_eq!(rig.await_usage(&task, "relay_bytes", sent), sent);
}

#[test]
fn mediamtx_takes_and_gives_h264_and_h265() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let clips = [("h264", ""), ("h265", H265)].map(|(name, options)| {
        let clip = rig.clip(&format!("{name}.mp4"), 4.0, options);
        rig.relay_to(looped(&format!("{name}.mp4")), json!([{"url": format!("{}/live/{name}", server.rtmp)}]));
        server.await_publisher(&format!("live/{name}"));
        rig.relay(live(format!("{}/live/{name}", server.rtmp)), name);
        (name, clip)
    });
    clips.iter().for_each(|(name, clip)| _ = rig.assert_relays(clip, name));
}

#[test]
fn keys_and_applications_are_sent_byte_for_byte() {
    let rig = Rig::start();
    let (origin, base) = (rig.live(""), format!("rtmp://127.0.0.1:{}", rig.sink.port()));
    let cases = [
        (json!({"url": format!("{base}/live"), "key": "k?a=1&b=x%2By"}), "live", "k?a=1&b=x%2By"),
        (json!({"url": format!("{base}/live/"), "key": "?name=x&key=y"}), "live", "?name=x&key=y"),
        (json!({"url": format!(" {base}/live\n"), "key": " 123:abc\r\n"}), "live", "123:abc"),
        (json!({"url": format!("{base}/live2?backup=1"), "key": "spare"}), "live2?backup=1", "spare"),
        (json!({"url": format!("{base}/a/b/whole?sign=x/y")}), "a/b", "whole?sign=x/y"),
    ];
    rig.relay_to(origin.source(), cases.iter().map(|(target, ..)| target.clone()).collect());
    for (_, app, key) in cases {
        assert_eq!(rig.sink.pictures(key, 1).app, app);
    }
}

#[test]
fn a_login_is_answered_as_ffmpeg_answers_it() {
    let rig = Rig::start();
    let clip = rig.clip("a.flv", 10.0, "");
    rig.sink.require_login("right-password");
    let as_ann = |password: &str, key: &str| format!("rtmp://ann:{password}@127.0.0.1:{}/live/{key}", rig.sink.port());
    let _control = broadcast(&clip, &format!("-f flv {}", as_ann("right-password", "ffmpeg")));
    rig.relay_to(looped("a.flv"), json!([{"url": as_ann("right-password", "ours")}]));
    ["ffmpeg", "ours"].iter().for_each(|key| _ = rig.sink.pictures(key, 1));
    let reason = rig.failure(looped("a.flv"), json!({"url": as_ann("wrong-password", "refused")}));
    assert!(reason.contains("authfailed") && !reason.contains("wrong-password"), "{reason}");
    assert!(rig.failure(looped("a.flv"), rig.sink.target("nameless")).contains("need auth"));
}

#[test]
fn mediamtx_takes_and_gives_av1_and_vp9() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let (av1, vp9) = ("-c:v libaom-av1 -usage realtime -cpu-used 8", "-c:v libvpx-vp9 -deadline realtime -cpu-used 8");
    for (codec, options) in [("av1", av1), ("vp9", vp9)] {
        let (name, url) = (format!("{codec}.mkv"), format!("{}/live/{codec}", server.rtmp));
        let (clip, asks) = (rig.clip(&name, 2.0, options), json!({"extra_codecs": [codec]}));
        rig.relay_to(looped(&name), json!([with(json!({"url": url}), asks.clone())]));
        server.await_publisher(&format!("live/{codec}"));
        rig.relay_to(live(&url), json!([with(rig.sink.target(codec), asks)]));
        assert_run_of(&pictures(&clip), &pictures(&rig.save(&rig.sink.pictures(codec, 60))), 55);
    }
}

#[test]
fn rtmps_and_https_verify_the_certificate() {
    let authority = Authority::new();
    let (rig, tls) =
        (Rig::configured(&authority.setting()), |name, last_year, trusted| authority.server(name, last_year, trusted));
    let target = |sink: &Sink| json!({"url": format!("rtmps://localhost:{}/live/key", sink.port())});
    let (clip, good) = (rig.clip("a.flv", 30.0, ""), tls("localhost", 2999, true));

    let sink = Sink::with_tls(Some(good.clone()));
    rig.relay_to(looped("a.flv"), json!([target(&sink)]));
    assert_eq!(sink.pictures("key", 25).server_name.as_deref(), Some("localhost"));

    let ((_nginx, app), web) = (nginx_rtmp(rig.dir.path()), Web::of_files(&rig.media));
    let _origin = broadcast(&clip, &format!("-f flv {app}/in"));
    let fronts = [("rtmps", app, "live/in"), ("https", web.url(""), "a.flv")].map(|(scheme, behind, path)| {
        let front = behind_tls(good.clone(), url::Url::parse(&behind).unwrap().port().unwrap());
        rig.relay(live(format!("{scheme}://localhost:{}/{path}", front.port)), scheme);
        (scheme, front)
    });
    fronts.iter().for_each(|(scheme, _)| _ = rig.assert_relays(&clip, scheme));

    for (bad, words) in [
        (tls("other.example", 2999, true), "not valid for name"),
        (tls("localhost", 2001, true), "expired"),
        (tls("localhost", 2999, false), "UnknownIssuer"),
    ] {
        let sink = Sink::with_tls(Some(bad));
        let reason = rig.failure(looped("a.flv"), with(target(&sink), json!({"name": "bad"})));
        assert!(reason.contains(words) && sink.count() == 0, "{reason}");
    }
}
