//! RTSP, in and out, against MediaMTX and GStreamer's server.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::Signal;
use serde_json::json;

use crate::clips::{H265, assert_in_sync_within, assert_run_of, pictures, stream};
use crate::peers::{Authority, MediaMtx, Server, behind_tls};
use crate::rig::{Rig, assert_pictures_captured, broadcast, capture, live, looped, with};
use crate::support::{Process, free_port, is_listening, wait_for};

/// Publishes each clip as `live/camera-NAME`, and gives the URLs once they play.
fn cameras<const N: usize>(rig: &Rig, server: &MediaMtx, clips: [(&str, &Path); N]) -> [(String, Process); N] {
    let cameras = clips.map(|(name, clip)| {
        let url = format!("{}/live/camera-{name}", server.rtsp);
        let origin = broadcast(clip, &format!("-f rtsp -rtsp_transport tcp -muxdelay 0 {url}"));
        server.await_publisher(&format!("live/camera-{name}"));
        (url, origin)
    });
    cameras.iter().for_each(|(url, _)| await_both_tracks(rig, url));
    cameras
}

/// The server passes a camera's track on only after a sender report, and can relate the tracks only once both flow.
fn await_both_tracks(rig: &Rig, url: &str) {
    wait_for("both tracks", || {
        let health = rig.send("POST", "/v1/probe", json!({"source": live(url)})).json()["health"].take();
        (health["video_codec"].is_string() && health["audio_codec"].is_string()).then_some(())
    });
}

fn gstreamers_server(clip: &Path, saved: &Path) -> (Process, u16) {
    let (port, mut python) = (free_port(), std::process::Command::new("/usr/bin/python3"));
    python.args(["-c", include_str!("peers/rtsp_server.py"), &port.to_string()]).args([clip, saved]);
    let server = Process::spawn(&mut python);
    wait_for("the server to listen", || is_listening(port).then_some(()));
    (server, port)
}

/// Answers every request with a redirect.
fn redirecting(location: String) -> Server {
    Server::start(move |socket, _| {
        for line in BufReader::new(&socket).lines() {
            if line?.is_empty() {
                write!(&socket, "RTSP/1.0 302 Moved Temporarily\r\nLocation: {location}\r\n\r\n")?;
            }
        }
        Ok(())
    })
}

#[test]
fn a_transport_stream_is_read_over_tcp_and_udp() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 16.0, "");
    let (_server, port) = gstreamers_server(&clip, &rig.path("saved.mkv"));
    for transport in ["tcp", "udp"] {
        rig.relay(with(live(format!("rtsp://127.0.0.1:{port}/ts")), json!({"transport": transport})), transport);
    }
    ["tcp", "udp"].into_iter().for_each(|key| _ = rig.assert_relays(&clip, key));
}

#[test]
fn rtsps_is_verified_and_redirects_are_followed_but_not_out_of_tls() {
    let authority = Authority::new();
    let rig = Rig::configured(&authority.setting());
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let (clip, port) = (rig.clip("a.mp4", 40.0, ""), url::Url::parse(&server.rtsp).unwrap().port().unwrap());
    let secured = |port, trusted| behind_tls(authority.server("localhost", 2999, trusted), port);
    let url = |front: &Server| format!("rtsps://localhost:{}/live/camera-secure", front.port);
    let front = secured(port, true);
    let moved = redirecting(url(&front));
    let old_url = format!("rtsp://127.0.0.1:{}/old", moved.port);
    rig.relay_to(looped("a.mp4"), json!([{"url": old_url}]));
    server.await_publisher("live/camera-secure");
    await_both_tracks(&rig, &url(&front));
    rig.relay(live(old_url), "back");
    rig.assert_relays(&clip, "back");

    let downgrade = redirecting(format!("{}/live/camera-secure", server.rtsp));
    for (front, words) in [(secured(port, false), "UnknownIssuer"), (secured(downgrade.port, true), "rtsps://")] {
        let reason = rig.failure(live(url(&front)), rig.sink.target("never"));
        assert!(reason.contains(words), "{reason}");
    }
}

#[test]
fn a_tenant_may_use_rtsp_but_not_reach_a_private_address_with_it() {
    let (rig, visits) = (Rig::start(), Arc::new(AtomicUsize::new(0)));
    let counted = visits.clone();
    let camera = Server::start(move |_, _| Ok(_ = counted.fetch_add(1, Ordering::Relaxed)));
    rig.call("POST", "/v1/accounts", json!({"id": "acme"}));
    for transport in ["tcp", "udp"] {
        let source = with(live(format!("rtsp://localhost:{}/a", camera.port)), json!({"transport": transport}));
        let task = rig.create(json!({"account": "acme", "source": source, "recording": {}, "retry": {"attempts": 0}}));
        let reason = rig.reach(&task, "failed")["reason"].to_string();
        assert!(reason.contains("allow_private_networks"), "{reason}");
    }
    assert_eq!(visits.load(Ordering::Relaxed), 0);
}

#[test]
fn gstreamers_server_gives_and_takes_the_stream() {
    let rig = Rig::start();
    let (clip, saved) = (rig.clip("a.mp4", 16.0, ""), rig.path("saved.mkv"));
    let (_server, port) = gstreamers_server(&clip, &saved);
    let targets = json!([rig.sink.target("out"), {"url": format!("rtsp://127.0.0.1:{port}/record")}]);
    rig.relay_to(live(format!("rtsp://127.0.0.1:{port}/play")), targets);
    rig.assert_relays(&clip, "out");
    wait_for("four seconds in the file", || {
        (std::fs::metadata(&saved).ok()?.len() > clip.metadata().ok()?.len() / 3).then_some(())
    });
    std::fs::copy(&saved, rig.path("got.mkv")).unwrap();
    assert_run_of(&pictures(&clip), &pictures(&rig.path("got.mkv")), 100);
}

#[test]
fn a_source_is_read_over_tcp_and_udp() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let (h264, h265) = (rig.clip("a.mp4", 40.0, "-bf 0"), rig.clip("b.mp4", 30.0, &format!("{H265}:bframes=0")));
    let [(a, _first), (b, _second)] = cameras(&rig, &server, [("a", &h264), ("b", &h265)]);
    rig.relay(live(&a), "tcp");
    rig.relay(live(b), "h265");
    rig.relay(with(live(a), json!({"transport": "udp"})), "udp");
    rig.assert_relays(&h264, "tcp");
    rig.assert_relays(&h264, "udp");
    rig.assert_relays(&h265, "h265");
    assert!(server.log().contains("with TCP") && server.log().contains("with UDP"));
}

#[test]
fn b_frames_keep_their_order_and_sync_though_rtp_has_no_decoding_times() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let clip = rig.clip("a.mp4", 30.0, "");
    let [(url, _origin)] = cameras(&rig, &server, [("a", &clip)]);
    // A reader that joins at another kind of picture has another first time.
    let keys = ["one", "two", "three"].map(|key| (key, rig.relay(live(&url), key), rig.sink.pictures(key, 2)).0);
    keys.iter().for_each(|key| _ = rig.assert_relays(&clip, key));
}

#[test]
fn a_cameras_g711_or_opus_becomes_aac() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let alaw = rig.clip("alaw.mkv", 40.0, "-bf 0 -c:a pcm_alaw -ac 1 -af aresample=8000,asetnsamples=160");
    let opus = rig.clip("opus.mkv", 40.0, "-bf 0 -c:a libopus");
    let clips = [("alaw", alaw.as_path()), ("opus", opus.as_path())];
    let cameras = cameras(&rig, &server, clips);
    let tasks: Vec<_> = clips.iter().zip(&cameras).map(|((name, _), (url, _))| rig.relay(live(url), name)).collect();
    for ((name, clip), task) in clips.into_iter().zip(tasks) {
        assert_eq!(stream(&rig.save(&rig.assert_relays(clip, name)), "audio")["codec_name"], "aac");
        assert_eq!(rig.get(&task)["health"]["audio_codec"], name);
    }
}

#[test]
fn a_target_gets_h264_and_h265_and_is_missed_when_it_goes() {
    let rig = Rig::start();
    let Some(mut server) = MediaMtx::start(rig.dir.path()) else { return };
    let runs = [("h264", ""), ("h265", H265)].map(|(name, options)| {
        let (clip, got) = (rig.clip(&format!("{name}.mp4"), 4.0, options), rig.path(&format!("{name}.mkv")));
        let target = json!({"url": format!("{}/live", server.rtsp), "key": name});
        let task = rig.relay_to(looped(&format!("{name}.mp4")), json!([target]));
        server.await_publisher(&format!("live/{name}"));
        (capture(&format!("-i {}?streamid=read:live/{name}", server.srt), &got), got, clip, task)
    });
    let tasks = runs.map(|(player, got, clip, task)| {
        assert_pictures_captured(player, &got, &clip);
        // For SRT readers this server lines the tracks up by their first arrival, which TCP alone may part by 40 ms.
        assert_in_sync_within(&got, 0.12);
        rig.until("a count", &task, |task| task["targets"][0]["bytes_sent"].as_u64() > Some(50_000));
        assert_eq!(rig.get(&task)["state"], "running");
        task
    });
    server.process.kill();
    tasks.iter().for_each(|task| _ = rig.reach(task, "retrying"));
}

#[test]
fn a_targets_sender_reports_keep_the_tracks_in_sync() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let (clip, url) = (rig.clip("a.mp4", 40.0, ""), format!("{}/live/camera-relayed", server.rtsp));
    rig.relay_to(looped("a.mp4"), json!([{"url": url}]));
    server.await_publisher("live/camera-relayed");
    await_both_tracks(&rig, &url);
    rig.relay(live(url), "back");
    rig.assert_relays(&clip, "back");
}

#[test]
fn a_frozen_target_is_noticed() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let origin = rig.live(crate::faults::HEAVY);
    let task = rig.relay_to(origin.source(), json!([{"url": format!("{}/live/a", server.rtsp)}]));
    rig.reach(&task, "running");
    server.process.signal(Signal::STOP);
    rig.reach(&task, "retrying");
}

#[test]
fn logins_are_sent_and_refusals_are_named() {
    let rig = Rig::start();
    let Some(server) = MediaMtx::start(rig.dir.path()) else { return };
    let (clip, url) = (rig.clip("a.mp4", 40.0, "-bf 0"), format!("{}/locked/camera", server.rtsp));
    let as_ann = |password: &str| {
        let password = percent_encoding::utf8_percent_encode(password, percent_encoding::NON_ALPHANUMERIC);
        url.replace("://", &format!("://ann:{password}@"))
    };
    let reason = rig.failure(looped("a.mp4"), json!({"url": as_ann("wrong-password")}));
    assert!(reason.contains("401") || reason.contains("authoriz"), "{reason}");
    rig.relay_to(looped("a.mp4"), json!([{"url": as_ann(MediaMtx::PASSWORD)}]));
    server.await_publisher("locked/camera");
    await_both_tracks(&rig, &as_ann(MediaMtx::PASSWORD));
    rig.relay(with(live(&url), json!({"username": "ann", "password": MediaMtx::PASSWORD})), "out");
    let reason = rig.failure(live(as_ann("wrong-password")), rig.sink.target("never"));
    assert!(reason.contains("401") || reason.contains("authoriz"), "{reason}");
    rig.assert_relays(&clip, "out");
}

#[test]
fn a_server_that_is_absent_or_mute_never_counts_as_reached() {
    let (rig, mute) = (Rig::start(), Server::mute());
    rig.clip("a.mp4", 2.0, "");
    for port in [free_port(), mute.port] {
        let url = format!("rtsp://127.0.0.1:{port}/live");
        let source = with(live(&url), json!({"timeout_seconds": 1}));
        assert!(rig.failure(source, rig.sink.target("never")).starts_with("source"));
        assert!(rig.failure(looped("a.mp4"), json!({"url": url})).contains("RTSP"));
    }
    assert!(rig.items("/v1/tasks").iter().all(|task| task["targets"][0]["bytes_sent"] == 0));
}
