//! What a relay decides: an input, readings and the time go in; effects and the next deadline come out.
//!
//! Every attempt ends. While no output is live, each gets one try, and each try has a deadline.

mod alarms;
mod channel;
mod outputs;
mod renditions;
mod sources;
#[cfg(test)]
mod tests;
mod types;

use std::sync::Arc;

#[cfg(test)]
pub use types::WatchId;
pub use types::{
    Destination, Effect, FeedId, FeedNews, Input, LinkId, LinkNews, LinkReading, Readings, RenditionId, RenditionNews,
    Stream,
};

use super::{AttemptNews, Command, Event, Report, Setup};
use crate::media::fault::Fault;
use crate::net::Reach;
use crate::stream::status::Health;
use crate::stream::{ExtraAudio, Job, Kind};
use alarms::Watch;
use outputs::Outputs;
use renditions::Renditions;
use sources::{SourceEnd, Sources};
use types::Step;

pub const REPORT_INTERVAL_MS: i64 = 2000;
/// A connection tells only of its first delivery, so one that takes media up again is found by looking.
const TRYING_POLL_MS: i64 = 100;
/// With no delivery for this long the task is off air, whatever its source's timeout. The usual timeouts come first.
pub const QUIET_MS: i64 = 15_000;
/// How long the end of a playlist waits for outputs to deliver what they hold.
const DRAIN_MS: i64 = 15_000;
/// An encoder or an output that gives nothing while the programme flows for this long has hung.
const HUNG_MS: i64 = 60_000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// No attempt is in flight. Outputs that are connected stay so.
    Idle,
    /// Only the source is connected, ready for a handover.
    Warming {
        told: bool,
    },
    /// Only media that goes out from `since_ms` on puts the task on air.
    Trying {
        since_ms: i64,
    },
    OnAir,
    Draining {
        is_on_air: bool,
        until_ms: i64,
    },
}

pub struct Machine {
    job: Arc<Job>,
    reach: Reach,
    attempt: u64,
    stage: Stage,
    sources: Sources,
    renditions: Renditions,
    outputs: Outputs,
    watch: Watch,
    step: Step,
    /// When media last reached an output.
    progress_ms: i64,
    /// When the readings last showed frames.
    flowed_at_ms: i64,
    stalled: Option<Kind>,
    report_at_ms: i64,
    health: Health,
    lacking_audio: Vec<u8>,
    objections: Vec<String>,
    warnings: Vec<String>,
    snapshots: u32,
    snapshot_fault: Option<Fault>,
}

impl Machine {
    pub fn new(setup: &Setup, now_ms: i64) -> Self {
        let mut step = Step::default();
        step.now_ms = now_ms;
        Self {
            job: setup.job.clone(),
            reach: setup.access.reach,
            attempt: 0,
            stage: Stage::Idle,
            sources: Sources::new(setup),
            renditions: Renditions::default(),
            outputs: Outputs::new(&setup.job, &setup.status, now_ms),
            watch: Watch::default(),
            step,
            progress_ms: now_ms - 1,
            flowed_at_ms: now_ms,
            stalled: None,
            report_at_ms: now_ms,
            health: Health::default(),
            lacking_audio: Vec::new(),
            objections: Vec::new(),
            warnings: Vec::new(),
            snapshots: 0,
            snapshot_fault: None,
        }
    }

    pub fn is_on_air(&self) -> bool {
        self.stage == Stage::OnAir
    }

    pub fn extra_audio(&self) -> ExtraAudio {
        self.sources.extra_audio()
    }

    /// When [`Input::Tick`] is next needed.
    pub fn deadline_ms(&self) -> i64 {
        let own = match self.stage {
            Stage::Idle | Stage::Warming { .. } => None,
            Stage::Trying { .. } => {
                (self.sources.is_flowing() && self.outputs.any_live()).then_some(self.step.now_ms + TRYING_POLL_MS)
            }
            Stage::OnAir => Some(self.progress_ms + QUIET_MS),
            Stage::Draining { until_ms, is_on_air: true } => Some(until_ms.min(self.progress_ms + QUIET_MS)),
            Stage::Draining { until_ms, is_on_air: false } => Some(until_ms),
        };
        let retry = if self.runs_outputs() { self.outputs.deadline_ms() } else { None };
        [own, retry, self.sources.deadline_ms()].into_iter().flatten().fold(self.report_at_ms, i64::min)
    }

    pub fn step(&mut self, input: Input, readings: Readings, now_ms: i64) -> Vec<Effect> {
        self.step.now_ms = now_ms.max(self.step.now_ms);
        self.read(readings);
        if !matches!(input, Input::Tick | Input::Snapshot(_)) {
            self.report_at_ms = self.step.now_ms;
        }
        if let Input::Command(Command::Stop) = input {
            let report = self.report();
            self.step.tell(Event::Stopped(Box::new(report)));
        } else {
            self.apply(input);
            self.proceed();
        }
        std::mem::take(&mut self.step.effects)
    }

    fn read(&mut self, readings: Readings) {
        let now_ms = self.step.now_ms;
        // After a pause of the source or of the process, only a usual step's worth counts.
        let flowed_ms = if readings.had_frames {
            (now_ms - std::mem::replace(&mut self.flowed_at_ms, now_ms)).min(REPORT_INTERVAL_MS)
        } else {
            0
        };
        self.sources.read(readings.played_ms, readings.without_pictures_ms, now_ms);
        (self.stalled, self.lacking_audio) = (readings.stalled, readings.lacking_audio);
        self.renditions.read(readings.dropped_frames, flowed_ms, self.stalled, now_ms);
        self.outputs.read(&readings.links, flowed_ms);
        let deliveries = readings.links.iter().filter_map(|link| link.last_delivery_ms);
        self.progress_ms = deliveries.fold(self.progress_ms, i64::max).min(now_ms);
        (self.health, self.objections, self.warnings) = (readings.health, readings.objections, readings.warnings);
    }

    fn apply(&mut self, input: Input) {
        match input {
            Input::Tick | Input::CallChanged => {}
            Input::Command(command) => self.apply_command(command),
            Input::Feed(feed, news) => {
                let end = self.sources.hear(feed, news, &mut self.step);
                self.follow_end(end);
            }
            Input::Watch(watch, verdict) => self.watch.hear(watch, verdict),
            Input::Link(link, news) => self.outputs.hear(link, news, &mut self.step),
            Input::Rendition(rendition, news) => self.renditions.hear(rendition, news, self.step.now_ms),
            Input::Snapshot(outcome) => {
                self.snapshots += u32::from(outcome.is_ok());
                self.snapshot_fault = outcome.err();
            }
        }
    }

    fn follow_end(&mut self, end: Option<SourceEnd>) {
        match end {
            Some(SourceEnd::Failed(fault)) => self.fail(fault),
            Some(SourceEnd::Finished) => {
                self.stage = Stage::Draining { until_ms: self.step.now_ms + DRAIN_MS, is_on_air: self.is_on_air() };
                self.step.ask(Effect::Drain);
            }
            None => {}
        }
    }

    fn apply_command(&mut self, command: Command) {
        match command {
            Command::Attempt(attempt) => {
                (self.attempt, self.stage) = (attempt, Stage::Trying { since_ms: self.step.now_ms });
                self.sources.connect(&mut self.step);
                self.outputs.retry_all(&mut self.renditions, &mut self.step);
            }
            Command::WarmUp => {
                self.stage = Stage::Warming { told: false };
                self.sources.connect(&mut self.step);
            }
            Command::Update(job, access) => {
                let reach_changed = std::mem::replace(&mut self.reach, access.reach) != access.reach;
                self.sources.update(&job, reach_changed, &mut self.step);
                self.renditions.update(&job, &mut self.step);
                self.outputs.update(&job, reach_changed, &mut self.renditions, &mut self.step);
                if job.snapshots.is_none() {
                    self.snapshot_fault = None;
                }
                self.job = job;
            }
            Command::RestartTarget(name) => self.outputs.restart(&name, &mut self.renditions, &mut self.step),
            Command::Cues(turns) => self.sources.set_cues(turns, &mut self.step),
            Command::Skip => self.sources.skip(&mut self.step),
            Command::Preview => self.step.ask(Effect::SavePreview),
            Command::Stop => {}
        }
    }

    fn runs_outputs(&self) -> bool {
        matches!(self.stage, Stage::Trying { .. } | Stage::OnAir) && self.sources.is_flowing()
    }

    /// Starts what is due, and draws the conclusions from how things stand.
    fn proceed(&mut self) {
        let now_ms = self.step.now_ms;
        let end = self.sources.proceed(self.watch.shunned(), &mut self.step);
        self.follow_end(end);
        self.outputs.follow_backup(self.sources.is_on_backup(), &mut self.step);
        if self.runs_outputs() {
            self.outputs.retry_due(&mut self.renditions, &mut self.step);
            let tracks = (self.sources.kinds(), self.sources.extra_audio());
            self.renditions.proceed(&self.job, tracks.0, &mut self.step);
            self.outputs.proceed(&mut self.renditions, tracks, self.stalled, &mut self.step);
        }
        let total_failure = if self.runs_outputs() { self.outputs.total_failure() } else { None };
        if let Some(fault) = total_failure {
            // Closed, so that a playlist does not play on to nobody.
            self.sources.disconnect(&mut self.step);
            self.fail(fault);
        }
        self.follow_watch();
        self.notice_going_off_air();
        match self.stage {
            Stage::Trying { since_ms }
                if self.runs_outputs() && self.outputs.any_live() && self.progress_ms >= since_ms =>
            {
                self.stage = Stage::OnAir;
                self.conclude(AttemptNews::OnAir);
            }
            Stage::Warming { told: false } if self.sources.is_flowing() => {
                self.stage = Stage::Warming { told: true };
                self.step.tell(Event::Warm);
            }
            Stage::Draining { until_ms, .. } if !self.outputs.any_linked() || now_ms >= until_ms => {
                self.stage = Stage::Idle;
                self.conclude(AttemptNews::Finished);
            }
            Stage::Idle | Stage::Warming { .. } | Stage::Trying { .. } | Stage::OnAir | Stage::Draining { .. } => {}
        }
        if now_ms >= self.report_at_ms {
            self.send_report();
        }
    }

    /// A watch that ends takes its alarms with it, so a source that was shunned may air again.
    fn follow_watch(&mut self) {
        let was_shunned = self.watch.shunned().is_some();
        self.watch.follow(self.sources.feed_to_watch().zip(self.job.alarms), &mut self.step);
        if was_shunned && self.watch.shunned().is_none() {
            let end = self.sources.proceed(None, &mut self.step);
            self.follow_end(end);
        }
    }

    fn notice_going_off_air(&mut self) {
        let (loss, silent_ms) = (self.outputs.take_last_loss(), self.step.now_ms - self.progress_ms);
        if loss.is_none() && silent_ms < QUIET_MS {
            return;
        }
        self.stage = match self.stage {
            Stage::OnAir => Stage::Trying { since_ms: self.step.now_ms },
            Stage::Draining { until_ms, is_on_air: true } => Stage::Draining { until_ms, is_on_air: false },
            Stage::Idle | Stage::Warming { .. } | Stage::Trying { .. } | Stage::Draining { .. } => return,
        };
        let quiet = || Fault::outage(format!("no media has gone out for {} s", QUIET_MS / 1000));
        self.conclude(AttemptNews::OffAir { fault: loss.unwrap_or_else(quiet), silent_ms });
    }

    fn fail(&mut self, fault: Fault) {
        let was_on_air = std::mem::replace(&mut self.stage, Stage::Idle) == Stage::OnAir;
        let silent_ms = was_on_air.then_some(self.step.now_ms - self.progress_ms);
        self.conclude(AttemptNews::Failed { fault, silent_ms });
    }

    fn conclude(&mut self, news: AttemptNews) {
        self.send_report();
        self.step.tell(Event::Attempt(self.attempt, news));
    }

    fn send_report(&mut self) {
        self.report_at_ms = self.step.now_ms + REPORT_INTERVAL_MS;
        let report = self.report();
        self.step.tell(Event::Report(Box::new(report)));
    }

    fn report(&mut self) -> Report {
        let mut report = Report { snapshots: std::mem::take(&mut self.snapshots), ..Report::default() };
        let status = &mut report.status;
        if self.sources.is_flowing() {
            status.health = Some(self.health.clone());
            if self.job.targets.iter().any(|target| target.enabled && target.transcode.is_none()) {
                status.warnings.extend(self.objections.iter().map(|text| self.sources.about_what_airs(text)));
            }
            status.warnings.extend(self.warnings.iter().cloned());
            for target in self.job.targets.iter().filter(|target| target.enabled) {
                let is_lacking = |audio: &_| {
                    self.sources
                        .extra_audio()
                        .number_of(*audio)
                        .is_some_and(|number| self.lacking_audio.contains(&number))
                };
                let lack = |audio| {
                    format!("target {}: the source has no audio track {audio}, so it gets the usual one", target.name)
                };
                status.warnings.extend(target.audio.filter(is_lacking).map(lack));
            }
        }
        self.sources.report(&mut report, self.step.now_ms);
        self.watch.report(&mut report.status);
        report
            .status
            .warnings
            .extend(self.snapshot_fault.iter().map(|fault| format!("snapshots are failing: {fault}")));
        if self.is_on_air() {
            report.silent_ms = self.step.now_ms - self.progress_ms;
        }
        let no_pictures_since_ms = self.sources.no_pictures_since_ms();
        self.renditions.report(
            |stream| self.outputs.delivers(stream),
            no_pictures_since_ms,
            &mut report,
            self.step.now_ms,
        );
        self.outputs.report(&mut report, self.step.now_ms);
        if let Some(playback) = &self.job.playback {
            let uses = channel::channel_uses(playback, &report, no_pictures_since_ms.is_none());
            report.in_use.extend(uses);
        }
        let mut seen = std::collections::HashSet::new();
        report.status.warnings.retain(|warning| seen.insert(warning.clone()));
        report
    }
}
