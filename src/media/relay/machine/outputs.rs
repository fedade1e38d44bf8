//! The state, retries and counts of each of a task's outputs.

use super::renditions::{Renditions, starvation};
use super::sources::Kinds;
use super::types::{Destination, Effect, LinkId, LinkNews, LinkReading, RenditionNews, Step, Stream};
use super::{HUNG_MS, QUIET_MS};
use crate::media::fault::{Cause, Fault};
use crate::media::relay::{Event, Report, Sent};
use crate::stream::status::{MediaStatus, Outage, OutputState, OutputStatus};
use crate::stream::{ExtraAudio, Job, Kind, Playback, Transcode, Use, next_eager_try_ms};

/// The shortest time over which a bitrate means something.
const RATE_WINDOW_MS: i64 = 1000;

pub struct Outputs {
    list: Vec<Output>,
    retry_interval_ms: i64,
    retries_eagerly: bool,
    skips_backup: bool,
    /// Of targets that have been changed or removed since the last report.
    unreported: Vec<Sent>,
    rates_since_ms: i64,
    /// The fault that took the last live output down, until it has been acted on.
    last_loss: Option<Fault>,
}

struct Output {
    destination: Destination,
    status: OutputStatus,
    link: Option<Link>,
    fault: Option<Fault>,
    retry: Option<NextTry>,
    /// When it failed after being live. Failing again within an interval of coming back does not move this.
    lost_at_ms: Option<i64>,
    unreported_bytes: u64,
    bytes_at_last_rate: u64,
    /// A recorder that leaves out the backup which is on air.
    is_resting: bool,
}

#[derive(Clone, Copy)]
struct NextTry {
    at_ms: i64,
    is_eager: bool,
}

struct Link {
    id: LinkId,
    stream: Stream,
    live_since_ms: Option<i64>,
    last_delivery_ms: Option<i64>,
    /// How long the programme has flowed since the last delivery.
    starved_ms: i64,
    /// It has been told to end, so that its target is published to afresh.
    is_ending: bool,
}

impl Outputs {
    pub fn new(job: &Job, earlier: &MediaStatus, now_ms: i64) -> Self {
        let list = destinations(job).map(|destination| {
            let earlier = match &destination {
                Destination::Target(target) => earlier.targets.get(&target.name),
                Destination::Recording { format, .. } => earlier.recorders.get(format),
                Destination::Playback { variant, .. } => earlier.variants.get(variant),
            };
            Output::new(destination, earlier.cloned().unwrap_or_default())
        });
        Self {
            list: list.collect(),
            retry_interval_ms: job.retry_interval_ms,
            retries_eagerly: job.retries_eagerly,
            skips_backup: skips_backup(job),
            unreported: Vec::new(),
            rates_since_ms: now_ms,
            last_loss: None,
        }
    }

    pub fn update(&mut self, job: &Job, reach_changed: bool, renditions: &mut Renditions, step: &mut Step) {
        (self.retry_interval_ms, self.retries_eagerly) = (job.retry_interval_ms, job.retries_eagerly);
        self.skips_backup = skips_backup(job);
        let mut old = std::mem::take(&mut self.list);
        self.unreported.extend(old.iter_mut().filter_map(Output::take_sent));
        for destination in destinations(job) {
            let part = destination.part();
            let Some(mut output) = old.extract_if(.., |output| output.destination.part() == part).next() else {
                self.list.push(Output::new(destination, OutputStatus::default()));
                continue;
            };
            let unchanged = output.destination == destination;
            if reach_changed || !output.can_become(&destination) || (!unchanged && output.link.is_none()) {
                output.reset(renditions, step);
            }
            // A server's refusal may quote a key, and only the task's present secrets are scrubbed from it.
            if let Some((was, now)) = output.destination.target().zip(destination.target())
                && was.secrets() != now.secrets()
            {
                (output.status.last_error, output.status.outage) = (None, None);
            }
            output.destination = destination;
            self.list.push(output);
        }
        old.iter_mut().for_each(|output| output.unlink(step));
    }

    /// Gives every output that is down a fresh start.
    pub fn retry_all(&mut self, renditions: &mut Renditions, step: &mut Step) {
        for output in self.list.iter_mut().filter(|output| output.link.is_none()) {
            output.reset(renditions, step);
        }
    }

    pub fn restart(&mut self, name: &str, renditions: &mut Renditions, step: &mut Step) {
        let is_named = |output: &&mut Output| output.destination.target().is_some_and(|target| target.name == name);
        if let Some(output) = self.list.iter_mut().find(is_named) {
            output.reset(renditions, step);
        }
    }

    pub fn deadline_ms(&self) -> Option<i64> {
        let steady_ms = self.steady_from_ms()?;
        self.list.iter().flat_map(|output| [output.retry_due_ms(steady_ms), output.republish_at_ms()]).flatten().min()
    }

    /// Closes the recordings that leave a backup out, for as long as it is on.
    pub fn follow_backup(&mut self, is_on_backup: bool, step: &mut Step) {
        for output in self.list.iter_mut().filter(|output| output.destination.is_recording()) {
            output.is_resting = is_on_backup && self.skips_backup;
            if output.is_resting && output.link.is_some() {
                output.unlink(step);
            }
        }
    }

    pub fn retry_due(&mut self, renditions: &mut Renditions, step: &mut Step) {
        let Some(steady_ms) = self.steady_from_ms() else { return };
        for output in &mut self.list {
            if output.retry_due_ms(steady_ms).is_some_and(|due_ms| due_ms <= step.now_ms) {
                output.reset(renditions, step);
                output.status.state = OutputState::Retrying;
            }
        }
    }

    /// When an output will have been live for a whole interval.
    fn steady_from_ms(&self) -> Option<i64> {
        let live_since_ms = self.list.iter().filter_map(|output| output.link.as_ref()?.live_since_ms).min()?;
        Some(live_since_ms + self.retry_interval_ms)
    }

    /// Connects each output to its stream, as far as it can.
    pub fn proceed(
        &mut self,
        renditions: &mut Renditions,
        (kinds, sounds): (Kinds, ExtraAudio),
        stalled: Option<Kind>,
        step: &mut Step,
    ) {
        for at in 0..self.list.len() {
            let output = &mut self.list[at];
            if output.fault.is_some() || !output.is_enabled() {
                continue;
            }
            let republishes = output.republish_at_ms().is_some_and(|at_ms| at_ms <= step.now_ms);
            match (renditions.find(output.transcode(), kinds), &mut output.link) {
                (Err(fault), _) => self.fail(at, fault, step),
                (Ok(_), Some(link)) if link.starved_ms >= HUNG_MS => {
                    let (stream, fault) = (link.stream, starvation("no media reached it", stalled));
                    self.fail(at, fault.clone(), step);
                    // Otherwise the retry would join the same stuck encoder.
                    if let Stream::Rendition(id) = stream
                        && !self.delivers(stream)
                    {
                        renditions.hear(id, RenditionNews::Ended(Err(fault)), step.now_ms);
                    }
                }
                (Ok(Some(stream)), Some(link)) if link.stream != stream => {
                    link.stream = stream;
                    step.ask(Effect::MoveLink(link.id, stream));
                }
                (Ok(_), Some(link)) if republishes => {
                    // If the next publish fails, it is retried as after any other loss.
                    (link.is_ending, output.lost_at_ms) = (true, Some(step.now_ms));
                    step.ask(Effect::EndLinkAtKeyframe(link.id));
                }
                (Ok(_), Some(_)) => {}
                (Ok(stream), None) => output.connect(stream, sounds, step),
            }
        }
    }

    pub fn hear(&mut self, id: LinkId, news: LinkNews, step: &mut Step) {
        let Some(at) = self.list.iter().position(|output| output.has_link(id)) else { return };
        match news {
            LinkNews::Live => {
                let output = &mut self.list[at];
                (output.status.state, output.status.outage) = (OutputState::Live, None);
                output.link.iter_mut().for_each(|link| link.live_since_ms = Some(step.now_ms));
            }
            LinkNews::Ended(Ok(())) => self.list[at].unlink(step),
            LinkNews::Ended(Err(fault)) => self.fail(at, fault, step),
        }
    }

    fn fail(&mut self, at: usize, fault: Fault, step: &mut Step) {
        let output = &mut self.list[at];
        let was_live = output.is_live();
        if let Some(live_since_ms) = output.link.as_ref().and_then(|link| link.live_since_ms)
            && (output.lost_at_ms.is_none() || step.now_ms - live_since_ms >= self.retry_interval_ms)
        {
            output.lost_at_ms = Some(step.now_ms);
        }
        output.unlink(step);
        output.status.state = if fault.is_fatal() { OutputState::Failed } else { OutputState::Retrying };
        output.status.last_error = Some(fault.to_string());
        output.status.outage.get_or_insert_with(|| Outage { first_reason: fault.to_string(), ..Outage::default() });
        let eager_from_ms = output.lost_at_ms.filter(|_| self.retries_eagerly);
        output.retry = (!fault.is_fatal()).then(|| NextTry::after(step.now_ms, self.retry_interval_ms, eager_from_ms));
        let fault = output.fault.insert(fault.at(output.destination.part())).clone();
        step.tell(Event::PartFailed(fault.clone()));
        if was_live && !self.any_live() {
            self.last_loss = Some(fault);
        }
    }

    pub fn read(&mut self, readings: &[LinkReading], flowed_ms: i64) {
        for output in &mut self.list {
            let Some(link) = &mut output.link else { continue };
            let Some(reading) = readings.iter().find(|reading| reading.link == link.id) else { continue };
            let has_delivered =
                std::mem::replace(&mut link.last_delivery_ms, reading.last_delivery_ms) != reading.last_delivery_ms;
            link.starved_ms = if has_delivered { 0 } else { link.starved_ms + flowed_ms };
            output.unreported_bytes += reading.bytes;
            output.status.bytes_sent += reading.bytes;
            output.status.dropped_frames += reading.dropped_frames;
            if reading.dropped_frames > 0 {
                let error = "it takes the stream too slowly, so frames were dropped up to a keyframe";
                output.status.last_error = Some(error.to_owned());
            }
        }
    }

    pub fn any_live(&self) -> bool {
        self.list.iter().any(Output::is_live)
    }

    pub fn any_linked(&self) -> bool {
        self.list.iter().any(|output| output.link.is_some())
    }

    pub fn delivers(&self, stream: Stream) -> bool {
        self.list.iter().any(|output| {
            output.is_live()
                && output.link.as_ref().is_some_and(|link| link.stream == stream && link.starved_ms < QUIET_MS)
        })
    }

    pub fn take_last_loss(&mut self) -> Option<Fault> {
        self.last_loss.take()
    }

    /// The fault to report if every enabled output is down.
    pub fn total_failure(&self) -> Option<Fault> {
        let enabled = self.list.iter().filter(|output| output.is_enabled());
        let faults: Vec<&Fault> = enabled.map(|output| output.fault.as_ref()).collect::<Option<_>>()?;
        let cause = Cause::of_all(faults.iter().copied());
        let fault = (*faults.iter().find(|fault| fault.cause == cause).or(faults.first())?).clone().with_cause(cause);
        Some(if faults.len() > 1 { fault.and("every output failed") } else { fault })
    }

    pub fn report(&mut self, report: &mut Report, now_ms: i64) {
        let window_ms = Some(now_ms - self.rates_since_ms).filter(|window_ms| *window_ms >= RATE_WINDOW_MS);
        self.rates_since_ms += window_ms.unwrap_or(0);
        report.sent = std::mem::take(&mut self.unreported);
        let steady_ms = self.steady_from_ms();
        for output in &mut self.list {
            let due_ms = steady_ms.and_then(|steady_ms| output.retry_due_ms(steady_ms));
            report.next_tries_ms.extend(due_ms.map(|due_ms| (output.destination.part(), due_ms - now_ms)));
            report.sent.extend(output.take_sent());
            let status = &mut output.status;
            if let Some(window_ms) = window_ms {
                let bytes = status.bytes_sent - std::mem::replace(&mut output.bytes_at_last_rate, status.bytes_sent);
                status.bitrate_kbps = (bytes * 8 / window_ms as u64) as u32;
            }
            if let Some(health) = &mut report.status.health {
                health.bitrate_out_kbps += if output.destination.target().is_some() { status.bitrate_kbps } else { 0 };
                health.dropped_frames += status.dropped_frames;
            }
            match &output.destination {
                Destination::Target(target) => _ = report.status.targets.insert(target.name.clone(), status.clone()),
                Destination::Recording { format, .. } => {
                    report.status.recorders.insert(*format, status.clone());
                    if output.is_live() {
                        report.in_use.push(Use::Recording(*format));
                    }
                }
                Destination::Playback { variant, .. } => {
                    _ = report.status.variants.insert(variant.clone(), status.clone())
                }
            }
        }
    }
}

impl NextTry {
    fn after(now_ms: i64, interval_ms: i64, eager_from_ms: Option<i64>) -> Self {
        match eager_from_ms.filter(|from_ms| now_ms - from_ms < interval_ms) {
            Some(from_ms) => {
                Self { at_ms: from_ms + next_eager_try_ms(now_ms - from_ms).min(interval_ms), is_eager: true }
            }
            None => Self { at_ms: now_ms + interval_ms, is_eager: false },
        }
    }
}

impl Output {
    fn new(destination: Destination, earlier: OutputStatus) -> Self {
        let status = OutputStatus { state: OutputState::Idle, bitrate_kbps: 0, outage: None, ..earlier };
        let bytes_at_last_rate = status.bytes_sent;
        Self {
            destination,
            status,
            link: None,
            fault: None,
            retry: None,
            lost_at_ms: None,
            unreported_bytes: 0,
            bytes_at_last_rate,
            is_resting: false,
        }
    }

    /// With no stream yet, it waits for its encoder.
    fn connect(&mut self, stream: Option<Stream>, sounds: ExtraAudio, step: &mut Step) {
        // One that has failed counts as down until it is live again.
        if self.status.state != OutputState::Retrying {
            self.status.state = OutputState::Connecting;
        }
        if let Some(stream) = stream {
            self.status.outage.iter_mut().for_each(|outage| outage.attempts = outage.attempts.saturating_add(1));
            let id = LinkId(step.new_id());
            self.link =
                Some(Link { id, stream, live_since_ms: None, last_delivery_ms: None, starved_ms: 0, is_ending: false });
            let audio = self.destination.target().and_then(|target| sounds.number_of(target.audio?)).unwrap_or(0);
            step.ask(Effect::OpenLink { link: id, destination: self.destination.clone(), stream, audio });
        }
    }

    /// An output retries by itself only beside a steady one. Otherwise outputs that fail out of step would never all be
    /// down at once, and the attempt would never end. Eager tries need not wait, as there are only a few.
    fn retry_due_ms(&self, steady_ms: i64) -> Option<i64> {
        self.retry.map(|next| if next.is_eager { next.at_ms } else { next.at_ms.max(steady_ms) })
    }

    fn republish_at_ms(&self) -> Option<i64> {
        let live_since_ms = self.link.as_ref().filter(|link| !link.is_ending)?.live_since_ms?;
        Some(live_since_ms + i64::from(self.destination.target()?.republish_after_minutes?) * 60_000)
    }

    fn is_enabled(&self) -> bool {
        !self.is_resting && self.destination.target().is_none_or(|target| target.enabled)
    }

    fn is_live(&self) -> bool {
        self.status.state == OutputState::Live
    }

    fn transcode(&self) -> Option<&Transcode> {
        self.destination.transcode()
    }

    fn has_link(&self, id: LinkId) -> bool {
        self.link.as_ref().is_some_and(|link| link.id == id)
    }

    /// Whether the open link can stay.
    fn can_become(&self, other: &Destination) -> bool {
        let same_stream = match (self.transcode(), other.transcode()) {
            (Some(ours), Some(theirs)) => ours.same_encoder(theirs),
            (ours, theirs) => ours == theirs,
        };
        match (&self.destination, other) {
            (Destination::Target(ours), Destination::Target(theirs)) => {
                ours.same_connection(theirs) && theirs.enabled && same_stream
            }
            (Destination::Playback { .. }, Destination::Playback { .. }) => same_stream,
            (ours, theirs) => ours == theirs,
        }
    }

    fn take_sent(&mut self) -> Option<Sent> {
        let bytes @ 1.. = std::mem::take(&mut self.unreported_bytes) else { return None };
        let target = self.destination.target()?;
        let host = target.url.parts().map(|url| url.host.to_owned()).unwrap_or_default();
        Some(Sent { target: target.name.clone(), host, bytes })
    }

    fn unlink(&mut self, step: &mut Step) {
        step.effects.extend(self.link.take().map(|link| Effect::CloseLink(link.id)));
        self.status.state = OutputState::Idle;
    }

    fn reset(&mut self, renditions: &mut Renditions, step: &mut Step) {
        self.unlink(step);
        (self.fault, self.retry) = (None, None);
        renditions.forget_failure(self.transcode(), step);
    }
}

fn skips_backup(job: &Job) -> bool {
    job.recording.as_ref().is_some_and(|recording| recording.skip_backup)
}

fn destinations(job: &Job) -> impl Iterator<Item = Destination> {
    let recordings = job.recording.iter().flat_map(|recording| {
        let (segment_seconds, timezone) = (recording.segment_seconds, recording.timezone);
        recording.formats.iter().map(move |format| Destination::Recording {
            format: *format,
            segment_seconds,
            timezone,
        })
    });
    let variants = job.playback.iter().flat_map(Playback::variants);
    let variants =
        variants.map(|(variant, own)| Destination::Playback { variant, transcode: own.cloned().map(Box::new) });
    job.targets.iter().map(|target| Destination::Target(Box::new(target.clone()))).chain(recordings).chain(variants)
}
