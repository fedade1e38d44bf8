//! The steps that every source's frames go through: preroll, mending time, converting audio and pacing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::{FeedEvent, Start, Warning};
use crate::media::fault::Fault;
use crate::media::frames::{Frame, Raw};
use crate::media::output::AudioConverter;
use crate::media::source::Reader;
use crate::media::timing::{Pace, Pacer, Preroll, Timeline, firsts, standard_audio_format};

/// A live source's time may step forward by this much beyond the time that really passed.
const LIVE_JUMP_MS: i64 = 3000;
/// A file may be a slide show, so only a very long step counts as a jump.
const FILE_JUMP_MS: i64 = 8000;
/// How long after the first frame a keyframe may take.
const KEYFRAME_DEADLINE: Duration = Duration::from_secs(20);
/// How soon a changed timeout takes effect.
const TIMEOUT_CHECK: Duration = Duration::from_secs(1);
/// A source may repeat a warning with every frame. In this time each is passed on once, and only so many.
const WARNING_WINDOW: Duration = Duration::from_secs(10);
const WARNINGS_IN_WINDOW: usize = 16;
const MAX_WARNING_CHARS: usize = 500;

pub struct Pump {
    events: mpsc::Sender<FeedEvent>,
    timeout_seconds: Arc<AtomicU32>,
    timeline: Timeline,
    pacer: Pacer,
    converter: Option<AudioConverter>,
    warned: Vec<(Instant, String)>,
    /// Counts frames, so that a caller can tell whether a reader gave any.
    pub frames_sent: u64,
}

impl Pump {
    pub fn new(events: mpsc::Sender<FeedEvent>, timeout_seconds: Arc<AtomicU32>) -> Self {
        let (timeline, pacer) = Default::default();
        Self { events, timeout_seconds, timeline, pacer, converter: None, warned: Vec::new(), frames_sent: 0 }
    }

    /// How long the source may be silent.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.load(Ordering::Relaxed).into())
    }

    fn patience_with(&self, reader: &Reader) -> Duration {
        self.patience().max(reader.min_timeout)
    }

    pub async fn send(&self, event: FeedEvent) {
        // Nobody listens only in the moment before this task is aborted.
        let _ = self.events.send(event).await;
    }

    /// Plays a reader to its end, straight after whatever was played before.
    pub async fn play(&mut self, reader: &mut Reader, pace: Pace) -> Result<(), Fault> {
        let mut preroll = Some((Preroll::default(), Instant::now()));
        let mut last_frame = Instant::now();
        self.warned.clear();
        // One timer that is moved only when it fires costs less than one for every frame.
        let mut silence = std::pin::pin!(tokio::time::sleep(TIMEOUT_CHECK));
        loop {
            let raw = tokio::select! {
                biased;
                raw = reader.next() => raw?,
                () = &mut silence => {
                    let patience = self.patience_with(reader);
                    if last_frame.elapsed() >= patience {
                        return Err(Fault::outage(format!("no media for {} s", patience.as_secs())));
                    }
                    silence.as_mut().reset((last_frame + patience).min(Instant::now() + TIMEOUT_CHECK));
                    continue;
                }
            };
            let pace = reader.own_pace().unwrap_or(pace);
            match (raw, &mut preroll) {
                (Some(Raw::Announce(track)), Some((held, _))) => held.announce(track),
                (Some(Raw::Announce(_)), None) => {}
                (Some(Raw::Warning(text)), _) => self.warn(text, true).await,
                (Some(Raw::Loss(text)), _) => self.warn(text, false).await,
                (Some(Raw::Frame(frame)), None) => {
                    let waited_ms = if pace == Pace::Live { last_frame.elapsed().as_millis() as i64 } else { 0 };
                    last_frame = self.forward(frame, pace, waited_ms).await?;
                }
                (Some(Raw::Frame(frame)), Some((held, since))) => {
                    if held.hold(frame) {
                        self.begin(preroll.take(), pace).await?;
                    } else if since.elapsed() > self.patience_with(reader) + KEYFRAME_DEADLINE {
                        return Err("the video has no keyframe to start from".into());
                    }
                    last_frame = Instant::now();
                }
                (Some(Raw::Cut), _) => {
                    self.begin(preroll.replace((Preroll::default(), Instant::now())), pace).await?;
                }
                (None, _) => return self.begin(preroll, pace).await,
            }
        }
    }

    async fn warn(&mut self, text: String, is_lasting: bool) {
        // Cut between words, since half of a secret would get past the scrubber.
        let text = match text.char_indices().nth(MAX_WARNING_CHARS) {
            Some((end, _)) => format!("{} …", text[..end].rsplit_once(' ').map_or("", |(kept, _)| kept)),
            None => text,
        };
        self.warned.retain(|(at, _)| at.elapsed() < WARNING_WINDOW);
        if self.warned.len() < WARNINGS_IN_WINDOW && self.warned.iter().all(|(_, told)| *told != text) {
            self.warned.push((Instant::now(), text.clone()));
            self.send(FeedEvent::Warning(Warning { text, is_lasting })).await;
        }
    }

    async fn begin(&mut self, preroll: Option<(Preroll, Instant)>, pace: Pace) -> Result<(), Fault> {
        let frames = preroll.map(|(held, _)| held.release()).unwrap_or_default();
        if frames.is_empty() {
            return Ok(());
        }
        let mut start = Start { firsts: firsts(&frames), converted_audio: None };
        self.timeline.cut(&start.firsts);
        let mut trial = self.timeline.clone();
        for first in start.firsts.values_mut() {
            trial.place(first, FILE_JUMP_MS);
            if needs_converting(first) {
                start.converted_audio = Some(std::mem::replace(&mut first.format, standard_audio_format()).name());
            }
        }
        self.converter = None;
        self.send(FeedEvent::Begin(start)).await;
        for frame in frames {
            self.forward(frame, pace, 0).await?;
        }
        Ok(())
    }

    /// Returns the time at which the frame left.
    async fn forward(&mut self, mut frame: Frame, pace: Pace, waited_ms: i64) -> Result<Instant, Fault> {
        self.timeline.place(&mut frame, if pace == Pace::Live { LIVE_JUMP_MS + waited_ms } else { FILE_JUMP_MS });
        if let Some(wait) = self.pacer.wait(pace, frame.dts_ms, Instant::now()) {
            tokio::time::sleep(wait).await;
        }
        self.frames_sent += 1;
        if !needs_converting(&frame) {
            self.send(FeedEvent::Frame(frame)).await;
        } else {
            let converter = match self.converter.take().filter(|converter| converter.takes(&frame.format)) {
                Some(converter) => converter,
                None => AudioConverter::start(frame.format.clone()).await?,
            };
            for converted in self.converter.insert(converter).convert(&frame)? {
                self.send(FeedEvent::Frame(converted)).await;
            }
        }
        Ok(Instant::now())
    }
}

fn needs_converting(frame: &Frame) -> bool {
    !frame.is_video() && !frame.format.is_aac()
}
