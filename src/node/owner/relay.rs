//! An owner's handle on its relay.

use std::collections::BTreeSet;
use std::task::{Context, Poll};

use serde_json::Value;
use tokio::sync::mpsc;

use super::Assignment;
use crate::media::Media;
use crate::media::fault::Fault;
use crate::media::relay::{AttemptNews, Command, Event, Notice, Relays, Report, Setup};
use crate::metering::Metered;
use crate::store::events::EventData;
use crate::stream::status::MediaStatus;

/// What a relay says, in the owner's terms.
#[derive(Debug)]
pub enum Heard {
    Attempt(u64, AttemptNews),
    Warm,
    /// The last one answers [`Command::Stop`].
    Report {
        report: Box<Report>,
        in_use: BTreeSet<Metered>,
        is_last: bool,
    },
    PartFailed(Fault),
    Event {
        kind: &'static str,
        data: Value,
    },
}

impl From<Event> for Heard {
    fn from(event: Event) -> Self {
        let metered = |report: &Report| report.in_use.iter().map(Metered::of).collect();
        match event {
            Event::Attempt(attempt, news) => Self::Attempt(attempt, news),
            Event::Warm => Self::Warm,
            Event::Report(report) => Self::Report { in_use: metered(&report), report, is_last: false },
            Event::Stopped(report) => Self::Report { in_use: BTreeSet::new(), report, is_last: true },
            Event::PartFailed(fault) => Self::PartFailed(fault),
            Event::Notice(notice) => {
                let data = match notice {
                    Notice::SourceSwitched { on_air, reason } => EventData::SourceSwitched { on_air, reason },
                    Notice::ItemStarted { index, pass, url } => EventData::ItemStarted { index, pass, url },
                    Notice::ItemSkipped { index, reason } => EventData::ItemSkipped { index, reason },
                    Notice::RecordingFinished { file } => EventData::RecordingFinished { file },
                };
                Self::Event { kind: data.kind(), data: serde_json::json!(data) }
            }
        }
    }
}

/// The two ends of a relay's messages. Dropping it ends the relay.
pub trait Channel: Send + Sync {
    /// A relay that has gone is noticed by the end of what it says.
    fn send(&mut self, command: Command);
    fn update(&mut self, assignment: &Assignment);
    fn poll_next(&mut self, context: &mut Context) -> Poll<Option<Heard>>;
}

struct OwnChannel {
    commands: mpsc::UnboundedSender<Command>,
    events: mpsc::UnboundedReceiver<Event>,
}

impl Channel for OwnChannel {
    fn send(&mut self, command: Command) {
        let _ = self.commands.send(command);
    }

    fn update(&mut self, assignment: &Assignment) {
        self.send(Command::Update(assignment.job().into(), assignment.access.clone()));
    }

    fn poll_next(&mut self, context: &mut Context) -> Poll<Option<Heard>> {
        self.events.poll_recv(context).map(|event| event.map(Heard::from))
    }
}

pub struct Relay(pub Box<dyn Channel>);

impl Relay {
    pub fn open(media: &dyn Media, task: &str, assignment: &Assignment, status: MediaStatus) -> Self {
        match media.own() {
            Some(own) => Self::start(own.0, task, assignment, status),
            None => Self(crate::released::media::open_foreign(media, task, assignment, status)),
        }
    }

    pub fn start(relays: &dyn Relays, task: &str, assignment: &Assignment, status: MediaStatus) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        let (job, access) = (assignment.job().into(), assignment.access.clone());
        let commands = relays.start(Setup { task: task.to_owned(), job, access, status }, sender);
        Self(Box::new(OwnChannel { commands, events }))
    }

    /// `None` once the relay has gone. Safe to cancel.
    pub async fn next(&mut self) -> Option<Heard> {
        std::future::poll_fn(|context| self.0.poll_next(context)).await
    }

    /// Connects the source alone, and returns once it has a keyframe or has failed.
    pub async fn warm_up(&mut self) {
        self.0.send(Command::WarmUp);
        while !matches!(self.next().await, Some(Heard::Warm | Heard::Attempt(..)) | None) {}
    }
}
