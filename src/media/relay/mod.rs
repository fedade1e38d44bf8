//! One loop per task, which owns its sources and outputs and tells the task's owner how they fare.

mod outputs;
mod pictures;
mod sources;
mod streams;

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior};

use super::frame::Frame;
use super::health::Monitor;
use super::seldom::Seldom;
use super::source::Run;
use super::timing::{HeldPicture, SilenceFiller, Timeline, house_audio_format};
use super::transcode::Encoded;
use super::{Context, Event, Fault, Metered, Order, Report, Setup};
use crate::metering::{Meter, Series};
use crate::stream::status::MediaStatus;
use crate::task::TaskSpec;
use outputs::Outputs;
use pictures::Pictures;
use sources::{Signal, Sources};
use streams::Streams;

const TICK: Duration = Duration::from_millis(500);
const REPORT_INTERVAL: Duration = Duration::from_secs(2);
/// How long the end of a playlist waits for outputs to deliver what they hold.
const DRAIN_DEADLINE: Duration = Duration::from_secs(15);

/// What the relay's own helpers tell it. Links and renditions are named by a number that is never reused.
enum Internal {
    LinkLive(u64),
    LinkEnded(u64, Result<(), Fault>),
    Encoded(u64, Encoded),
    Snapshot(Result<(), Fault>),
}

/// Whatever wakes the loop besides its sources.
enum Call {
    Order(Option<Order>),
    Tick,
    Internal(Internal),
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// No attempt is in flight. Outputs that are connected stay so.
    Down,
    /// Only the source is connected, ready for a handover.
    Warming {
        told: bool,
    },
    Trying,
    OnAir,
    Draining {
        until: Instant,
    },
}

struct Relay {
    spec: Arc<TaskSpec>,
    events: mpsc::UnboundedSender<Event>,
    attempt: u64,
    stage: Stage,
    sources: Sources,
    timeline: Timeline,
    filler: SilenceFiller,
    held_picture: HeldPicture,
    monitor: Monitor,
    streams: Streams,
    outputs: Outputs,
    pictures: Pictures,
    /// When media last reached an output, in this attempt.
    last_progress: Option<Instant>,
    /// Brought forward whenever the status changes.
    report_at: Instant,
}

pub async fn run(
    setup: Setup,
    context: Context,
    mut orders: mpsc::UnboundedReceiver<Order>,
    events: mpsc::UnboundedSender<Event>,
) {
    let (internal, mut internals) = mpsc::unbounded_channel();
    let mut relay = Relay {
        attempt: 0,
        stage: Stage::Down,
        sources: Sources::new(setup.spec.source.clone(), setup.status.position, context.clone()),
        timeline: Timeline::default(),
        filler: SilenceFiller::default(),
        held_picture: HeldPicture::default(),
        monitor: Monitor::default(),
        streams: Streams::new(context.clone(), internal.clone()),
        pictures: Pictures::new(&setup.task, &context, internal.clone()),
        outputs: Outputs::new(&setup, context, internal, events.clone()),
        events,
        spec: setup.spec,
        last_progress: None,
        report_at: Instant::now(),
    };
    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let seldom = Seldom::new().await;
    loop {
        let call = seldom.next(|context| {
            if let Poll::Ready(order) = orders.poll_recv(context) {
                return Poll::Ready(Call::Order(order));
            }
            if tick.poll_tick(context).is_ready() {
                return Poll::Ready(Call::Tick);
            }
            internals.poll_recv(context).map(|message| message.map_or(Call::Tick, Call::Internal))
        });
        tokio::select! {
            biased;
            call = call => match call {
                Call::Order(Some(Order::Stop(answer))) => return drop(answer.send(relay.report())),
                Call::Order(Some(order)) => relay.obey(order),
                Call::Order(None) => return,
                Call::Tick => relay.tend(),
                Call::Internal(message) => relay.hear(message),
            },
            signal = relay.sources.next() => relay.follow(signal),
        }
    }
}

impl Relay {
    fn obey(&mut self, order: Order) {
        match order {
            Order::Attempt(attempt) => {
                (self.attempt, self.stage, self.last_progress) = (attempt, Stage::Trying, None);
                self.sources.connect();
                self.outputs.retry_now(None, &mut self.streams);
            }
            Order::WarmUp => {
                self.stage = Stage::Warming { told: false };
                self.sources.connect();
            }
            Order::Update(spec, access) => {
                self.sources.update(spec.source.clone(), access.clone());
                self.streams.update(&spec, access.clone());
                self.outputs.update(&spec, access, &mut self.streams);
                self.spec = spec;
            }
            Order::RestartTarget(name) => self.outputs.retry_now(Some(&name), &mut self.streams),
            Order::Preview => self.pictures.preview(self.streams.source.gop().front()),
            Order::Stop(_) => {}
        }
        self.changed();
    }

    fn follow(&mut self, signal: Signal) {
        match signal {
            Signal::Frame(frame) => return self.forward(frame),
            Signal::Begin { run, spliced, backlog } => {
                self.begin(run, spliced);
                backlog.into_iter().for_each(|frame| self.forward(frame));
            }
            Signal::Notice(kind, details) => self.tell(Event::Notice { kind, details }),
            Signal::Down(fault) => self.fail(fault.of("source")),
            Signal::Finished => {
                self.stage = Stage::Draining { until: Instant::now() + DRAIN_DEADLINE };
                self.streams.finish();
            }
        }
        self.changed();
    }

    /// `spliced` says that the run is from another feed than the last, whose times mean nothing to it.
    fn begin(&mut self, run: Run, spliced: bool) {
        let start_ms = if spliced { self.timeline.cut(&run.firsts) } else { self.timeline.end() };
        let mut formats = run.formats();
        self.monitor.begin(&formats, run.converted_audio);
        self.filler.begin(start_ms, formats.audio.is_some());
        if formats.audio.is_none() && self.spec.silent_audio {
            formats.audio = Some(house_audio_format());
        }
        let held = self.held_picture.begin(start_ms, formats.video.is_some());
        formats.video = formats.video.or(held);
        self.streams.source.begin(formats, start_ms);
    }

    fn forward(&mut self, mut frame: Frame) {
        // The feed has mended any jump already.
        self.timeline.place(&mut frame, i64::MAX);
        self.monitor.observe(&frame);
        if frame.keyframe && self.stage == Stage::OnAir {
            self.pictures.offer(&frame, self.spec.snapshots.as_ref());
        }
        if let Some(repeat) = self.held_picture.follow(&frame) {
            self.streams.source.push(&repeat);
        }
        if self.spec.silent_audio {
            self.filler.pass(frame, |frame| self.streams.source.push(&frame));
        } else {
            self.streams.source.push(&frame);
        }
    }

    fn hear(&mut self, message: Internal) {
        match message {
            Internal::Encoded(id, encoded) => {
                if !self.streams.take(id, encoded) {
                    return;
                }
            }
            Internal::LinkLive(id) => self.outputs.mark_live(id),
            Internal::LinkEnded(id, outcome) => {
                self.last_progress = self.last_progress.max(self.outputs.last_delivery());
                self.outputs.link_ended(id, outcome);
            }
            Internal::Snapshot(outcome) => return self.pictures.note(outcome),
        }
        self.changed();
    }

    fn changed(&mut self) {
        self.report_at = Instant::now();
        self.tend();
    }

    /// Starts what is due, and draws the conclusions from how things stand.
    fn tend(&mut self) {
        self.sources.tend();
        match self.stage {
            Stage::Trying | Stage::OnAir if self.sources.is_flowing() => {
                self.streams.start_renditions(&self.spec);
                self.outputs.connect_due(&mut self.streams);
                if let Some(fault) = self.outputs.total_failure() {
                    // Closed, so that a playlist does not play on to nobody.
                    self.sources.disconnect();
                    self.fail(fault);
                } else if self.stage == Stage::Trying && self.outputs.any_live() {
                    self.stage = Stage::OnAir;
                    self.tell(Event::OnAir { attempt: self.attempt });
                }
            }
            Stage::Warming { told: false } if self.sources.is_flowing() => {
                self.stage = Stage::Warming { told: true };
                self.tell(Event::Warm);
            }
            Stage::Draining { until } if !self.outputs.any_linked() || Instant::now() >= until => {
                self.stage = Stage::Down;
                // First, so that whoever sees the task ended also sees its last counts.
                self.send_report();
                self.tell(Event::Finished { attempt: self.attempt });
            }
            _ => {}
        }
        if Instant::now() >= self.report_at {
            self.send_report();
        }
    }

    fn send_report(&mut self) {
        self.report_at = Instant::now() + REPORT_INTERVAL - TICK / 2;
        let report = self.report();
        self.tell(Event::Report(Box::new(report)));
    }

    fn fail(&mut self, fault: Fault) {
        let was_on_air = std::mem::replace(&mut self.stage, Stage::Down) == Stage::OnAir;
        let last_progress = self.last_progress.max(self.outputs.last_delivery()).filter(|_| was_on_air);
        self.tell(Event::Failed { attempt: self.attempt, fault, silent_for: last_progress.map(|at| at.elapsed()) });
    }

    fn report(&mut self) -> Report {
        let flowing = self.sources.is_flowing();
        let status = MediaStatus {
            on_air: self.sources.on_air(),
            position: self.sources.position(),
            health: flowing.then(|| self.monitor.health()),
            warnings: if flowing { self.monitor.warnings() } else { Vec::new() },
            ..MediaStatus::default()
        };
        let mut report = Report { status, ..Report::default() };
        if flowing && self.filler.is_filling() && self.spec.silent_audio {
            report.status.warnings.push("silent audio is being added".to_owned());
        }
        if flowing && self.held_picture.is_held() {
            report.status.warnings.push("the last picture is being repeated".to_owned());
        }
        report
            .status
            .warnings
            .extend(self.sources.backup_fault().map(|fault| format!("the backup is not ready: {fault}")));
        if self.sources.plays_from_disk() {
            report.metered.insert(Metered { series: Series::of(Meter::LocalTime, []), instance: 0 });
        }
        self.pictures.report(&mut report);
        self.streams.report(&mut report);
        self.outputs.report(&mut report);
        report
    }

    fn tell(&self, event: Event) {
        // The owner is gone only when it has already sent its last order.
        let _ = self.events.send(event);
    }
}
