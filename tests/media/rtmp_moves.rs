//! RTMP servers that send their clients elsewhere.

use serde_json::json;

use crate::clips::{is_keyframe, pictures};
use crate::peers::Sink;
use crate::rig::{Rig, broadcast, live, playlist};
use crate::support::nginx_rtmp;

fn url_of(sink: &Sink, app: &str) -> String {
    format!("rtmp://127.0.0.1:{}/{app}", sink.port())
}

#[test]
fn a_target_follows_a_redirect_and_reconnects_without_losing_a_frame() {
    let (rig, front, last) = (Rig::start(), Sink::start(), Sink::start());
    let clip = rig.clip("a.mp4", 5.0, "");
    front.redirect(&url_of(&rig.sink, "edge"));
    let retry = json!({"attempts": 0, "interval_seconds": 60});
    let task =
        rig.create(json!({"source": playlist(json!(["a.mp4"])), "targets": [front.target("out")], "retry": retry}));
    assert_eq!(rig.sink.pictures("out", 30).app, "edge");
    rig.sink.ask_to_reconnect(&url_of(&last, "next"));
    let (before, after) = (rig.sink.whole("out"), last.whole("out"));
    after.assert_steady(100);
    assert!(after.app == "next" && is_keyframe(&after.video()[0]) && after.video()[0].time_ms == 0);
    assert_eq!([&before, &after].map(|publish| pictures(&rig.save(publish))).concat(), pictures(&clip));
    rig.reach(&task, "ended");
    assert!(rig.events(&task, "target.state_changed").iter().all(|event| event["error"].is_null()));
}

#[test]
fn a_source_follows_a_redirect_and_a_circle_of_them_is_named() {
    let (rig, front) = (Rig::start(), Sink::start());
    let (clip, (_nginx, app)) = (rig.clip("a.flv", 20.0, ""), nginx_rtmp(rig.dir.path()));
    let _origin = broadcast(&clip, &format!("-f flv {app}/in"));
    front.redirect(&app);
    rig.relay(live(url_of(&front, "live/in")), "out");
    rig.sink.pictures("out", 25);
    front.redirect(&url_of(&front, "again"));
    let reason = rig.failure(live(url_of(&front, "live/in")), rig.sink.target("never"));
    assert!(reason.contains("too many redirects"), "{reason}");
}

#[test]
fn a_target_needs_no_application() {
    let rig = Rig::start();
    rig.clip("a.mp4", 1.0, "");
    let url = url_of(&rig.sink, "");
    let targets = json!([{"url": url, "key": "slash"}, {"url": url.trim_end_matches('/'), "key": "bare"}]);
    rig.relay_to(playlist(json!(["a.mp4"])), targets);
    assert_eq!(["slash", "bare"].map(|key| rig.sink.pictures(key, 25).app), ["", ""]);
}
