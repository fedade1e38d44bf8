//! Video that only re-encoding mends: a warning when it is copied, and the right picture when it is transcoded.

use serde_json::json;

use crate::clips::{colour_changes, run, shape, stream};
use crate::rig::{Rig, looped, with};

/// Blue, with a red top left corner.
const CORNER: &str = "drawbox=c=blue:t=fill,drawbox=w=80:h=60:c=red:t=fill";

#[test]
fn each_fault_is_named_and_a_rendition_is_upright_square_and_progressive() {
    let rig = Rig::start();
    let plain = rig.clip("plain.mp4", 2.0, &format!("-vf {CORNER}"));
    run(&format!("-i {} -c copy -metadata:s:v rotate=90 {}", plain.display(), rig.media.join("phone.mp4").display()));
    rig.clip("wide.mp4", 2.0, &format!("-vf {CORNER},scale=240:180,setsar=4/3"));
    rig.clip("fields.ts", 2.0, &format!("-vf {CORNER},scale=320:176,setsar=1,setfield=tff -flags +ildct+ilme"));
    rig.clip("studio.mp4", 2.0, &format!("-vf {CORNER} -pix_fmt yuv422p"));
    rig.clip("deep.mp4", 2.0, &format!("-vf {CORNER} -pix_fmt yuv420p10le"));
    for (name, words, size, red) in [
        ("phone.mp4", "rotated", "180x320", (20, 300)),
        ("wide.mp4", "non-square", "320x180", (70, 20)),
        ("fields.ts", "interlaced", "320x176", (20, 20)),
        ("studio.mp4", "4:2:2", "320x180", (20, 20)),
        ("deep.mp4", "10 bits", "320x180", (20, 20)),
    ] {
        let mended = with(rig.sink.target(name), json!({"transcode": {}}));
        let task = rig.relay_to(looped(name), json!([mended, rig.sink.target(&format!("copy-{name}"))]));
        rig.await_warning(&task, words);
        let got = rig.save(&rig.sink.pictures(name, 25));
        let video = stream(&got, "video");
        assert_eq!((shape(&got), colour_changes(&got, red).as_str()), (format!("h264 {size}"), "R"), "{name}");
        let traits = ["pix_fmt", "field_order", "sample_aspect_ratio"].map(|field| video[field].as_str());
        assert_eq!(traits, [Some("yuv420p"), Some("progressive"), Some("1:1")], "{name}");

        rig.call("DELETE", &format!("{task}/targets/copy-{name}"), json!(null));
        rig.until("the warning to go", &task, |task| !task["warnings"].to_string().contains(words));
        rig.act(&task, "stop");
    }
}

#[test]
fn av1s_frame_rate_is_known() {
    let rig = Rig::start();
    for name in ["a.mp4", "b.mkv"] {
        rig.clip(name, 4.0, "-c:v libaom-av1 -usage realtime -cpu-used 8 -r 20 -g 20");
        assert_eq!(rig.call("POST", "/v1/probe", json!({"source": looped(name)}))["health"]["frame_rate"], 20.0);
        let task = rig.relay_to(looped(name), json!([with(rig.sink.target(name), json!({"transcode": {}}))]));
        let video = rig.sink.pictures(name, 41).video();
        assert!((video[40].time_ms - video[20].time_ms).abs_diff(1000) < 5, "{name}");
        rig.act(&task, "stop");
    }
}
