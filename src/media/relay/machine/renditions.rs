//! Which encoders run: one for each distinct rendition that an output asks for.

use super::HUNG_MS;
use super::sources::Kinds;
use super::types::{Effect, RenditionId, RenditionNews, Step, Stream};
use crate::media::fault::Fault;
use crate::media::relay::Report;
use crate::stream::{Job, Kind, Transcode, Use};

/// The warning about CPU stays for this long after the last dropped frame.
const WARNING_MS: i64 = 10_000;

#[derive(Default)]
pub struct Renditions {
    list: Vec<Rendition>,
    dropped_frames: u64,
    last_drop_ms: Option<i64>,
    /// As of the last report.
    lacked_pictures: bool,
}

struct Rendition {
    id: RenditionId,
    settings: Transcode,
    state: State,
    /// Why it still has the watermarks from before an edit.
    mark_fault: Option<Fault>,
}

enum State {
    /// With how long the programme has flowed meanwhile.
    Starting {
        waited_ms: i64,
    },
    /// After a hang it is free for as long as the hang was billed.
    Running {
        size: (u32, u32),
        free_until_ms: i64,
    },
    /// Its outputs stay connected, and it is not in use.
    Interrupted {
        owed_ms: i64,
    },
    Failed(Fault),
}

impl Renditions {
    /// The stream for these settings, once it has begun.
    pub fn find(&self, settings: Option<&Transcode>, kinds: Kinds) -> Result<Option<Stream>, Fault> {
        let Some(settings) = settings else { return Ok(Some(Stream::Programme)) };
        if !kinds.has(kind_of(settings)) {
            let kind = if settings.is_audio_only() { "audio" } else { "video" };
            return Err(Fault::new(format!("the source has no {kind} to transcode")));
        }
        let Some(rendition) = self.list.iter().find(|rendition| rendition.settings == *settings) else {
            return Ok(None);
        };
        match &rendition.state {
            State::Starting { .. } => Ok(None),
            State::Running { .. } | State::Interrupted { .. } => Ok(Some(Stream::Rendition(rendition.id))),
            State::Failed(fault) => Err(fault.clone()),
        }
    }

    pub fn proceed(&mut self, job: &Job, kinds: Kinds, step: &mut Step) {
        for settings in job.renditions() {
            if kinds.has(kind_of(settings)) && self.list.iter().all(|rendition| rendition.settings != *settings) {
                let id = RenditionId(step.new_id());
                let state = State::Starting { waited_ms: 0 };
                self.list.push(Rendition { id, settings: settings.clone(), state, mark_fault: None });
                step.ask(Effect::StartRendition(id, settings.clone()));
            }
        }
    }

    /// Lets a rendition that has failed be started again.
    pub fn forget_failure(&mut self, settings: Option<&Transcode>, step: &mut Step) {
        self.stop_if(step, |rendition| {
            matches!(rendition.state, State::Failed(_)) && Some(&rendition.settings) == settings
        });
    }

    /// An encoder whose watermarks alone have changed runs on.
    pub fn update(&mut self, job: &Job, step: &mut Step) {
        let wanted = job.renditions();
        for settings in &wanted {
            let exists = self.list.iter().any(|rendition| rendition.settings == **settings);
            let spare = self.list.iter_mut().find(|rendition| {
                !wanted.contains(&&rendition.settings)
                    && rendition.settings.same_encoder(settings)
                    && !matches!(rendition.state, State::Failed(_))
            });
            if !exists && let Some(spare) = spare {
                spare.settings = (*settings).clone();
                step.ask(Effect::SetWatermarks(spare.id, spare.settings.clone()));
            }
        }
        self.stop_if(step, |rendition| !wanted.contains(&&rendition.settings));
    }

    fn stop_if(&mut self, step: &mut Step, stops: impl Fn(&Rendition) -> bool) {
        for rendition in self.list.extract_if(.., |rendition| stops(rendition)) {
            step.ask(Effect::StopRendition(rendition.id));
        }
    }

    pub fn hear(&mut self, id: RenditionId, news: RenditionNews, now_ms: i64) {
        let Some(rendition) = self.list.iter_mut().find(|rendition| rendition.id == id) else { return };
        rendition.state = match (news, &rendition.state) {
            (RenditionNews::Began { size }, State::Interrupted { owed_ms }) => {
                State::Running { size, free_until_ms: now_ms + owed_ms }
            }
            (RenditionNews::Began { size }, _) => State::Running { size, free_until_ms: now_ms },
            (RenditionNews::Interrupted { unnoticed_ms }, State::Running { free_until_ms, .. }) => {
                State::Interrupted { owed_ms: unnoticed_ms + (free_until_ms - now_ms).max(0) }
            }
            (RenditionNews::Interrupted { .. }, _) => return,
            (RenditionNews::Marked(outcome), _) => return rendition.mark_fault = outcome.err(),
            (RenditionNews::Ended(outcome), _) => {
                State::Failed(outcome.err().unwrap_or_else(|| "the encoder stopped".into()).of("transcoding"))
            }
        };
    }

    pub fn read(&mut self, dropped_frames: u64, flowed_ms: i64, stalled: Option<Kind>, now_ms: i64) {
        if dropped_frames > 0 {
            (self.dropped_frames, self.last_drop_ms) = (self.dropped_frames + dropped_frames, Some(now_ms));
        }
        for rendition in &mut self.list {
            if let State::Starting { waited_ms } = &mut rendition.state {
                *waited_ms += flowed_ms;
                if *waited_ms >= HUNG_MS {
                    rendition.state = State::Failed(starvation("the encoder gave nothing", stalled).of("transcoding"));
                }
            }
        }
    }

    /// A rendition is of use only while an output `delivers` it, and one of video only while there are pictures for it.
    pub fn report(
        &mut self,
        delivers: impl Fn(Stream) -> bool,
        no_pictures_since_ms: Option<i64>,
        report: &mut Report,
        now_ms: i64,
    ) {
        if !std::mem::replace(&mut self.lacked_pictures, no_pictures_since_ms.is_some()) {
            report.unused_ms = no_pictures_since_ms.map_or(0, |since_ms| now_ms - since_ms);
        }
        for Rendition { id, settings, state, mark_fault } in &self.list {
            let kept_marks = |fault| format!("the old watermarks stay until the new ones are set again: {fault}");
            report.status.warnings.extend(mark_fault.as_ref().map(kept_marks));
            if let State::Running { size, free_until_ms } = state
                && now_ms >= *free_until_ms
                && (settings.is_audio_only() || !self.lacked_pictures)
                && delivers(Stream::Rendition(*id))
            {
                report.in_use.push(Use::Rendition { number: id.0, settings: settings.clone(), size: *size });
            }
        }
        let Some(health) = &mut report.status.health else { return };
        health.dropped_frames += self.dropped_frames;
        if self.last_drop_ms.is_some_and(|drop_ms| now_ms - drop_ms < WARNING_MS) {
            let warning = "transcoding has fallen behind and dropped frames; the node is short of CPU";
            report.status.warnings.push(warning.to_owned());
        }
    }
}

/// Getting nothing while the programme flows is our fault, unless one of the source's tracks has stopped.
pub fn starvation(what: &str, stalled: Option<Kind>) -> Fault {
    match stalled {
        Some(Kind::Video) => Fault::new("the source has stopped sending video"),
        Some(Kind::Audio) => Fault::new("the source has stopped sending audio"),
        None => Fault::crash(format!("{what} for {} s", HUNG_MS / 1000)),
    }
}

fn kind_of(settings: &Transcode) -> Kind {
    if settings.is_audio_only() { Kind::Audio } else { Kind::Video }
}
