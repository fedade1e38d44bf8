//! The steps that every source's frames go through: preroll, mending time, converting audio and pacing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::Instant;

use super::cover::Cover;
use super::damage::LOST_START;
use super::item::Opened;
use super::video_watch::VideoWatch;
use super::{FeedEvent, Start, Takers, Warning};
use crate::media::fault::Fault;
use crate::media::frames::{Frame, Raw, Track, Tracks};
use crate::media::output::AudioConverter;
use crate::media::source::{Origin, Reader};
use crate::media::timing::{Pace, Pacer, Preroll, Timeline, firsts};
use crate::net::rounds::Batching;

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
const MAX_TAPE_FRAMES: usize = 256;
const MAX_TAPE_BYTES: usize = 8 << 20;

/// What may change while a feed plays.
pub struct Terms {
    pub timeout_seconds: AtomicU32,
    pub takers: Mutex<Takers>,
    pub skip: Notify,
}

/// A short stretch of a feed, as its readers gave it.
pub struct Tape {
    raws: Vec<Raw>,
    bytes: usize,
    from_ms: i64,
    pub length_ms: i64,
}

pub struct Pump {
    events: mpsc::Sender<FeedEvent>,
    pub terms: Arc<Terms>,
    pub cover: Option<Cover>,
    /// Neither paced nor converted.
    pub is_raw: bool,
    /// A clip's first frame waits for this. What it played while off air would go out in a burst, and put the targets
    /// further ahead of real time with each switch.
    pub release: Option<oneshot::Receiver<()>>,
    pub batching: Batching,
    timeline: Timeline,
    pacer: Pacer,
    /// Whether what plays is live and comes in segments, and so is seconds behind already.
    is_far_behind: bool,
    converters: Tracks<AudioConverter>,
    warned: Vec<(Instant, String)>,
    tape: Option<Tape>,
    /// Counts frames, so that a caller can tell whether a reader gave any.
    pub frames_sent: u64,
    /// Whether an item that an output cannot take is refused.
    pub heeds_takers: bool,
    /// Whether an item has been refused that another output could have taken.
    pub has_divided_takers: bool,
}

/// What one reader's frames are held to.
#[derive(Default)]
struct Rules {
    is_live: bool,
    is_item: bool,
    is_still: bool,
    /// Only for the first run.
    needs_video: bool,
    longest_lead_ms: Option<i64>,
    /// Told only once the reader has given something to play.
    intro: Option<Vec<FeedEvent>>,
}

impl Pump {
    pub fn new(events: mpsc::Sender<FeedEvent>, terms: Arc<Terms>) -> Self {
        Self {
            events,
            terms,
            timeline: Timeline::default(),
            pacer: Pacer::default(),
            is_far_behind: false,
            cover: None,
            is_raw: false,
            release: None,
            batching: Batching::default(),
            converters: Tracks::default(),
            warned: Vec::new(),
            tape: None,
            frames_sent: 0,
            heeds_takers: true,
            has_divided_takers: false,
        }
    }

    /// How long the source may be silent.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.terms.timeout_seconds.load(Ordering::Relaxed).into())
    }

    fn patience_with(&self, reader: &Reader) -> Duration {
        self.patience().max(reader.min_timeout)
    }

    pub async fn send(&self, event: FeedEvent) {
        // Nobody listens only in the moment before this task is aborted.
        let _ = self.events.send(event).await;
    }

    pub fn events(&self) -> mpsc::Sender<FeedEvent> {
        self.events.clone()
    }

    pub async fn play_live(&mut self, reader: Reader, needs_video: bool) -> Result<(), Fault> {
        let needs_video = needs_video && self.cover.is_none();
        self.play(reader, Rules { is_live: true, needs_video, ..Rules::default() }).await
    }

    pub async fn play_still(&mut self, reader: Reader) -> Result<(), Fault> {
        self.play(reader, Rules { is_still: true, ..Rules::default() }).await
    }

    pub async fn play_item(&mut self, item: Opened, intro: FeedEvent) -> Result<(), Fault> {
        let (longest_lead_ms, intro) = (item.longest_lead_ms, Some(vec![intro]));
        let mut rules = Rules { is_item: true, is_still: item.is_still, longest_lead_ms, intro, ..Rules::default() };
        (self.warned, self.converters) = Default::default();
        for text in item.warnings {
            self.warn(text, true, &mut rules).await;
        }
        let frames_before = self.frames_sent;
        let taped = self.tape.as_ref().map_or(0, |tape| tape.raws.len());
        let outcome = self.play(item.reader, rules).await;
        match &mut self.tape {
            Some(tape) if self.frames_sent == frames_before => tape.raws.truncate(taped),
            Some(tape) => tape.raws.push(Raw::Cut),
            None => {}
        }
        outcome
    }

    /// Keeps what is played from here on, for as long as that is little.
    pub fn start_tape(&mut self) {
        self.tape = Some(Tape { raws: Vec::new(), bytes: 0, from_ms: self.timeline.end(), length_ms: 0 });
    }

    pub fn take_tape(&mut self) -> Option<Tape> {
        self.tape.take().map(|tape| Tape { length_ms: self.timeline.end() - tape.from_ms, ..tape })
    }

    pub async fn repeat(&mut self, tape: &Tape) -> Result<(), Fault> {
        let raws = futures_util::stream::iter(tape.raws.clone().into_iter().map(Ok));
        self.play(Reader::new(raws), Rules::default()).await
    }

    fn record(&mut self, raw: &Raw) {
        let Some(tape) = &mut self.tape else { return };
        if let Raw::Frame(frame) = raw {
            tape.bytes += frame.data.len();
        }
        if matches!(raw, Raw::Frame(_) | Raw::Announce(_) | Raw::Cut) {
            tape.raws.push(raw.clone());
        }
        self.tape.take_if(|tape| tape.raws.len() > MAX_TAPE_FRAMES || tape.bytes > MAX_TAPE_BYTES);
    }

    /// Plays a reader to its end, straight after whatever was played before.
    async fn play(&mut self, mut reader: Reader, mut rules: Rules) -> Result<(), Fault> {
        self.is_far_behind = reader.origin == Origin::LiveEdge;
        let mut preroll = Some((Preroll::default(), Instant::now()));
        let mut last_frame = Instant::now();
        let mut video_watch = rules.is_live.then(|| VideoWatch::new(rules.needs_video));
        // One timer that is moved only when it fires costs less than one for every frame.
        let mut silence = std::pin::pin!(tokio::time::sleep(TIMEOUT_CHECK));
        loop {
            let raw = tokio::select! {
                biased;
                raw = reader.next() => raw?,
                () = &mut silence => {
                    let patience = self.patience_with(&reader);
                    if last_frame.elapsed() >= patience {
                        return Err(Fault::outage(format!("no media for {} s", patience.as_secs())));
                    }
                    silence.as_mut().reset((last_frame + patience).min(Instant::now() + TIMEOUT_CHECK));
                    continue;
                }
            };
            if let (Some(Raw::Frame(frame)), Some(watch)) = (&raw, &mut video_watch)
                && let Some(stopped) = watch.observe(frame, self.patience_with(&reader))
            {
                if self.cover.is_none() {
                    return Err(self.lose_video(stopped).await);
                }
                (*watch, preroll) = (VideoWatch::new(false), Some((Preroll::default(), Instant::now())));
            }
            if let (Some(Raw::Frame(frame)), None) = (&raw, &preroll)
                && frame.is_video()
                && self.cover.as_ref().is_some_and(Cover::is_shown)
            {
                if !frame.keyframe {
                    continue;
                }
                preroll = Some((Preroll::default(), Instant::now()));
            }
            raw.iter().for_each(|raw| self.record(raw));
            let pace = reader.own_pace().unwrap_or(if rules.is_live { Pace::Live } else { Pace::RealTime });
            match (raw, &mut preroll) {
                (Some(Raw::Announce(track)), Some((held, _))) => held.announce(track),
                (Some(Raw::Announce(_)), None) => {}
                (Some(Raw::Warning(text)), _) => self.warn(text, true, &mut rules).await,
                (Some(Raw::Loss(text)), _) => self.warn(text, false, &mut rules).await,
                (Some(Raw::Frame(frame)), None) => {
                    let waited_ms = if pace == Pace::Live { last_frame.elapsed().as_millis() as i64 } else { 0 };
                    for picture in self.cover.as_mut().map(|cover| cover.pictures_before(&frame)).unwrap_or_default() {
                        self.forward(picture, pace, waited_ms).await?;
                    }
                    last_frame = self.forward(frame, pace, waited_ms).await?;
                }
                (Some(Raw::Frame(frame)), Some((held, since))) => {
                    if held.hold(frame) {
                        self.begin(preroll.take(), pace, &mut rules).await?;
                    } else if since.elapsed() > self.patience_with(&reader) + KEYFRAME_DEADLINE {
                        return Err("the video has no keyframe to start from".into());
                    }
                    last_frame = Instant::now();
                }
                (Some(Raw::Cut), _) => {
                    self.begin(preroll.replace((Preroll::default(), Instant::now())), pace, &mut rules).await?;
                }
                (None, _) => return self.begin(preroll, pace, &mut rules).await,
            }
        }
    }

    async fn lose_video(&self, stopped: Duration) -> Fault {
        self.send(FeedEvent::VideoStopped { for_ms: stopped.as_millis() as i64 }).await;
        Fault::outage("its video has stopped, and only sound comes")
    }

    async fn warn(&mut self, text: String, is_lasting: bool, rules: &mut Rules) {
        // Cut between words, since half of a secret would get past the scrubber.
        let text = match text.char_indices().nth(MAX_WARNING_CHARS) {
            Some((end, _)) => format!("{} …", text[..end].rsplit_once(' ').map_or("", |(kept, _)| kept)),
            None => text,
        };
        self.warned.retain(|(at, _)| at.elapsed() < WARNING_WINDOW);
        if self.warned.len() < WARNINGS_IN_WINDOW && self.warned.iter().all(|(_, told)| *told != text) {
            self.warned.push((Instant::now(), text.clone()));
            let event = FeedEvent::Warning(Warning { text, is_lasting });
            match &mut rules.intro {
                Some(intro) => intro.push(event),
                None => self.send(event).await,
            }
        }
    }

    /// Refuses a run that the rules do not let on air.
    async fn admit(&mut self, start: &Start, rules: &mut Rules) -> Result<(), Fault> {
        let video = start.firsts.get(Track::VIDEO);
        if std::mem::take(&mut rules.needs_video) && video.is_none() {
            return Err(self.lose_video(Duration::ZERO).await);
        }
        let judged = video.filter(|_| rules.is_item && self.heeds_takers);
        let refusal = judged.and_then(|first| self.terms.takers.lock().refusal(&first.format));
        if let Some((fault, is_taken_by_another)) = refusal {
            self.has_divided_takers |= is_taken_by_another;
            return Err(fault);
        }
        for event in rules.intro.take().unwrap_or_default() {
            self.send(event).await;
        }
        Ok(())
    }

    async fn begin(&mut self, preroll: Option<(Preroll, Instant)>, pace: Pace, rules: &mut Rules) -> Result<(), Fault> {
        let Some((mut held, _)) = preroll else { return Ok(()) };
        if rules.longest_lead_ms.take().is_some_and(|lead_ms| held.trim_lost_start(lead_ms)) {
            self.warn(LOST_START.to_owned(), true, rules).await;
        }
        let mut frames = held.release();
        if frames.is_empty() {
            return Ok(());
        }
        if let Some(cover) = &mut self.cover
            && let Err(fault) = cover.begin(&mut frames).await
        {
            self.warn(format!("its picture cannot be shown: {fault}"), true, rules).await;
        }
        let is_still = rules.is_still || self.cover.as_ref().is_some_and(Cover::is_shown);
        let mut start = Start { firsts: firsts(&frames), converted_audio: None, is_still };
        self.admit(&start, rules).await?;
        let goes_on = |(track, converter): &(Track, &AudioConverter)| {
            start.firsts.get(*track).is_some_and(|first| converter.was_made_for(&first.format))
        };
        let kept: Vec<_> = self.converters.iter().filter(goes_on).map(|(track, _)| track).collect();
        self.converters.retain(|track| kept.contains(&track));
        self.timeline.cut(&start.firsts);
        let mut trial = self.timeline.clone();
        for first in start.firsts.values_mut() {
            trial.place(first, FILE_JUMP_MS);
            if self.converts(first) {
                if first.track() == Track::AUDIO {
                    start.converted_audio = Some(first.format.name());
                }
                first.format = AudioConverter::output_for(&first.format);
            }
        }
        self.send(FeedEvent::Begin(start)).await;
        for frame in frames {
            self.forward(frame, pace, 0).await?;
        }
        Ok(())
    }

    /// Returns the time at which the frame left.
    async fn forward(&mut self, mut frame: Frame, pace: Pace, waited_ms: i64) -> Result<Instant, Fault> {
        if let Some(release) = self.release.take() {
            let _ = release.await;
        }
        self.timeline.place(&mut frame, if pace == Pace::Live { LIVE_JUMP_MS + waited_ms } else { FILE_JUMP_MS });
        let now = Instant::now();
        if let Some(wait) = self.pacer.wait(pace, frame.dts_ms, now).filter(|_| !self.is_raw) {
            tokio::time::sleep_until(self.time_for(now + wait)).await;
        }
        self.frames_sent += 1;
        if !self.converts(&frame) {
            self.send(FeedEvent::Frame(frame)).await;
            return Ok(Instant::now());
        }
        if self.converters.get(frame.track()).is_none_or(|converter| !converter.takes(&frame.format)) {
            self.converters.set(frame.track(), AudioConverter::start(frame.format.clone()).await?);
        }
        let converter = self.converters.get_mut(frame.track());
        for converted in converter.map(|converter| converter.convert(&frame)).transpose()?.unwrap_or_default() {
            self.send(FeedEvent::Frame(converted)).await;
        }
        Ok(Instant::now())
    }

    fn time_for(&self, due: Instant) -> Instant {
        if self.is_far_behind && self.terms.takers.lock().take_bursts {
            self.batching.later_time_for(due)
        } else {
            self.batching.time_for(due)
        }
    }

    fn converts(&self, frame: &Frame) -> bool {
        !frame.is_video() && !frame.format.is_aac() && !self.is_raw
    }
}
