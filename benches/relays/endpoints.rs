//! A live RTMP source under every name, and any number of targets, on one loopback port and one thread.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use relaymeter::media::flv::{AUDIO, VIDEO};
use relaymeter::media::rtmp::amf::Amf;
use serde_json::{Value, json};
use tokio::net::{TcpSocket, TcpStream};
use tokio::runtime::Runtime;
use tokio::time::{Instant, sleep, sleep_until};

use crate::clip::{self, Clip, Stamp, VIDEO_PREFIX_BYTES};
use crate::wire::{MEDIA_STREAM, Wire};

#[derive(Clone)]
pub struct Load {
    pub clip: Arc<Clip>,
    pub lockstep: bool,
    /// A source sends this much at a time, or each frame alone if it is zero.
    pub burst_ms: u32,
}

/// What has arrived under one stream key.
#[derive(Clone, Default)]
pub struct Arrivals {
    pub pictures: u64,
    /// Gaps in the pictures' numbers.
    pub missed_pictures: u64,
    pub media_bytes: u64,
    pub first_picture: bytes::Bytes,
    pub first_picture_at: Option<SystemTime>,
}

struct Shared {
    load: Load,
    epoch: Instant,
    targets: Mutex<HashMap<String, Arc<Mutex<Arrivals>>>>,
    /// When each play request came.
    plays: Mutex<Vec<SystemTime>>,
    /// While this is a list, it collects each picture's milliseconds from source to target.
    delays_ms: Mutex<Option<Vec<f64>>>,
}

pub struct Endpoints {
    pub url: String,
    shared: Arc<Shared>,
    pub port: u16,
    pub runtime: Runtime,
}

impl Endpoints {
    pub fn start(load: &Load) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(async {
            let socket = TcpSocket::new_v4()?;
            socket.bind(([127, 0, 0, 1], 0).into())?;
            socket.listen(4096)
        });
        let listener = listener.unwrap();
        let shared = Arc::new(Shared {
            load: load.clone(),
            epoch: Instant::now(),
            targets: Mutex::default(),
            plays: Mutex::default(),
            delays_ms: Mutex::default(),
        });
        let port = listener.local_addr().unwrap().port();
        let (url, serving) = (format!("rtmp://127.0.0.1:{port}/live"), shared.clone());
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(serving.clone().serve(socket));
            }
        });
        Self { url, shared, port, runtime }
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.shared.load.clip.bytes_per_second()
    }

    /// A task that relays from here to here. Its first target's key is its own id.
    pub fn task(&self, name: &str, targets: usize) -> Value {
        let targets: Vec<_> = keys(name, targets).map(|key| json!({"url": self.url, "key": key})).collect();
        json!({"id": name, "source": {"kind": "live", "url": format!("{}/{name}", self.url)}, "targets": targets})
    }

    /// Lists targets beforehand, so that one that never connects is missed.
    pub fn expect(&self, names: &[String], targets: usize) {
        let keys = names.iter().flat_map(|name| keys(name, targets));
        self.shared.targets.lock().extend(keys.map(|key| (key, Arc::default())));
    }

    /// Plays `live/NAME` from another server on loopback, and counts it as the target `key`.
    pub fn read(&self, port: u16, name: &str, key: &str) {
        let (shared, name, key) = (self.shared.clone(), name.to_owned(), key.to_owned());
        self.runtime.spawn(async move {
            // MediaMTX turns a reader away until its own pull has media.
            for _ in 0..120 {
                let _ = shared.read(port, &name, &key).await;
                sleep(Duration::from_millis(500)).await;
            }
        });
    }

    /// In the same order every time.
    pub fn arrivals(&self) -> Vec<Arrivals> {
        self.shared.targets.lock().values().map(|target| target.lock().clone()).collect()
    }

    pub fn age_of(&self, stamp: &Stamp) -> Duration {
        Duration::from_micros(self.shared.now_us() - stamp.sent_us)
    }

    pub fn plays(&self) -> Vec<SystemTime> {
        self.shared.plays.lock().clone()
    }

    /// The delays of the pictures that arrive while `work` runs.
    pub fn delays_during(&self, work: impl FnOnce()) -> Vec<f64> {
        *self.shared.delays_ms.lock() = Some(Vec::new());
        work();
        self.shared.delays_ms.lock().take().unwrap_or_default()
    }
}

pub fn keys(name: &str, targets: usize) -> impl Iterator<Item = String> {
    (0..targets).map(move |number| if number == 0 { name.to_owned() } else { format!("{name}-{number}") })
}

fn status(code: &str) -> Amf {
    Amf::object([("level", "status".into()), ("code", code.into())])
}

impl Shared {
    async fn serve(self: Arc<Self>, socket: TcpStream) -> io::Result<()> {
        // nginx misses an answer that comes before its question.
        socket.peek(&mut [0]).await?;
        let mut wire = Wire::greet(socket).await?;
        let started = |code| ["onStatus".into(), Amf::Number(0.0), Amf::Null, status(code)];
        loop {
            let [name, transaction, _, argument] = wire.receive_command().await?;
            let result = |value| ["_result".into(), transaction, Amf::object([]), value];
            match name.text() {
                "connect" => wire.command(0, &result(status("NetConnection.Connect.Success"))).await?,
                "createStream" => {
                    let [name, transaction, _, stream] = result(Amf::Number(MEDIA_STREAM.into()));
                    wire.command(0, &[name, transaction, Amf::Null, stream]).await?;
                }
                "publish" => {
                    wire.command(MEDIA_STREAM, &started("NetStream.Publish.Start")).await?;
                    return self.count(wire, argument.text()).await;
                }
                "play" => {
                    wire.command(MEDIA_STREAM, &started("NetStream.Play.Start")).await?;
                    return self.play(wire).await;
                }
                _ => {}
            }
        }
    }

    /// Loops the clip in real time, from the stream's next keyframe.
    async fn play(&self, mut wire: Wire) -> io::Result<()> {
        let (clip, player) = (&self.load.clip, {
            let mut plays = self.plays.lock();
            plays.push(SystemTime::now());
            plays.len() as u64
        });
        // Steps of the golden ratio spread any number of streams evenly over the second.
        let phase = Duration::from_millis(if self.load.lockstep { 0 } else { player * 619 % 1000 });
        let began = self.epoch + Duration::from_secs(self.epoch.elapsed().as_secs() + 1) + phase;
        for header in &clip.headers {
            wire.send((header.kind, MEDIA_STREAM), 0, [&header.body, &[]]).await?;
        }
        let (mut number, mut reached_ms) = (0, None);
        for sent in 0.. {
            let (lap, frame) = ((sent / clip.frames.len()) as u32, &clip.frames[sent % clip.frames.len()]);
            let time_ms = lap * clip::SECONDS * 1000 + frame.time_ms;
            let due_ms = time_ms.next_multiple_of(self.load.burst_ms.max(1));
            if reached_ms.replace(due_ms) != Some(due_ms) || self.load.burst_ms == 0 {
                wire.flush().await?;
                sleep_until(began + Duration::from_millis(due_ms.into())).await;
            }
            if frame.kind == VIDEO {
                number += 1;
                let start = Stamp { number, sent_us: self.now_us() }.before(&frame.body);
                wire.queue((VIDEO, MEDIA_STREAM), time_ms, [&start, &frame.body[VIDEO_PREFIX_BYTES..]]);
            } else {
                wire.queue((AUDIO, MEDIA_STREAM), time_ms, [&frame.body, &[]]);
            }
        }
        Ok(())
    }

    async fn read(&self, port: u16, name: &str, key: &str) -> io::Result<()> {
        let mut wire = Wire::greet(TcpStream::connect(("127.0.0.1", port)).await?).await?;
        let place =
            Amf::object([("app", "live".into()), ("tcUrl", Amf::Text(format!("rtmp://127.0.0.1:{port}/live")))]);
        for (transaction, command, object) in [(1.0, "connect", place), (2.0, "createStream", Amf::Null)] {
            wire.command(0, &[command.into(), Amf::Number(transaction), object]).await?;
            while wire.receive_command().await?[1].number() != Some(transaction) {}
        }
        wire.command(MEDIA_STREAM, &["play".into(), Amf::Number(0.0), Amf::Null, name.into()]).await?;
        self.count(wire, key).await
    }

    async fn count(&self, mut wire: Wire, key: &str) -> io::Result<()> {
        let target = self.targets.lock().get(key).cloned().ok_or(io::ErrorKind::NotFound)?;
        let mut last_number = None;
        loop {
            let message = wire.receive().await?;
            if ![AUDIO, VIDEO].contains(&message.kind) || message.is_header() {
                continue;
            }
            let mut arrivals = target.lock();
            arrivals.media_bytes += message.body.len() as u64;
            if message.kind == VIDEO {
                arrivals.pictures += 1;
                if let Some(Stamp { number, sent_us }) = Stamp::of(&message.body) {
                    arrivals.missed_pictures += last_number.replace(number).map_or(0, |last| number - last - 1);
                    if let Some(delays_ms) = &mut *self.delays_ms.lock() {
                        delays_ms.push((self.now_us() - sent_us) as f64 / 1000.0);
                    }
                }
                if arrivals.pictures == 1 {
                    (arrivals.first_picture, arrivals.first_picture_at) = (message.body, Some(SystemTime::now()));
                }
            }
        }
    }

    fn now_us(&self) -> u64 {
        // One origin for all, since a stamp may be read by other endpoints than those that sent it.
        static ORIGIN: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
        ORIGIN.elapsed().as_micros() as u64
    }
}
