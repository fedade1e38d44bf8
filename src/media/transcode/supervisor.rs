//! Keeping a codec process running for a task's renditions, and moving frames to and from it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior};

use super::messages::{Mark, News, Order, PULSE_INTERVAL, STUCK_AFTER};
use super::outlet::{EncoderNews, Outlet};
use super::replay::Replay;
use crate::media::child::{Child, Duty, Loss, Packer, Terms};
use crate::media::context::{Encoders, Shared};
use crate::media::fault::Fault;
use crate::media::hub::{Hub, Queue};
use crate::media::work::guarded;
use crate::secret::Scrubber;
use crate::stream::{Text, Transcode, TranscodeCodec};

/// Silence is counted in ticks of our own, so that a stall of this process is not blamed on the other.
const HUNG_AFTER_PULSES: u32 = 6;
/// GStreamer may have to scan its plugins first.
const PULSES_TO_START: u32 = 100;
const MAX_DEATHS: usize = 5;
const DEATHS_WINDOW: Duration = Duration::from_secs(60);
const MAX_MESSAGE_BYTES: usize = 32 << 20;

/// For the decoder at 8K, the queue before it, and the watermarks.
const BASE_MEMORY_BYTES: u64 = 2 << 30;
const MEMORY_BYTES_PER_PIXEL: u64 = 400;
const LONGEST_SIDE: u32 = 4096;

pub enum Change {
    Add(u64, Transcode, Box<Outlet>),
    Marks(u64, Result<Vec<Mark>, Fault>),
    /// They are used with the next marks.
    Texts(u64, Vec<Text>),
    Title(String),
    Remove(u64),
}

pub struct Supervisor {
    task: String,
    shared: Arc<Shared>,
    source: Hub,
    queue: Arc<Queue>,
    changes: mpsc::UnboundedReceiver<Change>,
    dropped: Arc<AtomicU64>,
    renditions: BTreeMap<u64, Rendition>,
    replay: Replay,
    title: String,
    /// For how long the present process had stood still when that was noticed.
    unnoticed: Duration,
}

struct Rendition {
    settings: Transcode,
    /// `None` until they are loaded.
    marks: Option<Vec<Mark>>,
    outlet: Box<Outlet>,
}

impl Supervisor {
    pub fn new(
        task: &str,
        shared: Arc<Shared>,
        source: Hub,
        queue: Arc<Queue>,
        changes: mpsc::UnboundedReceiver<Change>,
        dropped: Arc<AtomicU64>,
    ) -> Self {
        let (renditions, replay, title, unnoticed) = Default::default();
        Self { task: task.to_owned(), shared, source, queue, changes, dropped, renditions, replay, title, unnoticed }
    }

    pub async fn run(mut self) {
        let outcome = guarded(self.keep_running()).await;
        self.queue.close();
        let mut outlets: Vec<_> = self.renditions.into_values().map(|rendition| rendition.outlet).collect();
        while let Ok(change) = self.changes.try_recv() {
            if let Change::Add(_, _, outlet) = change {
                outlets.push(outlet);
            }
        }
        outlets.iter().for_each(|outlet| (outlet.tell)(EncoderNews::Ended(outcome.clone())));
    }

    async fn keep_running(&mut self) -> Result<(), Fault> {
        let mut deaths: Vec<Instant> = Vec::new();
        loop {
            let terms = Terms {
                duty: Duty::Transcoding,
                task: Some(self.task.clone()),
                memory_bytes: self.memory_bytes(),
                max_message_bytes: MAX_MESSAGE_BYTES,
                scrubber: Scrubber::default(),
            };
            let mut child = self.shared.codecs.start(terms).await?;
            let Err(loss) = self.work_with(&mut child).await else { return Ok(()) };
            // Two deaths with no picture between them point at the pictures that both were given.
            if !deaths.is_empty() && !self.renditions.values().any(Rendition::has_pictures) {
                self.replay.forget_pictures();
            }
            let unnoticed = std::mem::take(&mut self.unnoticed);
            self.renditions.values_mut().for_each(|rendition| rendition.outlet.interrupt(unnoticed));
            let fault = child.bury(loss).await;
            deaths.retain(|death| death.elapsed() < DEATHS_WINDOW);
            deaths.push(Instant::now());
            if deaths.len() >= MAX_DEATHS {
                return Err(fault.and(format!("it has died {MAX_DEATHS} times within {} s", DEATHS_WINDOW.as_secs())));
            }
        }
    }

    /// Returns once no rendition is left.
    async fn work_with(&mut self, child: &mut Child) -> Result<(), Loss> {
        let mut packer = self.catch_up(child);
        let mut ticks = tokio::time::interval_at(Instant::now() + PULSE_INTERVAL, PULSE_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut batch, mut has_finished, mut told_hold) = (Vec::new(), false, None);
        let (mut missed_pulses, mut patience) = (0, PULSES_TO_START);
        while !(self.renditions.is_empty() && self.changes.is_empty()) {
            tokio::select! {
                biased;
                change = self.changes.recv() => match change {
                    Some(change) => self.apply(change, child),
                    None => break,
                },
                // While the process takes nothing, frames wait in the queue, which has bounds.
                is_open = self.queue.take(&mut batch), if !has_finished && !child.has_unsent() => {
                    let hold = self.source.hold();
                    if let Some(hold) = hold && told_hold.replace(hold) != Some(hold) {
                        child.send(&Order::Hold(hold), &[]);
                    }
                    // The encoders make their own repeats, at their own rate.
                    batch.retain(|frame| !(frame.is_video() && hold.is_some_and(|hold| hold.covers(frame.dts_ms))));
                    for frame in batch.drain(..) {
                        if frame.track().is_extra() {
                            self.renditions.values_mut().for_each(|rendition| rendition.outlet.keep_extra(&frame));
                            continue;
                        }
                        self.replay.push(&frame);
                        self.renditions.values_mut().for_each(|rendition| rendition.outlet.messages.keep_from(&frame));
                        child.send(&Order::Frame(packer.head(&frame)), &frame.data);
                    }
                    if !is_open {
                        has_finished = true;
                        child.send(&Order::Finish, &[]);
                    }
                }
                message = child.exchange() => if let Some((news, body)) = message? {
                    (missed_pulses, patience) = (0, HUNG_AFTER_PULSES);
                    self.hear(news, body, child)?;
                },
                _ = ticks.tick() => {
                    missed_pulses += 1;
                    if missed_pulses >= patience {
                        self.unnoticed = PULSE_INTERVAL * missed_pulses;
                        return Err(Loss::Rejected("stopped answering".to_owned()));
                    }
                }
            }
        }
        Ok(())
    }

    /// Tells a new process all that the last one knew.
    fn catch_up(&self, child: &mut Child) -> Packer {
        child.send(&Order::Title(self.title.clone()), &[]);
        for (id, rendition) in &self.renditions {
            rendition.send_start(*id, &self.shared.settings.encoders, child);
            rendition.send_marks(*id, child);
        }
        let sound_from_ms = self.renditions.values().filter_map(|rendition| rendition.outlet.last_sound_ms()).min();
        let mut packer = Packer::default();
        for frame in self.replay.frames(sound_from_ms) {
            child.send(&Order::Frame(packer.head(frame)), &frame.data);
        }
        packer
    }

    fn apply(&mut self, change: Change, child: &mut Child) {
        match change {
            Change::Add(id, settings, outlet) => {
                let rendition = Rendition { settings, marks: None, outlet };
                rendition.send_start(id, &self.shared.settings.encoders, child);
                self.renditions.insert(id, rendition);
                // It is never lowered, since a process need not give back what an encoder has freed.
                child.allow_memory(self.memory_bytes());
            }
            Change::Marks(id, Ok(marks)) => {
                if let Some(rendition) = self.renditions.get_mut(&id) {
                    rendition.marks = Some(marks);
                    rendition.send_marks(id, child);
                    (rendition.outlet.tell)(EncoderNews::Marked(Ok(())));
                }
            }
            Change::Marks(id, Err(fault)) => match self.renditions.get(&id) {
                Some(rendition) if rendition.marks.is_some() => {
                    (rendition.outlet.tell)(EncoderNews::Marked(Err(fault)))
                }
                Some(_) | None => self.end(id, Some(Err(fault)), child),
            },
            Change::Texts(id, texts) => {
                if let Some(rendition) = self.renditions.get_mut(&id) {
                    rendition.settings.texts = texts;
                }
            }
            Change::Title(title) => {
                child.send(&Order::Title(title.clone()), &[]);
                self.title = title;
            }
            Change::Remove(id) => self.end(id, None, child),
        }
    }

    fn hear(&mut self, news: News, body: Bytes, child: &mut Child) -> Result<(), Loss> {
        match news {
            News::Frame(id, head) => {
                if let Some(rendition) = self.renditions.get_mut(&id) {
                    rendition.outlet.take(head, body)?;
                }
            }
            News::Ended(id, outcome) => self.end(id, Some(outcome.map_err(Fault::from)), child),
            News::Pulse { is_stuck: true, .. } => {
                self.unnoticed = STUCK_AFTER;
                return Err(Loss::Rejected(format!("spent {} s on one picture", STUCK_AFTER.as_secs())));
            }
            News::Pulse { dropped_frames, .. } => _ = self.dropped.fetch_add(dropped_frames.into(), Ordering::Relaxed),
        }
        Ok(())
    }

    /// There is no outcome to tell if the relay itself has stopped the rendition.
    fn end(&mut self, id: u64, outcome: Option<Result<(), Fault>>, child: &mut Child) {
        let Some(rendition) = self.renditions.remove(&id) else { return };
        child.send(&Order::Stop(id), &[]);
        if let Some(outcome) = outcome {
            (rendition.outlet.tell)(EncoderNews::Ended(outcome));
        }
    }

    /// A side that is left to the source may be the longest.
    fn memory_bytes(&self) -> u64 {
        let side = |side: Option<u32>| u64::from(side.unwrap_or(LONGEST_SIDE));
        let all = self.renditions.values().map(|rendition| &rendition.settings);
        let pixels = all.filter(|one| !one.is_audio_only()).map(|video| side(video.width) * side(video.height));
        BASE_MEMORY_BYTES + pixels.sum::<u64>() * MEMORY_BYTES_PER_PIXEL
    }
}

impl Rendition {
    fn has_pictures(&self) -> bool {
        !self.settings.is_audio_only() && self.outlet.is_flowing()
    }

    fn send_start(&self, id: u64, encoders: &Encoders, child: &mut Child) {
        let element = if self.settings.codec == TranscodeCodec::H265 { &encoders.h265 } else { &encoders.h264 };
        let (settings, element, resume) = (self.settings.clone(), element.clone(), Box::new(self.outlet.resume()));
        child.send(&Order::Start { id, settings, element, resume }, &[]);
    }

    fn send_marks(&self, id: u64, child: &mut Child) {
        let Some(marks) = &self.marks else { return };
        marks.iter().for_each(|(placement, image)| child.send(&Order::Mark(*placement), image));
        child.send(&Order::UseMarks(id, self.settings.texts.clone()), &[]);
    }
}
