//! Viewers: what they get, who may be one, and what they cost.

use std::process::Command;

use serde_json::{Value, json};

use crate::clips::{self, H265, assert_run_of, pictures};
use crate::peers::{Viewer, listed};
use crate::rig::{Rig, assert_captured, assert_pictures_captured, capture, looped};
use crate::support::{Postgres, Process, TOKEN, decimal, wait_for};

const CDN_SECRET: &str = "between-the-cdn-and-us";

/// Fetches the first variant's playlist and newest segment.
pub fn watch(viewer: &mut Viewer, query: &str) -> String {
    let index = viewer.get(&format!("/play/tv/index.m3u8{query}")).text();
    let playlist = viewer.get(&format!("/play/tv/{}", listed(&index)[0])).text();
    viewer.get(&format!("/play/tv/{}", listed(&playlist).last().unwrap()));
    playlist
}

#[test]
fn ffmpeg_and_gstreamer_get_the_sources_own_pictures_over_both_protocols() {
    let rig = Rig::start();
    let clip = rig.clip("a.flv", 40.0, "");
    // They join at once, when the playlist is at its shortest.
    rig.show(looped("a.flv"), json!({"low_latency": true}));
    let url = |name| format!("{}/play/tv/{name}", rig.url);
    let [hls, flv, piped] = ["hls.mp4", "got.flv", "gstreamer.mkv"].map(|name| rig.path(name));
    let captures = [("index.m3u8", &hls), ("live.flv", &flv)]
        .map(|(name, file)| (capture(&format!("-i {}", url(name)), file), file));
    let line = format!(
        "-q urisourcebin uri={} ! parsebin ! h264parse ! identity eos-after=110 ! matroskamux ! filesink location={}",
        url("index.m3u8"),
        piped.display()
    );
    let mut gstreamer =
        Process::spawn(Command::new("gst-launch-1.0").args(line.split(' ')).env("no_proxy", "127.0.0.1"));
    captures.into_iter().for_each(|(capture, file)| assert_captured(capture, file, &clip));
    assert!(gstreamer.wait().success());
    assert_run_of(&pictures(&clip), &pictures(&piped), 100);
}

#[test]
fn the_multivariant_playlist_tells_the_truth_of_each_variant() {
    let rig = Rig::start();
    let clip = rig.clip("a.mp4", 20.0, H265);
    rig.show(looped("a.mp4"), json!({"protocols": ["hls"], "renditions": [{"height": 90, "bitrate_kbps": 200, "keyframe_interval_seconds": 1}]}));
    let (copy, mut viewer) = (rig.path("got.mp4"), Viewer::of(&rig.url));
    assert_pictures_captured(capture(&format!("-i {}/play/tv/original.m3u8", rig.url), &copy), &copy, &clip);
    let playlists =
        ["original", "rendition-1"].map(|name| viewer.get(&format!("/play/tv/{name}.m3u8?viewer=1")).text());
    let index = viewer.get("/play/tv/index.m3u8").text();
    let lines = index.lines().filter(|line| line.starts_with("#EXT-X-STREAM-INF"));
    let expected = [("hevc 320x180", "hvc1.1.6.L"), ("h264 160x90", "avc1.")];
    assert_eq!(lines.clone().count(), 2, "{index}");
    for ((line, playlist), (shape, codec)) in lines.zip(&playlists).zip(expected) {
        let header = playlist.split_once("#EXT-X-MAP:URI=\"").unwrap().1.split('"').next().unwrap();
        let [header, segment] = [header, listed(playlist)[1]].map(|name| viewer.get(&format!("/play/tv/{name}")).body);
        std::fs::write(&copy, [header, segment.clone()].concat()).unwrap();
        assert_eq!(clips::shape(&copy), shape);
        assert!(line.ends_with(&format!("mp4a.40.2\",RESOLUTION={}", &shape[5..])) && line.contains(codec), "{line}");
        let peak: usize = line.split(['=', ',']).nth(1).unwrap().parse().unwrap();
        assert!(
            (peak / 4..=peak * 21 / 20).contains(&(segment.len() * 8)),
            "{} bytes in a second of {line}",
            segment.len()
        );
    }
    assert!(viewer.ask("/play/tv/live.flv").unwrap().text().contains("protocols has no flv"));
}

#[test]
fn tokens_sites_and_the_limit_decide_who_watches() {
    let rig = Rig::start();
    rig.clip("a.flv", 4.0, "");
    let task = rig.show(looped("a.flv"), json!({"access": "signed", "max_viewers": 1}));
    let later = rig
        .create(json!({"id": "later", "source": looped("a.flv"), "playback": {}, "start_at": "2099-01-01T00:00:00Z"}));
    assert_eq!(rig.get(&later)["variants"]["original"]["state"], "idle");
    let query = |task: &str| {
        format!("?token={}", rig.call("POST", &format!("{task}/playback-tokens"), json!({}))["token"].as_str().unwrap())
    };
    let (own, other, mut viewer) = (query(&task), query(&later), Viewer::of(&rig.url));
    for (path, status) in [
        ("tv/index.m3u8".to_owned(), 403),
        (format!("tv/live.flv{other}"), 403),
        ("later/index.m3u8".to_owned(), 403),
        (format!("later/index.m3u8{other}"), 503),
        (format!("tv/..%2F..%2Fsecret-key{own}"), 404),
        ("none/index.m3u8".to_owned(), 404),
    ] {
        let reply = Viewer::of(&rig.url).ask(&format!("/play/{path}")).unwrap();
        assert_eq!(
            (reply.status, reply.headers["access-control-allow-origin"].to_str().unwrap()),
            (status, "*"),
            "{path}"
        );
    }
    let playlist = watch(&mut viewer, &own);
    assert_eq!(
        Viewer::of(&rig.url)
            .ask(&format!("/play/tv/{}", listed(&playlist)[0].split('?').next().unwrap()))
            .unwrap()
            .status,
        403
    );
    assert_eq!(viewer.ask(&format!("/play/tv/live.flv{own}")).unwrap().status, 429);
    rig.until("a viewer", &task, |task| task["audience"]["viewers"] == 1);

    // The same connection goes back and forth between the worker and the API.
    viewer.headers = format!("authorization: Bearer {TOKEN}\r\n");
    assert_eq!(viewer.get(&task).json()["id"], "tv");
    rig.call(
        "PATCH",
        &task,
        json!({"playback": {"access": "public", "max_viewers": null, "referrers": ["fans.example"]}}),
    );
    wait_for("other sites to be refused", || {
        Viewer::of(&rig.url).ask("/play/tv/index.m3u8").unwrap().text().contains("only on the sites").then_some(())
    });
    let policy = viewer.get("/play/tv/").headers["content-security-policy"].clone();
    assert!(policy.to_str().unwrap().ends_with("frame-ancestors 'self' http://fans.example:* https://fans.example:*"));
    viewer.headers = "origin: https://fans.example\r\n".to_owned();
    watch(&mut viewer, "");
}

#[test]
fn the_meters_hold_what_was_received() {
    let rig = Rig::start();
    rig.clip("a.flv", 4.0, "");
    let task = rig.show(looped("a.flv"), json!({"cdn_secret": CDN_SECRET}));
    let plain = rig.relay(looped("a.flv"), "out");
    let [mut viewer, mut cdn, mut monitor, mut stream] = [(); 4].map(|()| Viewer::of(&rig.url));
    cdn.headers = format!("x-cdn-secret: {CDN_SECRET}\r\n");
    stream.get("/play/tv/live.flv");
    stream.read(200_000);
    watch(&mut viewer, "");
    let playlist = watch(&mut cdn, "");
    assert_eq!(cdn.get(&format!("/play/tv/{}", listed(&playlist)[0])).headers["cache-control"], "public, max-age=3600");
    watch(&mut monitor, &format!("?token={}", rig.get(&format!("{task}/monitor"))["token"].as_str().unwrap()));
    rig.until("two viewers", &task, |task| task["audience"]["viewers"] == 2);
    rig.act(&task, "stop");
    stream.read(u64::MAX);
    let received = (viewer.received + stream.received) as f64;
    assert!(rig.await_usage(&task, "cdn_bytes", received * 0.9) <= received);
    assert_eq!(rig.usage(&task, "origin_bytes"), cdn.received as f64);
    let (seconds, channel) = (rig.usage(&task, "task_time"), rig.usage(&task, "channel_time"));
    assert!(
        channel > 0.0 && channel <= 2.0 * seconds && rig.usage(&task, "package_bytes") > 200_000.0,
        "{channel} of {seconds}"
    );
    assert_eq!(
        ["cdn_bytes", "origin_bytes", "package_bytes", "channel_time"].map(|meter| rig.usage(&plain, meter)),
        [0.0; 4]
    );
    wait_for("the end of the playlist", || {
        viewer.get("/play/tv/original.m3u8?viewer=1").text().ends_with("#EXT-X-ENDLIST\n").then_some(())
    });

    let lines = rig.bill_lines();
    for charge in ["delivery", "origin", "packaging", "channel"] {
        assert!(
            lines.iter().any(|line| line["charge"] == charge && !line["amount"].is_null()),
            "{charge} in {lines:?}"
        );
    }
}

#[test]
fn the_shipped_delivery_plans_bill_real_traffic() {
    let rig = Rig::start_with(&["--region", "singapore"]);
    let origin = rig.live("-vf noise=alls=100:allf=t -qp 20");
    let plans = [("traffic", "delivery packaging origin"), ("peak", "delivery"), ("p95", "packaging")];
    let tasks = plans.map(|(id, _)| {
        rig.call(
            "POST",
            "/v1/accounts",
            json!({"id": id, "plan": format!("huawei-live-{id}"), "allow_private_networks": true}),
        );
        let playback = json!({"access": "public", "cdn_secret": CDN_SECRET});
        rig.create(json!({"id": id, "account": id, "source": origin.source(), "playback": playback}))
    });
    for ((id, charges), task) in plans.into_iter().zip(tasks) {
        rig.reach(&task, "running");
        for headers in [String::new(), format!("x-cdn-secret: {CDN_SECRET}\r\n")] {
            let mut viewer = Viewer::of(&rig.url);
            viewer.headers = headers;
            let playlist = viewer.get(&format!("/play/{id}/original.m3u8?viewer=1")).text();
            (0..40).for_each(|_| _ = viewer.get(&format!("/play/{id}/{}", listed(&playlist)[0])));
        }
        rig.act(&task, "stop");
        let today: chrono::NaiveDate =
            rig.get(&format!("/v1/accounts/{id}"))["today"].as_str().unwrap().parse().unwrap();
        let lines = format!("/v1/exports/{}?to={today}&account={id}&format=json", today.pred_opt().unwrap());
        for charge in charges.split(' ') {
            let is_billed = |line: &Value| line["charge"] == charge && !decimal(&line["amount"]).is_zero();
            rig.until(&format!("{charge} under {id}"), &lines, |lines| {
                lines["items"].as_array().unwrap().iter().any(is_billed)
            });
        }
    }
}

#[test]
fn a_viewer_who_reads_nothing_holds_nobody_back_and_is_not_billed_for_it() {
    let rig = Rig::start();
    rig.clip("a.flv", 4.0, "-vf noise=alls=100:allf=t -qp 12");
    let task = rig.show(looped("a.flv"), json!({}));
    rig.call("POST", &format!("{task}/targets"), rig.sink.target("out"));
    let [mut stuck, mut keen] = [(); 2].map(|()| Viewer::of(&rig.url));
    for viewer in [&mut stuck, &mut keen] {
        viewer.get("/play/tv/live.flv");
    }
    let watched = keen.read(12 << 20);
    rig.sink.pictures("out", 50).assert_steady(75);
    rig.act(&task, "stop");
    keen.read(u64::MAX);
    assert!(rig.await_usage(&task, "cdn_bytes", (12 << 20).into()) < (keen.received + (4 << 20)) as f64);
    std::fs::write(rig.path("keen.flv"), watched).unwrap();
    let times =
        Vec::from_iter(clips::frames(&clips::read_tags(&rig.path("keen.flv")), 9).iter().map(|tag| tag.time_ms));
    assert!(times.len() > 50 && times.windows(2).all(|pair| pair[1] - pair[0] <= 75), "{times:?}");
}

#[test]
fn any_node_answers_for_a_task_and_its_viewers_are_metered_once() {
    let postgres = Postgres::start();
    let [here, there] =
        ["a", "b"].map(|name| Rig::start_with(&["--database-url", &postgres.url, "--node-id", name, "--region", name]));
    let clip = here.clip("a.flv", 40.0, "");
    let playback = json!({"protocols": ["hls", "flv"], "segment_seconds": 1});
    std::fs::copy(&clip, there.media.join("a.flv")).unwrap();
    let task = there.create(json!({"id": "tv", "region": "a", "source": looped("a.flv"), "playback": playback}));
    there.reach(&task, "running");
    let query = format!(
        "?token={}",
        there.call("POST", &format!("{task}/playback-tokens"), json!({}))["token"].as_str().unwrap()
    );
    let mut viewer = Viewer::of(&there.url);
    assert_eq!(viewer.ask("/play/tv/index.m3u8").unwrap().status, 403);
    watch(&mut viewer, &query);
    assert_eq!(there.await_usage(&task, "cdn_bytes", viewer.received as f64), viewer.received as f64);
    let copy = there.path("got.flv");
    assert_captured(capture(&format!("-i {}/play/tv/live.flv{query}", there.url), &copy), &copy, &clip);
    assert_eq!(there.get(&task)["node"], Value::from("a"));
}
