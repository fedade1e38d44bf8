//! A mix's codec process. It keeps the time itself, and at each step takes what each input has for that moment, so no
//! input can hold up another.
//!
//! ```text
//! orders ─▶ stream ─┬─▶ decoder's thread ─▶ pictures ─▶ canvas ─▶ encoder ─┬─▶ frames
//!       (schedule)  └─▶ samples ──────────────────────▶ sound ──▶ encoder ─┘
//! ```

mod canvas;
pub mod messages;
mod schedule;
mod sound;
mod stream;

use std::collections::{HashMap, VecDeque};
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::child::{Packer, Parent, pack};
use super::fault::Fault;
use super::frames::Frame;
use super::gstreamer::{Piece, element};
use super::stills::ImageInfo;
use super::transcode::{PictureEncoder, spawn_worker};
use super::work::guarded_sync;
use crate::stream::Transcode;
use canvas::Canvas;
use messages::{News, Order, Scene};
use sound::{BLOCK_MS, SoundMixer};
use stream::Stream;

/// Steps a second, where there is no picture.
const SOUND_RATE: u32 = 25;
/// Beyond this the machine is too slow, and pictures are left out so that the sound goes on.
const MAX_LAG_MS: i64 = 500;
/// Between pictures, however slow it is. Sound waits for the next one.
const LONGEST_GAP_MS: i64 = 250;
const WARNED_SHORTFALL_SECONDS: f64 = 2.0;
const TOO_SLOW: &str = "the node is too slow for the mix, so it has fewer pictures; lower its size or frame rate";

/// What the orders have said, for the thread that takes the steps.
struct Desk {
    scene: Arc<Scene>,
    streams: HashMap<u64, Stream>,
    /// Until it has been taken.
    new_background: Option<Option<(ImageInfo, Bytes)>>,
}

pub fn serve(mut parent: Parent) -> io::Result<()> {
    let Some((Order::Start(settings, encoder), _)) = parent.receive()? else { return Ok(()) };
    // Loading plugins is most of a start, and on a busy node would take seconds at the codecs' priority.
    let for_video = ["compositor", "textoverlay", "videoconvert", "avdec_h264", "h264parse", &encoder];
    for name in ["audiomixer", "avenc_aac"].iter().chain(for_video.iter().filter(|_| !settings.is_audio_only())) {
        let _ = element(name);
    }
    let desk = Arc::new(Mutex::new(Desk { scene: Arc::default(), streams: HashMap::new(), new_background: None }));
    let (began, shared, rate) = (Instant::now(), Arc::downgrade(&desk), step_rate(&settings));
    let mut output = Output { socket: parent.socket()?, packer: Packer::default() };
    spawn_worker("mixer", move || {
        if let Err(fault) = guarded_sync(|| keep_time(&shared, (&settings, &encoder), began, &mut output)) {
            let _ = output.tell(&News::Failed(fault.into()), &[]);
        }
    })?;
    while let Some((order, body)) = parent.receive()? {
        let desk = &mut *desk.lock();
        match order {
            Order::Start(..) => {}
            Order::Arrange(scene) => {
                desk.streams.retain(|number, _| scene.tiles.iter().any(|tile| tile.stream == *number));
                desk.scene = Arc::new(scene);
            }
            Order::Background(info) => desk.new_background = Some(info.map(|info| (info, body))),
            Order::Frame(number, head) => {
                desk.streams.entry(number).or_default().push(head, body, ms_since(began), rate)?
            }
        }
    }
    Ok(())
}

fn step_rate(settings: &Transcode) -> u32 {
    settings.frame_rate.unwrap_or(SOUND_RATE)
}

fn ms_since(began: Instant) -> i64 {
    began.elapsed().as_millis() as i64
}

struct Output {
    socket: UnixStream,
    packer: Packer,
}

impl Output {
    fn tell(&mut self, news: &News, body: &[u8]) -> Result<(), Fault> {
        Ok(self.socket.write_all(&pack(news, body))?)
    }

    fn send(&mut self, frame: &Frame) -> Result<(), Fault> {
        let head = self.packer.head(frame);
        self.tell(&News::Frame(head), &frame.data)
    }
}

/// Returns once the orders have ended.
fn keep_time(
    desk: &Weak<Mutex<Desk>>,
    (settings, encoder): (&Transcode, &str),
    began: Instant,
    output: &mut Output,
) -> Result<(), Fault> {
    let rate = step_rate(settings);
    let mut video = None;
    if let Some(size) = settings.width.zip(settings.height) {
        let canvas = Canvas::new(size, rate)?;
        video = Some((PictureEncoder::new(settings, encoder, &canvas.format)?, canvas));
    }
    let sound_kbps = if settings.is_audio_only() { settings.bitrate_kbps } else { None };
    let (mut sound, mut held_sound) = (SoundMixer::new(sound_kbps), VecDeque::new());
    let (origin_ms, mut sound_ms) = (ms_since(began).max(schedule::DELAY_MS), 0);
    // Seconds of pictures that were left out of late.
    let mut shortfall = 0.0;
    let mut drawn_ms = origin_ms;
    for step in 0_u64.. {
        let [start, end] = [step, step + 1].map(|steps| Duration::from_secs(steps) / rate);
        let (now_ms, end_ms) = (origin_ms + start.as_millis() as i64, end.as_millis() as i64);
        std::thread::sleep(Duration::from_millis((now_ms - ms_since(began)).max(0) as u64));
        let Some(desk) = desk.upgrade() else { break };
        let (mut desk, mut blocks) = (desk.lock(), Vec::new());
        let (scene, background) = (desk.scene.clone(), desk.new_background.take());
        let pictures =
            Vec::from_iter(scene.tiles.iter().map(|tile| desk.streams.get_mut(&tile.stream)?.picture_at(now_ms)));
        while sound_ms < end_ms {
            let block = |tile: &messages::Tile| {
                desk.streams.get_mut(&tile.stream).map(|own| own.sound_at(origin_ms + sound_ms))
            };
            blocks.push((sound_ms, Vec::from_iter(scene.tiles.iter().map(block))));
            sound_ms += BLOCK_MS;
        }
        let complaints = Vec::from_iter(scene.tiles.iter().filter_map(|tile| {
            Some(format!("input {}: {}", tile.name, desk.streams.get(&tile.stream)?.take_fault()?))
        }));
        drop(desk);
        complaints.into_iter().try_for_each(|text| output.tell(&News::Warning(text), &[]))?;
        for (at_ms, block) in blocks {
            sound.mix(&scene, block, at_ms, &mut held_sound)?;
        }
        let Some((encoder, canvas)) = &mut video else {
            held_sound.drain(..).try_for_each(|frame| output.send(&frame))?;
            continue;
        };
        if let Some(Err(fault)) = background.map(|image| canvas.set_background(image)) {
            output.tell(&News::Warning(format!("the background is not shown: {fault}")), &[])?;
        }
        if ms_since(began) - now_ms > MAX_LAG_MS && now_ms - drawn_ms < LONGEST_GAP_MS {
            // A slow start or a short hitch is not worth a warning.
            shortfall += 1.0 / f64::from(rate);
            if shortfall > WARNED_SHORTFALL_SECONDS {
                shortfall = 0.0;
                output.tell(&News::Warning(TOO_SLOW.to_owned()), &[])?;
            }
            continue;
        }
        (shortfall, drawn_ms) = (shortfall * 0.999, now_ms);
        let [start, end] = [start, end].map(|time| gst::ClockTime::from_nseconds(time.as_nanos() as u64));
        let picture = Piece::stamped(canvas.draw(&scene, pictures)?, canvas.format.clone(), start, end - start);
        for frame in encoder.encode(picture)?.into_iter().map(Piece::into_frame) {
            while let Some(block) = held_sound.pop_front_if(|block| block.dts_ms <= frame.dts_ms) {
                output.send(&block)?;
            }
            output.send(&frame)?;
        }
    }
    Ok(())
}
