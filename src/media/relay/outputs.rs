//! The state, retries and counts of each of a task's outputs.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Internal;
use super::streams::Streams;
use crate::media::fanout::Queue;
use crate::media::output::{self, Destination, Link, News, Progress};
use crate::media::{Access, Context, Event, Fault, Metered, Report, Sent, Setup};
use crate::metering::{Meter, Series};
use crate::stream::Transcode;
use crate::stream::status::{OutputState, OutputStatus};
use crate::task::TaskSpec;

/// The shortest time over which a bitrate means something.
const RATE_WINDOW: Duration = Duration::from_secs(1);

pub struct Outputs {
    list: Vec<Output>,
    task: Arc<str>,
    retry_interval: Duration,
    links_made: u64,
    /// From links that have ended since the last report.
    unreported: Vec<Sent>,
    rates_since: Instant,
    context: Context,
    internal: mpsc::UnboundedSender<Internal>,
    /// A recorder finishes its last file after the relay has gone, so it tells the task's owner itself.
    events: mpsc::UnboundedSender<Event>,
}

struct Output {
    destination: Destination,
    status: OutputStatus,
    link: Option<OpenLink>,
    /// The last link's task. The next link waits for it, since a server refuses a key that is still publishing.
    closing: Option<JoinHandle<()>>,
    fault: Option<Fault>,
    retry_at: Option<Instant>,
    bytes_at_last_rate: u64,
}

struct OpenLink {
    id: u64,
    /// The number of the stream that feeds it.
    stream: Option<u64>,
    queue: Arc<Queue>,
    progress: Arc<Progress>,
    _stop: DropGuard,
}

impl Drop for OpenLink {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl Outputs {
    pub fn new(
        setup: &Setup,
        context: Context,
        internal: mpsc::UnboundedSender<Internal>,
        events: mpsc::UnboundedSender<Event>,
    ) -> Self {
        let list = destinations(&setup.spec).map(|destination| {
            let earlier = match &destination {
                Destination::Target(target) => setup.status.targets.get(&target.name),
                Destination::Recording { format, .. } => setup.status.recorders.get(format),
            };
            Output::new(destination, earlier.cloned().unwrap_or_default())
        });
        let (task, retry_interval) = (setup.task.as_str().into(), retry_interval(&setup.spec));
        Self {
            list: list.collect(),
            task,
            retry_interval,
            links_made: 0,
            unreported: Vec::new(),
            rates_since: Instant::now(),
            context,
            internal,
            events,
        }
    }

    pub fn update(&mut self, spec: &TaskSpec, access: Access, streams: &mut Streams) {
        let reach_changed = std::mem::replace(&mut self.context.access, access).reach != self.context.access.reach;
        self.retry_interval = retry_interval(spec);
        let mut old = std::mem::take(&mut self.list);
        for destination in destinations(spec) {
            let Some(mut output) = old.extract_if(.., |output| output.is_named_like(&destination)).next() else {
                self.list.push(Output::new(destination, OutputStatus::default()));
                continue;
            };
            let unchanged = output.destination == destination;
            if reach_changed || !output.can_become(&destination) || (!unchanged && output.link.is_none()) {
                output.reset(&mut self.unreported, streams);
            }
            // A server's refusal may quote a key, and only the task's present secrets are scrubbed from it.
            if let (Destination::Target(was), Destination::Target(now)) = (&output.destination, &destination) {
                output.status.last_error.take_if(|_| was.secrets() != now.secrets());
            }
            output.destination = destination;
            self.list.push(output);
        }
        old.iter_mut().for_each(|output| output.unlink(&mut self.unreported));
    }

    /// Reconnects the named target, or else gives every output that is down a fresh start.
    pub fn retry_now(&mut self, name: Option<&str>, streams: &mut Streams) {
        for output in &mut self.list {
            let named =
                matches!(&output.destination, Destination::Target(target) if Some(target.name.as_str()) == name);
            if named || (name.is_none() && output.link.is_none()) {
                output.reset(&mut self.unreported, streams);
            }
        }
    }

    pub fn connect_due(&mut self, streams: &mut Streams) {
        for at in 0..self.list.len() {
            let output = &mut self.list[at];
            if output.retry_at.take_if(|due| *due <= Instant::now()).is_some() {
                output.reset(&mut self.unreported, streams);
                output.status.state = OutputState::Retrying;
            }
            if output.fault.is_some() || !output.is_enabled() {
                continue;
            }
            match (streams.find(output.transcode()), &mut output.link) {
                (Err(fault), _) => output.fail(fault, self.retry_interval, &mut self.unreported),
                (Ok(Some((stream, _))), Some(link)) if link.stream == Some(stream) => {}
                (Ok(Some(_)), Some(link)) => {
                    let queue = link.queue.clone();
                    streams.all().for_each(|fanout| fanout.detach(&queue));
                    if let (Ok(Some((stream, fanout))), Some(link)) =
                        (streams.find(output.transcode()), &mut output.link)
                    {
                        fanout.attach(queue);
                        link.stream = Some(stream);
                    }
                }
                (Ok(Some((stream, fanout))), None) => {
                    let queue = self.connect(at, stream, fanout);
                    fanout.attach(queue);
                }
                (Ok(None), None) => output.begin_connecting(),
                (Ok(None), Some(_)) => {}
            }
        }
    }

    fn connect(&mut self, at: usize, stream: u64, fanout: &crate::media::fanout::Fanout) -> Arc<Queue> {
        self.links_made += 1;
        let (id, internal, output) = (self.links_made, self.internal.clone(), &mut self.list[at]);
        let events = matches!(output.destination, Destination::Recording { .. }).then(|| self.events.clone());
        let progress = Arc::new(Progress::new(move |news| match news {
            News::FirstDelivery => _ = internal.send(Internal::LinkLive(id)),
            News::FileFinished(file) => {
                let notice = Event::Notice { kind: "recording.finished", details: json!({"file": file}) };
                let _ = events.as_ref().map(|events| events.send(notice));
            }
        }));
        let (queue, stop) = (Arc::new(Queue::default()), CancellationToken::new());
        output.link = Some(OpenLink {
            id,
            stream: Some(stream),
            queue: queue.clone(),
            progress: progress.clone(),
            _stop: stop.clone().drop_guard(),
        });
        output.begin_connecting();

        let link = Link {
            queue: queue.clone(),
            formats: fanout.formats().clone(),
            origin_ms: fanout.origin_ms(),
            progress,
            stop,
        };
        let (destination, earlier) = (output.destination.clone(), output.closing.take());
        let (task, context, internal) = (self.task.clone(), self.context.clone(), self.internal.clone());
        output.closing = Some(self.context.engine.outputs.spawn(async move {
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            let _ = internal.send(Internal::LinkEnded(id, output::run(destination, link, &task, &context).await));
        }));
        queue
    }

    pub fn mark_live(&mut self, id: u64) {
        if let Some(output) = self.list.iter_mut().find(|output| output.has_link(id)) {
            output.status.state = OutputState::Live;
        }
    }

    pub fn link_ended(&mut self, id: u64, outcome: Result<(), Fault>) {
        let Some(output) = self.list.iter_mut().find(|output| output.has_link(id)) else { return };
        match outcome {
            Ok(()) => output.unlink(&mut self.unreported),
            Err(fault) => output.fail(fault, self.retry_interval, &mut self.unreported),
        }
    }

    pub fn any_live(&self) -> bool {
        self.list.iter().any(|output| output.status.state == OutputState::Live)
    }

    pub fn any_linked(&self) -> bool {
        self.list.iter().any(|output| output.link.is_some())
    }

    pub fn last_delivery(&self) -> Option<Instant> {
        self.list.iter().filter_map(|output| output.link.as_ref()?.progress.last_delivery()).max()
    }

    /// The fault to report if every enabled output is down.
    pub fn total_failure(&self) -> Option<Fault> {
        let enabled = || self.list.iter().filter(|output| output.is_enabled());
        let faults: Vec<&Fault> = enabled().map(|output| output.fault.as_ref()).collect::<Option<_>>()?;
        let fault = Fault { fatal: faults.iter().all(|fault| fault.fatal), ..(*faults.first()?).clone() };
        let fault = match &enabled().next()?.destination {
            Destination::Target(target) => fault.of(format!("target {}", target.name)),
            Destination::Recording { .. } => fault,
        };
        Some(if faults.len() > 1 { fault.of("every output failed") } else { fault })
    }

    pub fn report(&mut self, report: &mut Report) {
        let window = Some(self.rates_since.elapsed()).filter(|window| *window >= RATE_WINDOW);
        self.rates_since += window.unwrap_or_default();
        for output in &mut self.list {
            output.count(&mut self.unreported);
            if let Some(window) = window {
                let bytes = output.status.bytes_sent
                    - std::mem::replace(&mut output.bytes_at_last_rate, output.status.bytes_sent);
                output.status.bitrate_kbps = (u128::from(bytes) * 8 / window.as_millis()) as u32;
            }
            let is_target = matches!(output.destination, Destination::Target(_));
            if let Some(health) = &mut report.status.health {
                health.bitrate_out_kbps += u32::from(is_target) * output.status.bitrate_kbps;
                health.dropped_frames += output.status.dropped_frames;
            }
            match &output.destination {
                Destination::Target(target) => {
                    _ = report.status.targets.insert(target.name.clone(), output.status.clone())
                }
                Destination::Recording { format, .. } => {
                    report.status.recorders.insert(*format, output.status.clone());
                    if output.status.state == OutputState::Live {
                        report.metered.insert(Metered {
                            series: Series::of(Meter::RecordingTime, [("format", format.name())]),
                            instance: 0,
                        });
                    }
                }
            }
        }
        report.sent = std::mem::take(&mut self.unreported);
    }
}

impl Output {
    fn new(destination: Destination, earlier: OutputStatus) -> Self {
        let status = OutputStatus { state: OutputState::Idle, bitrate_kbps: 0, ..earlier };
        Self {
            destination,
            bytes_at_last_rate: status.bytes_sent,
            status,
            link: None,
            closing: None,
            fault: None,
            retry_at: None,
        }
    }

    /// One that has failed counts as down until it is live again.
    fn begin_connecting(&mut self) {
        if self.status.state != OutputState::Retrying {
            self.status.state = OutputState::Connecting;
        }
    }

    fn is_enabled(&self) -> bool {
        !matches!(&self.destination, Destination::Target(target) if !target.enabled)
    }

    fn transcode(&self) -> Option<&Transcode> {
        if let Destination::Target(target) = &self.destination { target.transcode.as_ref() } else { None }
    }

    fn has_link(&self, id: u64) -> bool {
        self.link.as_ref().is_some_and(|link| link.id == id)
    }

    fn is_named_like(&self, other: &Destination) -> bool {
        match (&self.destination, other) {
            (Destination::Target(ours), Destination::Target(theirs)) => ours.name == theirs.name,
            (Destination::Recording { format: ours, .. }, Destination::Recording { format: theirs, .. }) => {
                ours == theirs
            }
            _ => false,
        }
    }

    /// Whether the open link can stay.
    fn can_become(&self, other: &Destination) -> bool {
        let (Destination::Target(ours), Destination::Target(theirs)) = (&self.destination, other) else {
            return self.destination == *other;
        };
        let same_stream = match (&ours.transcode, &theirs.transcode) {
            (Some(ours), Some(theirs)) => ours.same_encoder(theirs),
            (ours, theirs) => ours == theirs,
        };
        ours.same_connection(theirs) && theirs.enabled && same_stream
    }

    fn count(&mut self, unreported: &mut Vec<Sent>) {
        let Some(link) = &self.link else { return };
        let (bytes, dropped) = (link.progress.take_bytes(), link.queue.take_dropped());
        self.status.bytes_sent += bytes;
        self.status.dropped_frames += dropped;
        if dropped > 0 {
            self.status.last_error =
                Some("it takes the stream too slowly, so frames were dropped up to a keyframe".to_owned());
        }
        if let (Destination::Target(target), 1..) = (&self.destination, bytes) {
            let host = target.url.parts().map(|url| url.host.to_owned()).unwrap_or_default();
            unreported.push(Sent { target: target.name.clone(), host, bytes });
        }
    }

    fn unlink(&mut self, unreported: &mut Vec<Sent>) {
        self.count(unreported);
        (self.link, self.status.state) = (None, OutputState::Idle);
    }

    fn reset(&mut self, unreported: &mut Vec<Sent>, streams: &mut Streams) {
        self.unlink(unreported);
        (self.fault, self.retry_at) = (None, None);
        streams.forget_failure(self.transcode());
    }

    fn fail(&mut self, fault: Fault, retry_interval: Duration, unreported: &mut Vec<Sent>) {
        self.unlink(unreported);
        self.status.state = if fault.fatal { OutputState::Failed } else { OutputState::Retrying };
        self.status.last_error = Some(fault.reason.clone());
        self.retry_at = (!fault.fatal).then(|| Instant::now() + retry_interval);
        self.fault = Some(fault);
    }
}

fn destinations(spec: &TaskSpec) -> impl Iterator<Item = Destination> {
    let recordings = spec.recording.iter().flat_map(|recording| {
        recording
            .formats
            .iter()
            .map(|format| Destination::Recording { format: *format, segment_seconds: recording.segment_seconds })
    });
    spec.targets.iter().map(|target| Destination::Target(Box::new(target.clone()))).chain(recordings)
}

fn retry_interval(spec: &TaskSpec) -> Duration {
    Duration::from_secs(spec.retry.unwrap_or_default().interval_seconds.into())
}
