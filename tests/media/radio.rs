//! Sound with a still picture.

use std::io::Write;

use serde_json::json;

use crate::clips::{colour_changes, is_keyframe, shape, stream};
use crate::peers::Web;
use crate::rig::{Rig, live, looped, with};

#[test]
fn a_station_or_a_list_of_sounds_becomes_video_with_no_encoder() {
    let rig = Rig::start();
    rig.image("cover.png", "blue", "320x180");
    rig.clip("talk.m4a", 2.0, "-vn");
    let sound =
        std::fs::read(rig.clip("station.mp3", 1.0, "-vn -c:a libmp3lame -id3v2_version 0 -write_xing 0")).unwrap();
    let icecast = Web::start(move |request| {
        request.socket.write_all(b"HTTP/1.0 200 OK\r\nContent-Type: audio/mpeg\r\nicy-name: Test\r\n\r\n")?;
        loop {
            request.socket.write_all(&sound)?;
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
    });
    let sources = [("list", looped("talk.m4a")), ("station", live(icecast.url("stream")))];
    for (key, task) in sources.map(|(key, source)| (key, rig.relay(with(source, json!({"picture": "cover.png"})), key)))
    {
        let publish = rig.sink.pictures(key, 125);
        publish.assert_steady(150);
        let got = rig.save(&publish);
        assert_eq!((shape(&got).as_str(), colour_changes(&got, (90, 90)).as_str()), ("h264 320x180", "B"), "{key}");
        assert_eq!(stream(&got, "audio")["codec_name"], "aac", "{key}");
        let last_ms = |tags: Vec<relaymeter::media::flv::Tag>| tags.last().unwrap().time_ms;
        assert!(last_ms(publish.video()).abs_diff(last_ms(publish.audio())) < 500, "{key}");
        assert!(publish.video().iter().filter(|tag| is_keyframe(tag)).count() >= 2, "{key}");
        assert_eq!(rig.usage(&task, "transcode_time"), 0.0, "{key}");
    }
}
