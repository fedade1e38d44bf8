//! WHIP and WHEP against GStreamer's WebRTC stack. The browser tests have Chromium's.

use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::clips::{self, assert_in_sync_within, assert_run_of, pictures, shape};
use crate::ingest::KEY;
use crate::peers::LossyLink;
use crate::rig::{Rig, id_of, with};
use crate::support::{Process, Reply, free_port, send, signal, wait_for};

const NO_B_FRAMES: &str = "-bf 0";
const H264: &str = "h264parse ! rtph264pay config-interval=-1 aggregate-mode=zero-latency pt=96";
const VP8: &str = "avdec_h264 ! vp8enc deadline=1 keyframe-max-dist=1000 target-bitrate=500000 ! rtpvp8pay pt=96";
const OPUS: &str = "avdec_aac ! audioconvert ! opusenc ! rtpopuspay pt=111 ! queue ! peer.";
const RECEIVED: [&str; 2] = [
    "application/x-rtp,media=video,encoding-name=H264,payload=96,clock-rate=90000,packetization-mode=(string)1,\
     profile-level-id=(string)42e01f",
    "application/x-rtp,media=audio,encoding-name=OPUS,payload=111,clock-rate=48000,encoding-params=(string)2",
];

fn start(flags: &[&str]) -> Rig {
    Rig::start_with(&[&["--webrtc-listen", &format!("127.0.0.1:{}", free_port())], flags].concat())
}

/// Its WebRTC port is reached only through the link.
fn start_losing(percent: u32) -> (Rig, LossyLink) {
    let port = free_port();
    let link = LossyLink::to(port, percent);
    let [own, public] = [port, link.port].map(|port| format!("127.0.0.1:{port}"));
    (Rig::start_with(&["--webrtc-listen", &own, "--webrtc-public-address", &public]), link)
}

fn peer(url: &str, token: &str, pipeline: &str, received: &[&str]) -> Process {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/media/peers/webrtc.py");
    Process::spawn(Command::new("/usr/bin/python3").args([script, url, token, pipeline]).args(received))
}

/// With no `video`, only the clip's sound is sent.
fn publish(rig: &Rig, key: &str, clip: &Path, video: Option<&str>) -> Process {
    let video = video.map(|steps| format!("clip.video_0 ! queue ! {steps} ! queue ! peer.")).unwrap_or_default();
    let file = format!("filesrc location={} ! qtdemux name=clip", clip.display());
    peer(
        &format!("{}/whip", rig.url),
        key,
        &format!("webrtcbin name=peer {file} {video} clip.audio_0 ! queue ! {OPUS}"),
        &[],
    )
}

fn ingest() -> Value {
    json!({"kind": "ingest", "key": KEY})
}

/// An offer that nobody stands behind.
fn offer(media: &[(&str, &str)], direction: &str) -> String {
    let mids = Vec::from_iter((0..media.len()).map(|mid| mid.to_string())).join(" ");
    let section = |(mid, (kind, codec)): (usize, &(&str, &str))| {
        let format =
            if codec.starts_with("H264") { "a=fmtp:96 packetization-mode=1;profile-level-id=42e01f\n" } else { "" };
        let payload = if *kind == "video" { 96 } else { 111 };
        format!(
            "m={kind} 9 UDP/TLS/RTP/SAVPF {payload}\nc=IN IP4 0.0.0.0\na=ice-ufrag:abcd\na=ice-pwd:{}\n\
             a=fingerprint:sha-256 {}\na=setup:actpass\na=mid:{mid}\na={direction}\na=rtcp-mux\na=rtpmap:{payload} {codec}\n{format}",
            "p".repeat(24),
            ["AB"; 32].join(":")
        )
    };
    let sections = String::from_iter(media.iter().enumerate().map(section));
    format!("v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nt=0 0\na=group:BUNDLE {mids}\n{sections}").replace('\n', "\r\n")
}

fn post(rig: &Rig, path: &str, token: &str, body: &str) -> Reply {
    let headers = [("authorization", &format!("Bearer {token}")[..]), ("content-type", "application/sdp")];
    send("POST", &format!("{}{path}", rig.url), &headers, body.as_bytes())
}

/// A meter's total for the default account, by a dimension.
fn usage_by(rig: &Rig, meter: &str, dimension: &str, value: &str) -> f64 {
    let today = chrono::Utc::now().date_naive();
    let query = format!("from={}&to={today}&step=day&meter={meter}&group_by={dimension}", today.pred_opt().unwrap());
    let points = rig.items(&format!("/v1/accounts/default/usage?{query}"));
    let own = points.iter().filter(|point| point["group"] == value);
    own.map(|point| point["quantity"].as_str().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
fn h264_passes_through_with_aac_and_outlasts_reloads_and_the_controller() {
    let rig = start(&[]);
    let (clip, task) = (rig.clip("a.mp4", 60.0, NO_B_FRAMES), rig.relay(ingest(), "out"));
    let mut publisher = publish(&rig, KEY, &clip, Some(H264));
    rig.sink.pictures("out", 25);
    let second = post(&rig, "/whip", KEY, &offer(&[("audio", "opus/48000/2")], "sendonly"));
    assert_eq!(second.status, 409, "{}", second.text());
    rig.reload();
    signal(rig.pid_of("controller", None), Signal::KILL);
    let got = rig.save(&rig.sink.more_pictures("out", 100));
    assert_run_of(&pictures(&clip), &pictures(&got), 120);
    assert_eq!(clips::stream(&got, "audio")["codec_name"], "aac");
    assert_in_sync_within(&got, 0.08);
    let health = rig.until("the link's figures", &task, |task| task["health"]["ingest"]["loss_percent"] == 0.0);
    assert_eq!([&health["health"]["ingest"]["protocol"], &health["health"]["audio_codec"]], ["webrtc", "opus"]);

    publisher.signal(Signal::INT);
    assert!(publisher.wait().success());
    assert_eq!(rig.reach(&task, "retrying")["reason"], "publisher_left");
    let (on_air, relayed) = (rig.seconds_in(&task, "running"), usage_by(&rig, "rtc_relay_time", "media", "video"));
    assert!(relayed <= on_air + 0.001 && relayed > on_air - 2.5, "{relayed} of {on_air} s");
    assert_eq!((rig.sink.count(), rig.usage(&task, "transcode_time")), (1, 0.0));
}

#[test]
fn a_publisher_survives_three_percent_loss_with_no_picture_damaged() {
    let (rig, link) = start_losing(3);
    let clip = rig.clip("a.mp4", 60.0, NO_B_FRAMES);
    rig.relay(ingest(), "out");
    let _publisher = publish(&rig, KEY, &clip, Some(H264));
    let publish = rig.sink.pictures("out", 250);
    let (sent, got) = (pictures(&clip), pictures(&rig.save(&publish)));
    let places =
        Vec::from_iter(got.iter().map(|picture| sent.iter().position(|own| own == picture).expect("it is whole")));
    // A packet that is lost again and again costs the pictures up to the next keyframe.
    assert!(places[places.len() - 1] - places[0] < got.len() + 50 && link.lost() > 20, "{places:?} {}", link.lost());
    let sound_ms = Vec::from_iter(publish.audio().iter().map(|block| block.time_ms));
    assert!(sound_ms.windows(2).all(|pair| pair[1] - pair[0] < 45), "{sound_ms:?}");
}

#[test]
fn vp8_is_transcoded_free_with_a_notice_and_sound_alone_has_its_own_meter() {
    let rig = start(&[]);
    let (clip, radio_key) = (rig.clip("a.mp4", 40.0, NO_B_FRAMES), "the-key-of-a-radio-show");
    let task = rig.relay(ingest(), "out");
    let radio = rig.relay(json!({"kind": "ingest", "key": radio_key}), "radio");
    let _publishers = [publish(&rig, KEY, &clip, Some(VP8)), publish(&rig, radio_key, &clip, None)];
    let got = rig.save(&rig.sink.pictures("out", 150));
    assert_eq!(shape(&got), "h264 320x180");
    assert_in_sync_within(&got, 0.08);
    rig.await_warning(&task, "VP8, which is transcoded");
    rig.await_usage(&radio, "rtc_relay_time", 1.0);
    assert!(["audio", "video"].iter().all(|media| usage_by(&rig, "rtc_relay_time", "media", media) > 0.0));
    assert_eq!(rig.usage(&task, "transcode_time"), 0.0);
}

#[test]
fn offers_are_refused_with_their_cause_and_one_that_never_connects_starts_nothing() {
    let turn = r#"ice_servers = [{ url = "turn:turn.example:3478", username = "ann", credential = "pass" }]"#;
    let rig = Rig::configured(&format!("webrtc_listen = \"127.0.0.1:{}\"\n{turn}", free_port()));
    let (task, locked) = (rig.relay(ingest(), "out"), "a-key-with-a-passphrase");
    rig.relay(json!({"kind": "ingest", "key": locked, "passphrase": "nobody-else-knows"}), "other");
    let (video, sound) = (("video", "H264/90000"), ("audio", "opus/48000/2"));
    let good = offer(&[video, sound], "sendrecv");
    for (key, body, status, cause) in [
        ("not-the-key-of-any-task", good.clone(), 401, "no task has this"),
        (locked, good.clone(), 403, "only SRT"),
        (KEY, "hello".to_owned(), 400, "not a WebRTC session description"),
        (KEY, offer(&[("video", "AV1/90000"), sound], "sendonly"), 422, "must be VP8, or H.264"),
        (KEY, offer(&[video, ("audio", "G722/8000")], "sendonly"), 422, "must be Opus"),
        (KEY, offer(&[sound, sound], "sendonly"), 422, "one video track and one audio"),
        (KEY, offer(&[sound], "recvonly"), 422, "must send"),
        (KEY, good.repeat(400), 413, "at most 128 KiB"),
    ] {
        let reply = post(&rig, "/whip", key, &body);
        assert!(reply.status == status && reply.text().contains(cause), "{} {}", reply.status, reply.text());
    }
    assert_eq!(rig.send_as(KEY, "POST", "/whip", good.as_bytes()).status, 415);

    let answer = post(&rig, "/whip", KEY, &good);
    assert_eq!((answer.status, answer.text().matches("a=recvonly").count()), (201, 2), "{}", answer.text());
    assert_eq!(
        answer.headers["link"],
        r#"<turn:turn.example:3478>; rel="ice-server"; username="ann"; credential="pass""#
    );
    let session = answer.headers["location"].to_str().unwrap();
    let forged = format!("{}-{}", session.split('-').next().unwrap(), "0".repeat(32));
    let statuses = [("PATCH", session), ("DELETE", &forged), ("DELETE", session)];
    assert_eq!(statuses.map(|(method, path)| rig.send_as(KEY, method, path, b"").status), [204, 404, 200]);
    assert_eq!(rig.get(&task)["billable_seconds"], 0.0);
    assert!(rig.items("/v1/audit").iter().all(|entry| entry["path"] == "/v1/tasks"));
}

#[test]
fn a_viewer_plays_through_loss_and_is_billed_as_low_latency() {
    let (rig, link) = start_losing(3);
    let source = rig.live(NO_B_FRAMES);
    let task = rig.show(source.source(), json!({"protocols": ["whep"], "access": "signed", "max_viewers": 1}));
    let token = rig.call("POST", &format!("{task}/playback-tokens"), json!({}))["token"].as_str().unwrap().to_owned();
    let watch = |token: &str| post(&rig, "/play/tv/whep", token, &offer(&[("video", "H264/90000")], "recvonly")).status;
    assert_eq!(watch("not-a-token"), 403);
    let got = rig.path("got.mkv");
    let pipeline = format!(
        "webrtcbin name=peer latency=1000 matroskamux name=saved streamable=true \
         ! filesink location={} buffer-mode=unbuffered async=false \
         rtph264depay name=video ! h264parse ! queue ! saved. rtpopusdepay name=audio ! opusparse ! queue ! saved.",
        got.display()
    );
    let mut viewer = peer(&format!("{}/play/tv/whep", rig.url), &token, &pipeline, &RECEIVED);
    rig.until("a viewer", &task, |task| task["audience"]["viewers"] == 1);
    assert_eq!(watch(&token), 429);
    wait_for("eight seconds of pictures", || {
        (got.metadata().ok()?.len() > 50_000 && pictures(&got).len() > 200).then_some(())
    });
    viewer.signal(Signal::INT);
    assert!(viewer.wait().success() && link.lost() > 10);
    let sent = pictures(&rig.media.join("tags.flv"));
    let whole = pictures(&got).into_iter().map(|picture| sent.contains(&picture));
    let (whole, all) = whole.fold((0, 0), |(whole, all), is_whole| (whole + usize::from(is_whole), all + 1));
    assert!(whole + 50 > all && clips::stream(&got, "audio")["codec_name"] == "opus", "{whole} of {all}");
    let audience = rig.until("nobody", &task, |task| task["audience"]["viewers"] == 0)["audience"].clone();
    let billed = usage_by(&rig, "cdn_bytes", "service", "low_latency");
    assert!(billed == audience["viewer_bytes"] && billed > got.metadata().unwrap().len() as f64 * 0.8, "{billed}");
}

#[test]
fn b_frames_are_refused_to_viewers_until_a_rendition_is_added() {
    let rig = start(&[]);
    let source = rig.live("");
    let task = rig.show(source.source(), json!({"protocols": ["whep"]}));
    let watch = || post(&rig, "/play/tv/whep", "", &offer(&[("video", "H264/90000")], "recvonly"));
    rig.await_warning(&task, "nobody can watch over WHEP: the video has B-frames");
    assert!(watch().status == 409 && watch().text().contains("B-frames"));
    rig.call("PATCH", &task, json!({"playback": {"renditions": [{"height": 90}]}}));
    rig.until("two seconds of it", &task, |task| task["variants"]["rendition-1"]["bytes_sent"].as_u64() > Some(40_000));
    assert_eq!((watch().status, &rig.get(&task)["warnings"]), (201, &json!([])));
    let both =
        post(&rig, "/play/tv/whep", "", &offer(&[("video", "H264/90000"), ("audio", "opus/48000/2")], "recvonly"))
            .text();
    let streams = Vec::from_iter(both.lines().filter_map(|line| line.strip_prefix("a=msid:")?.split(' ').next()));
    assert!(matches!(streams[..], [video, audio] if video == audio), "{both}");
}

#[test]
fn a_mix_of_encoders_waits_free_and_writes_no_relay_time() {
    let rig = start(&["--workers", "2"]);
    let (clip, keys) = (rig.clip("a.mp4", 40.0, NO_B_FRAMES), [KEY, "the-key-of-the-second-input"]);
    let inputs = keys.map(|key| json!({"name": &key[..8], "source": with(ingest(), json!({"key": key}))}));
    let task = rig.relay(json!({"kind": "mix", "width": 320, "height": 180, "inputs": inputs}), "out");
    let waiting = rig.until("its wait", &task, |task| task["reason"] == "waiting_for_publisher");
    assert_eq!((&waiting["state"], &waiting["billable_seconds"]), (&json!("scheduled"), &json!(0.0)));
    let publishers = keys.map(|key| publish(&rig, key, &clip, Some(H264)));
    let is_live = |input: &Value| input["live"] == true;
    rig.until("both", &format!("{task}/inputs"), |list| list["items"].as_array().unwrap().iter().all(is_live));
    rig.await_usage(&task, "mix_time", 1.0);
    drop(publishers);
    assert_eq!(rig.reach(&task, "retrying")["reason"], "publisher_left");
    assert_eq!(rig.items(&format!("{task}/timeline")).last().unwrap()["billable"], false);
    assert_eq!(rig.usage(&task, "rtc_relay_time"), 0.0);
}

#[test]
fn guests_have_links_that_only_work_for_them_and_until_they_are_removed() {
    let rig = start(&[]);
    let mix = json!({"kind": "mix", "width": 320, "height": 180, "layout": "boxes"});
    let [task, other] = ["out", "other"].map(|key| rig.relay(mix.clone(), key));
    let (guests, ann) = (format!("{task}/guests"), json!({"id": "ann", "name": "Ann <b>"}));
    let url = rig.call("POST", &guests, ann.clone())["url"].as_str().unwrap().to_owned();
    assert_eq!(
        (rig.send("POST", &guests, ann.clone()).status, &rig.call("POST", &guests, ann)["url"]),
        (200, &json!(url))
    );
    let (page, token) = url.strip_prefix(&rig.url).unwrap().split_once('#').unwrap();
    let ask = |page: &str, method| rig.send_as(token, method, &format!("{page}guest"), b"");
    let call = || post(&rig, &format!("{page}call"), token, &offer(&[("audio", "opus/48000/2")], "sendonly")).status;
    let state = || rig.items(&guests)[0]["state"].clone();
    assert_eq!(
        (state(), ask(page, "POST").json()["admitted"].clone(), state()),
        (json!("invited"), json!(false), json!("waiting"))
    );
    assert_eq!((call(), ask(&format!("/join/{}/", id_of(&other)), "GET").status), (409, 403));
    assert_eq!(rig.send("PATCH", &format!("{guests}/ann"), json!({"mute": true})).status, 409);
    rig.call("PATCH", &format!("{guests}/ann"), json!({"admitted": true, "mute": true}));
    assert_eq!((call(), &rig.items(&format!("{task}/inputs"))[0]["label"]), (201, &json!("Ann <b>")));

    // A task that is read and sent back keeps its guests' keys.
    let mut reply = rig.get(&task);
    reply["source"]["guests"][0]["name"] = json!("Anne");
    rig.call("PATCH", &task, reply);
    assert_eq!((ask(page, "GET").json()["name"].clone(), state()), (json!("Anne"), json!("admitted")));
    let statuses = Vec::from_iter((0..8).map(|_| rig.send("POST", &guests, json!({"name": "More"})).status));
    assert_eq!(statuses, [201, 201, 201, 201, 201, 201, 201, 409]);
    rig.call("DELETE", &format!("{guests}/ann"), Value::Null);
    assert_eq!((call(), rig.items(&format!("{task}/inputs")).len()), (403, 0));
}
