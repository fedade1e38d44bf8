//! Watching a feed for black, frozen pictures and silence. Only some keyframes and some blocks of sound are decoded.

mod judge;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::fault::Fault;
use super::feed::Start;
use super::frames::{Frame, Track};
use super::gstreamer::SoundDecoder;
use super::stills::Stills;
use super::work::{blocking, spawn};
use crate::stream::{AlarmKind, Alarms};
use judge::Judge;

/// Just under the usual keyframe interval, so that a stream with more of them costs no more.
const GLANCE_INTERVAL_MS: i64 = 1900;
/// After sound has been heard, this much is not decoded.
const DEAF_MS: i64 = 500;
/// -60 dB of full scale.
const AUDIBLE: f32 = 0.001;
/// How far sound may trail its pictures before it counts as missing.
const SOUND_LAG_MS: i64 = 2000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    pub raised: Vec<AlarmKind>,
    /// Why the pictures, and why the sound, cannot be judged.
    pub faults: [Option<Fault>; 2],
}

/// Dropping it ends the watch.
pub struct Watcher {
    alarms: Alarms,
    bench: Arc<Bench>,
    keyframes: mpsc::Sender<Frame>,
    sound: mpsc::Sender<Frame>,
    next_glance_ms: i64,
    last_sound_ms: Option<i64>,
    is_still: bool,
    has_sound: bool,
    _tasks: [AbortOnDropHandle<()>; 2],
}

/// The judge, and who hears of each change in its verdict.
struct Bench {
    state: Mutex<(Judge, Verdict)>,
    tell: Box<dyn Fn(Verdict) + Send + Sync>,
}

impl Bench {
    fn consider(&self, evidence: impl FnOnce(&mut Judge, &mut [Option<Fault>; 2])) {
        let (judge, told) = &mut *self.state.lock();
        let mut faults = told.faults.clone();
        evidence(judge, &mut faults);
        let verdict = Verdict { raised: judge.raised(), faults };
        if std::mem::replace(told, verdict.clone()) != verdict {
            (self.tell)(verdict);
        }
    }
}

impl Watcher {
    pub fn start(alarms: Alarms, stills: Stills, tell: impl Fn(Verdict) + Send + Sync + 'static) -> Self {
        let bench =
            Arc::new(Bench { state: Mutex::new((Judge::new(alarms), Verdict::default())), tell: Box::new(tell) });
        let ((keyframes, unseen), (sound, unheard)) = (mpsc::channel(1), mpsc::channel(256));
        let _tasks = [spawn(look(unseen, stills, bench.clone())), spawn(listen(unheard, bench.clone()))];
        Self {
            alarms,
            bench,
            keyframes,
            sound,
            next_glance_ms: i64::MIN,
            last_sound_ms: None,
            is_still: false,
            has_sound: true,
            _tasks,
        }
    }

    /// A picture that is still on purpose raises nothing, and neither does its lack of sound.
    pub fn begin(&mut self, start: &Start) {
        (self.is_still, self.has_sound) = (start.is_still, start.firsts.has(Track::AUDIO));
        if self.is_still || !start.firsts.has(Track::VIDEO) {
            self.bench.consider(|judge, _| judge.forget_pictures());
        }
    }

    /// What cannot be looked at in time is passed over.
    pub fn offer(&mut self, frame: &Frame) {
        if frame.track() == Track::AUDIO && self.alarms.silence_seconds.is_some() {
            self.last_sound_ms = Some(frame.dts_ms);
            let _ = self.sound.try_send(frame.clone());
        }
        if !frame.starts_group() {
            return;
        }
        if self.is_still && !self.has_sound {
            self.bench.consider(|judge, _| judge.hear_sound(frame.dts_ms));
        } else if !self.has_sound || frame.dts_ms - *self.last_sound_ms.get_or_insert(frame.dts_ms) >= SOUND_LAG_MS {
            self.bench.consider(|judge, _| judge.hear_nothing(frame.dts_ms));
        }
        let wants_pictures = self.alarms.black_seconds.or(self.alarms.frozen_seconds).is_some() && !self.is_still;
        if wants_pictures && frame.dts_ms >= self.next_glance_ms {
            self.next_glance_ms = frame.dts_ms + GLANCE_INTERVAL_MS;
            let _ = self.keyframes.try_send(frame.clone());
        }
    }
}

async fn look(mut keyframes: mpsc::Receiver<Frame>, stills: Stills, bench: Arc<Bench>) {
    while let Some(keyframe) = keyframes.recv().await {
        let glance = stills.glance(&keyframe).await;
        bench.consider(|judge, [fault, _]| *fault = glance.map(|points| judge.see(keyframe.dts_ms, points)).err());
    }
}

async fn listen(mut blocks: mpsc::Receiver<Frame>, bench: Arc<Bench>) {
    let (mut decoder, mut deaf_until_ms, mut has_skipped) = (None, i64::MIN, false);
    while let Some(block) = blocks.recv().await {
        if block.dts_ms < deaf_until_ms {
            has_skipped = true;
            continue;
        }
        let heard = is_audible(&mut decoder, &block).await;
        // The first block after a gap still rings with the last one before it.
        if std::mem::take(&mut has_skipped) && heard.is_ok() {
            continue;
        }
        if heard != Ok(false) {
            deaf_until_ms = block.dts_ms + DEAF_MS;
        }
        bench.consider(|judge, [_, fault]| {
            if heard == Ok(false) {
                judge.hear_nothing(block.dts_ms)
            } else {
                judge.hear_sound(deaf_until_ms)
            }
            *fault = heard.err();
        });
    }
}

async fn is_audible(kept: &mut Option<SoundDecoder>, block: &Frame) -> Result<bool, Fault> {
    let format = block.format.clone();
    let mut decoder = match kept.take().filter(|decoder| decoder.takes(&format)) {
        Some(decoder) => decoder,
        None => blocking(move || SoundDecoder::new(format)).await?,
    };
    let decoded = decoder.decode(block)?;
    *kept = Some(decoder);
    Ok(decoded.iter().flat_map(|samples| &samples.values).any(|value| value.abs() >= AUDIBLE))
}
