//! Our ingest, with encoders other than ffmpeg.

use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::json;

use crate::clips::stream;
use crate::ingest::{KEY, start};
use crate::support::{Process, wait_for};

#[test]
fn both_of_gstreamers_rtmp_sinks_are_relayed() {
    for sink in ["rtmp2sink", "rtmpsink"] {
        let (rig, _, app) = start();
        let clip = rig.clip("a.mp4", 20.0, "");
        let line = format!(
            "filesrc location={} ! qtdemux name=clip clip.video_0 ! queue ! h264parse ! muxer. \
             clip.audio_0 ! queue ! aacparse ! muxer. flvmux name=muxer streamable=true ! {sink} location={app}/{KEY}",
            clip.display()
        );
        let _encoder = Process::spawn(Command::new("gst-launch-1.0").arg("--quiet").args(line.split(' ')));
        rig.assert_relays(&clip, "out");
    }
}

#[test]
#[ignore = "needs obs-studio, obs-plugins, xvfb and libgl1-mesa-dri, which are large"]
fn obs_is_relayed_and_its_goodbye_stops_the_billing() {
    let (rig, task, app) = start();
    let (home, number) = (rig.path("home"), rig.path("display"));
    let service = json!({"type": "rtmp_custom", "settings": {"server": app, "key": KEY}});
    let profile = "[General]\nName=test\n[Video]\nBaseCX=320\nBaseCY=180\nOutputCX=320\nOutputCY=180\nFPSCommon=20\n\
        [SimpleOutput]\nVBitrate=300\nStreamEncoder=x264\n";
    let settings = "[General]\nFirstRun=true\nConfirmOnExit=false\nLastVersion=486539264\n\
        [Basic]\nProfile=test\nProfileDir=test\nSceneCollection=test\nSceneCollectionFile=test\n";
    let folder = home.join("obs-studio/basic/profiles/test");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join("service.json"), service.to_string()).unwrap();
    std::fs::write(folder.join("basic.ini"), profile).unwrap();
    std::fs::write(home.join("obs-studio/global.ini"), settings).unwrap();
    // It starts streaming only after it has loaded saved scenes.
    let scenes = json!({"current_scene": "Scene", "sources": [{"id": "scene", "name": "Scene"}]});
    std::fs::create_dir(home.join("obs-studio/basic/scenes")).unwrap();
    std::fs::write(home.join("obs-studio/basic/scenes/test.json"), scenes.to_string()).unwrap();

    let mut screen = Command::new("Xvfb");
    screen.args(["-displayfd", "1", "-nolisten", "tcp"]).stdout(std::fs::File::create(&number).unwrap());
    let _screen = Process::spawn(&mut screen);
    let display = wait_for("a display", || std::fs::read_to_string(&number).ok()?.trim().parse::<u32>().ok());
    let mut obs = Command::new("obs");
    obs.args(["--startstreaming", "--multi"]).stdout(Stdio::null());
    // Or it would ask its makers for their list of platforms.
    obs.env("https_proxy", format!("http://127.0.0.1:{}", crate::support::free_port()));
    let obs = Process::spawn(obs.env("XDG_CONFIG_HOME", &home).env("DISPLAY", format!(":{display}")));

    let publish = rig.sink.pictures("out", 100);
    publish.assert_steady(200);
    let got = rig.save(&publish);
    assert_eq!((&stream(&got, "video")["width"], &stream(&got, "audio")["codec_name"]), (&json!(320), &json!("aac")));
    obs.signal(Signal::INT);
    assert_eq!(rig.reach(&task, "retrying")["reason"], "publisher_left");
}
