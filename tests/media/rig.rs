//! A service, its media folder and an RTMP target: what nearly every test needs.

use std::ops::Deref;
use std::path::{Path, PathBuf};

use bytes::Buf;
use relaymeter::media::flv::{Tag, VIDEO};
use relaymeter::time::Timestamp;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::clips::{self, assert_in_sync, assert_run_of, pictures};
use crate::peers::{Live, Publish, Sink};
use crate::support::{Process, Service, TOKEN, ffmpeg, wait_for};

pub struct Rig {
    pub service: Service,
    pub sink: Sink,
    pub media: PathBuf,
    /// Kept for a reload to read.
    settings: Option<NamedTempFile>,
}

impl Deref for Rig {
    type Target = Service;

    fn deref(&self) -> &Service {
        &self.service
    }
}

impl Rig {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Self {
        Self::around(Service::start_with(flags))
    }

    pub fn around(service: Service) -> Self {
        let media = service.path("data/media");
        std::fs::create_dir_all(&media).unwrap();
        Self { service, sink: Sink::start(), media, settings: None }
    }

    /// `settings` are the text of a config file.
    pub fn configured(settings: &str) -> Self {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, settings).unwrap();
        let mut rig = Self::start_with(&["--config", file.path().to_str().unwrap()]);
        rig.settings = Some(file);
        rig
    }

    #[track_caller]
    pub fn clip(&self, name: &str, seconds: f64, options: &str) -> PathBuf {
        let path = self.media.join(name);
        clips::make(&path, seconds, options);
        path
    }

    /// Makes a clip, uploads it, and returns the library's description of it.
    #[track_caller]
    pub fn upload(&self, name: &str, seconds: f64, options: &str) -> Value {
        let made = self.path(&name.replace('/', "-"));
        clips::make(&made, seconds, options);
        let reply = self.send_as(TOKEN, "PUT", &format!("/v1/media/{name}"), &std::fs::read(made).unwrap());
        assert_eq!(reply.status, 201, "{}", reply.text());
        reply.json()
    }

    /// Stops the task, and names the colours that its only publish with the key `out` went through.
    #[track_caller]
    pub fn colours_aired(&self, task: &str) -> String {
        self.act(task, "stop");
        let publish = self.sink.whole("out");
        publish.assert_steady(400);
        clips::colour_changes(&self.save(&publish), (100, 100))
    }

    /// Waits until that side is on air, and has sent a second of pictures to `out`.
    #[track_caller]
    pub fn await_air(&self, task: &str, side: &str) {
        self.until(side, task, |task| task["on_air"] == side);
        self.sink.more_pictures("out", 25);
    }

    pub fn tags(&self, seconds: f64, options: &str) -> Vec<Tag> {
        clips::read_tags(&self.clip("tags.flv", seconds, options))
    }

    /// A picture of one colour, in the media folder.
    pub fn image(&self, name: &str, colour: &str, size: &str) {
        clips::run(&format!("-f lavfi -i color={colour}:s={size} -frames:v 1 {}", self.media.join(name).display()));
    }

    pub fn live(&self, options: &str) -> Live {
        let tags = self.tags(2.0, options);
        let first_ms = |kind| clips::frames(&tags, kind).first().map_or(0, |tag| tag.time_ms);
        let fits = |tag: &&Tag| tag.time_ms < first_ms(tag.kind) + 2000;
        Live::start(tags.iter().filter(fits).cloned().collect(), 2000)
    }

    /// Relays to the sink with this key, retrying every second.
    #[track_caller]
    pub fn relay(&self, source: Value, key: &str) -> String {
        self.relay_to(source, json!([self.sink.target(key)]))
    }

    #[track_caller]
    pub fn relay_to(&self, source: Value, targets: Value) -> String {
        let retry = json!({"attempts": 1000, "interval_seconds": 1});
        self.create(json!({"source": source, "targets": targets, "retry": retry}))
    }

    /// Starts the task `tv` with this playback, which is public and in segments of a second unless it says otherwise.
    #[track_caller]
    pub fn show(&self, source: Value, playback: Value) -> String {
        let playback = with(json!({"protocols": ["hls", "flv"], "access": "public", "segment_seconds": 1}), playback);
        let retry = json!({"attempts": 1000, "interval_seconds": 1});
        let task = self.create(json!({"id": "tv", "source": source, "playback": playback, "retry": retry}));
        self.reach(&task, "running");
        task
    }

    #[track_caller]
    pub fn reload(&self) {
        let output = self.command().arg("reload").output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    /// The reason for which a task with no retries fails.
    #[track_caller]
    pub fn failure(&self, source: Value, target: Value) -> String {
        let retry = json!({"attempts": 0, "interval_seconds": 1});
        let task = self.create(json!({"source": source, "targets": [target], "retry": retry}));
        let reason = self.reach(&task, "failed")["reason"].as_str().unwrap().to_owned();
        let states = self.items(&format!("{task}/timeline"));
        assert!(states.iter().all(|item| item["state"] != "running"), "it ran before it failed: {reason}");
        reason
    }

    /// What was published, as a file that ffmpeg reads. Not every ffmpeg reads Enhanced FLV, so that goes without sound.
    pub fn save(&self, publish: &Publish) -> PathBuf {
        let first = publish.video().first().map(|tag| tag.body.clone());
        let (extension, bytes) = match first.as_deref() {
            Some([_, b'a', b'v', b'0', b'1', ..]) => ("ivf", Some(ivf(b"AV01", &publish.video()))),
            Some([_, b'v', b'p', b'0', b'9', ..]) => ("ivf", Some(ivf(b"VP90", &publish.video()))),
            Some([id, ..]) if id & 0x0f != 7 => ("hevc", Some(bare_h265(&publish.tags))),
            _ => ("flv", None),
        };
        let path = self.path(&format!("got-{}.{extension}", publish.key));
        match bytes {
            Some(bytes) => std::fs::write(&path, bytes).unwrap(),
            None => clips::write_tags(&path, &publish.tags),
        }
        path
    }

    /// The sink gets four seconds of the clip's own pictures, steadily and in sync.
    #[track_caller]
    pub fn assert_relays(&self, clip: &Path, key: &str) -> Publish {
        let publish = self.sink.pictures(key, 100);
        publish.assert_steady(200);
        let got = self.save(&publish);
        assert_run_of(&pictures(clip), &pictures(&got), 95);
        assert!(publish.audio().len() > 100, "{} blocks of sound", publish.audio().len());
        if got.extension().is_some_and(|extension| extension == "flv") {
            assert_in_sync(&got);
        }
        publish
    }

    /// The data of a task's events of one type, oldest first.
    pub fn events(&self, task: &str, kind: &str) -> Vec<Value> {
        let events = self.items(&format!("/v1/events?after=0&type={kind}&task={}", id_of(task)));
        events.into_iter().map(|event| event["data"].clone()).collect()
    }

    /// A meter's total for a task: seconds, or a count.
    pub fn usage(&self, task: &str, meter: &str) -> f64 {
        let today = chrono::Utc::now().date_naive();
        let query =
            format!("from={}&to={today}&step=day&meter={meter}&task={}", today.pred_opt().unwrap(), id_of(task));
        let points = self.items(&format!("/v1/accounts/default/usage?{query}"));
        points.iter().map(|point| point["quantity"].as_str().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// How long a task was in a state that it has left.
    pub fn seconds_in(&self, task: &str, state: &str) -> f64 {
        self.items(&format!("{task}/timeline"))
            .iter()
            .filter(|phase| phase["state"] == state)
            .map(Self::seconds_of)
            .sum()
    }

    /// The length of a closed entry of a timeline.
    pub fn seconds_of(phase: &Value) -> f64 {
        let time = |edge: &str| phase[edge].as_str().unwrap().parse::<Timestamp>().unwrap();
        (time("end") - time("start")) as f64 / 1000.0
    }

    /// An ended task's one target got one unbroken stream, and its bill is the time and the bytes of that.
    #[track_caller]
    pub fn assert_untouched_and_billed_once(&self, task: &str, key: &str) {
        let publish = self.sink.whole(key);
        // Less than a lost picture would leave, and enough for the join of a loop.
        publish.assert_steady(75);
        let ended = self.reach(task, "ended");
        let timeline = self.items(&format!("{task}/timeline"));
        let billed: Vec<_> =
            timeline.iter().filter(|phase| phase["billable"] == true).map(|phase| &phase["state"]).collect();
        assert_eq!(billed, ["starting", "running"]);
        assert!((self.usage(task, "task_time") - ended["billable_seconds"].as_f64().unwrap()).abs() < 0.001);
        let (metered, sent) = (self.usage(task, "relay_bytes"), ended["targets"][0]["bytes_sent"].as_f64().unwrap());
        assert!(
            metered == sent && (0.9..=1.0).contains(&(sent / publish.bytes as f64)),
            "{metered}, {sent} and {}",
            publish.bytes
        );
    }

    #[track_caller]
    pub fn await_usage(&self, task: &str, meter: &str, least: f64) -> f64 {
        wait_for(&format!("{least} of {meter}"), || Some(self.usage(task, meter)).filter(|used| *used >= least))
    }

    #[track_caller]
    pub fn await_warning(&self, task: &str, words: &str) {
        self.until(&format!("a warning about {words}"), task, |task| task["warnings"].to_string().contains(words));
    }

    /// Fetches a file from the API into the service's folder.
    #[track_caller]
    pub fn download(&self, url: &str) -> PathBuf {
        let (reply, path) = (self.send("GET", url, Value::Null), self.path(url.rsplit('/').next().unwrap()));
        assert_eq!(reply.status, 200, "{url}");
        std::fs::write(&path, reply.body).unwrap();
        path
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() && self.service.process.0.try_wait().unwrap().is_none() {
            eprintln!("--- the tasks\n{}", self.send("GET", "/v1/tasks", Value::Null).text());
        }
    }
}

pub fn id_of(task: &str) -> &str {
    task.rsplit('/').next().unwrap()
}

pub fn live(url: impl AsRef<str>) -> Value {
    json!({"kind": "live", "url": url.as_ref()})
}

pub fn playlist(items: Value) -> Value {
    json!({"kind": "playlist", "items": items})
}

pub fn looped(item: &str) -> Value {
    with(playlist(json!([item])), json!({"plays": "forever"}))
}

/// An object with more fields.
pub fn with(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

/// ffmpeg sending a clip in real time. `output` is a format and a place.
pub fn broadcast(clip: &Path, output: &str) -> Process {
    Process::spawn(&mut ffmpeg(&format!("-re -i {} -c copy {output}", clip.display())))
}

/// ffmpeg saving five seconds of an input.
pub fn capture(input: &str, file: &Path) -> Process {
    // Longer than the gap between keyframes, or ffmpeg may settle for the audio alone.
    let quick = "-analyzeduration 3000000 -fpsprobesize 0";
    Process::spawn(&mut ffmpeg(&format!("{quick} {input} -c copy -frames:v 125 {}", file.display())))
}

#[track_caller]
pub fn assert_captured(capture: Process, file: &Path, clip: &Path) {
    assert_pictures_captured(capture, file, clip);
    assert_in_sync(file);
}

#[track_caller]
pub fn assert_pictures_captured(mut capture: Process, file: &Path, clip: &Path) {
    assert!(capture.wait().success(), "ffmpeg could not read {}", file.display());
    assert_run_of(&pictures(clip), &pictures(file), 90);
}

/// The simplest container for AV1 and VP9, at 25 frames a second.
fn ivf(codec: &[u8; 4], pictures: &[Tag]) -> Vec<u8> {
    let numbers = [320 | 180 << 16, 25, 1, pictures.len() as u32, 0].map(u32::to_le_bytes).concat();
    let mut file = [b"DKIF\0\0\x20\0", &codec[..], &numbers].concat();
    for (number, tag) in (0u64..).zip(pictures) {
        let picture = &tag.body[5..];
        file.extend([&(picture.len() as u32).to_le_bytes()[..], &number.to_le_bytes(), picture].concat());
    }
    file
}

fn bare_h265(tags: &[Tag]) -> Vec<u8> {
    let mut bare = Vec::new();
    let mut copy_unit = |body: &mut &[u8], length_bytes| {
        let length = body.get_uint(length_bytes) as usize;
        bare.extend([0, 0, 0, 1].iter().chain(&body[..length]));
        body.advance(length);
    };
    for tag in tags.iter().filter(|tag| tag.kind == VIDEO) {
        if tag.is_header() {
            let mut body = &tag.body[5 + 22..];
            for _ in 0..body.get_u8() {
                body.advance(1);
                (0..body.get_u16()).for_each(|_| copy_unit(&mut body, 2));
            }
        } else {
            let mut body = &tag.body[if tag.body[0] & 0x80 == 0 { 5 } else { 8 }..];
            while !body.is_empty() {
                copy_unit(&mut body, 4);
            }
        }
    }
    bare
}
