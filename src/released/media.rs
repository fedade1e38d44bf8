//! Media as released: the messages of a relay that is not ours, and methods that gave their faults as text.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot};

use crate::media::fault::{self, Cause};
use crate::media::flv::{Packer, Tag, Unpacker};
use crate::media::frames::{Formats, Frame};
use crate::media::relay::{self, AttemptNews, Command, Relays};
use crate::media::{Access, Engine, Probe, Sent};
pub use crate::metering::Metered;
use crate::node::owner::{Assignment, Channel, Heard, Relay};
use crate::task::status::MediaStatus;
use crate::task::{Source, TaskSpec};

pub mod rtmp {
    //! The parts of RTMP that do no I/O.

    pub use crate::media::formats::{amf, chunk};
}

/// What a node needs of media: the [`Engine`], or something in its place.
pub trait Media: Send + Sync {
    /// Starts a relay, which does nothing until its first order and ends with [`Order::Stop`].
    fn open(&self, setup: Setup, events: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<Order>;

    /// Names something that this media would need to run the task, and lacks.
    fn lacks(&self, _spec: &TaskSpec) -> Option<String> {
        None
    }

    #[doc(hidden)]
    fn own(&self) -> Option<OwnRelays<'_>> {
        None
    }

    #[doc(hidden)]
    fn engine(&self) -> Option<&Engine> {
        None
    }
}

/// The crate's own relays say more than these messages can, so a node speaks to them directly.
pub struct OwnRelays<'a>(pub(crate) &'a dyn Relays);

pub struct Setup {
    pub task: String,
    pub spec: Arc<TaskSpec>,
    pub access: Access,
    /// Counts and the playlist position go on from here.
    pub status: MediaStatus,
}

pub enum Order {
    /// Connect whatever is not connected, and answer with this number.
    Attempt(u64),
    /// Connect the source alone, and answer [`Event::Warm`] once there is a keyframe to start from.
    WarmUp,
    /// Only what differs reconnects.
    Update(Arc<TaskSpec>, Access),
    RestartTarget(String),
    /// Save a picture of what is on air as the task's preview.
    Preview,
    /// Answered at once. The teardown goes on afterwards.
    Stop(oneshot::Sender<Report>),
}

#[derive(Debug)]
pub enum Event {
    OnAir {
        attempt: u64,
    },
    /// `silent_for` is the time since media last made progress, if it ever did.
    Failed {
        attempt: u64,
        fault: Fault,
        silent_for: Option<Duration>,
    },
    Finished {
        attempt: u64,
    },
    Warm,
    Report(Box<Report>),
    /// Something that an operator may want to hear of.
    Notice {
        kind: &'static str,
        details: serde_json::Value,
    },
}

/// Sent on every change of status, and every two seconds.
#[derive(Debug, Default)]
pub struct Report {
    pub status: MediaStatus,
    /// Since the last report.
    pub sent: Vec<Sent>,
    /// Since the last report.
    pub snapshots: u32,
    /// What is in use now, besides the task itself.
    pub metered: BTreeSet<Metered>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct Fault {
    pub reason: String,
    /// No retry can mend it.
    pub fatal: bool,
    /// The network or a server failed, and not the media itself.
    pub is_outage: bool,
}

impl Fault {
    pub fn new(reason: impl Display) -> Self {
        fault::Fault::new(reason).into()
    }

    pub fn fatal(reason: impl Display) -> Self {
        fault::Fault::fatal(reason).into()
    }

    pub fn outage(reason: impl Display) -> Self {
        fault::Fault::outage(reason).into()
    }

    pub fn of(self, subject: impl Display) -> Self {
        Self { reason: format!("{subject}: {}", self.reason), ..self }
    }
}

impl From<fault::Fault> for Fault {
    fn from(fault: fault::Fault) -> Self {
        Self { reason: fault.to_string(), fatal: fault.is_fatal(), is_outage: fault.cause == Cause::Outage }
    }
}

macro_rules! as_our_fault {
    ($($error:ty),+) => {$(
        impl From<$error> for Fault {
            fn from(error: $error) -> Self {
                fault::Fault::from(error).into()
            }
        }
    )+};
}
as_our_fault!(String, &str, std::io::Error, gst::glib::BoolError, gst::PadLinkError, reqwest::Error);

impl Engine {
    /// Tries a source for a few seconds and says what it sends.
    #[deprecated(note = "use the API's /v1/probe")]
    pub async fn probe(&self, source: Source, access: Access) -> Result<Probe, Fault> {
        let findings = self.try_source(source, access).await?;
        Ok(Probe { health: findings.health, warnings: findings.warnings })
    }
}

impl Unpacker {
    #[deprecated(note = "use `read`")]
    pub fn push(&mut self, tag: Tag) -> Result<(), Fault> {
        Ok(self.read(tag)?)
    }
}

impl Packer {
    #[deprecated(note = "use `write_headers`")]
    pub fn announce(&mut self, formats: &Formats, emit: impl FnMut(u8, u32, [&[u8]; 2])) -> Result<(), Fault> {
        Ok(self.write_headers(formats, emit)?)
    }

    #[deprecated(note = "use `write`")]
    pub fn pack(&mut self, frame: &Frame, emit: impl FnMut(u8, u32, [&[u8]; 2])) -> Result<(), Fault> {
        Ok(self.write(frame, emit)?)
    }
}

impl Media for Engine {
    fn open(&self, setup: Setup, events: mpsc::UnboundedSender<Event>) -> mpsc::UnboundedSender<Order> {
        let Setup { task, spec, access, status } = setup;
        let (orders, inbox) = mpsc::unbounded_channel();
        let assignment = Assignment { spec, access, standing: Default::default(), is_storage_full: false };
        let relay = Relay::start(self, &task, &assignment, status);
        self.runtime().spawn(translate(relay, inbox, events));
        orders
    }

    fn lacks(&self, spec: &TaskSpec) -> Option<String> {
        self.missing_for(&spec.job())
    }

    fn own(&self) -> Option<OwnRelays<'_>> {
        Some(OwnRelays(self))
    }

    fn engine(&self) -> Option<&Engine> {
        Some(self)
    }
}

/// Runs one of our relays for a caller that gives orders.
async fn translate(mut relay: Relay, mut orders: mpsc::UnboundedReceiver<Order>, events: mpsc::UnboundedSender<Event>) {
    let (mut answer, mut takes_orders) = (None, true);
    loop {
        tokio::select! {
            order = orders.recv(), if takes_orders => match order {
                Some(Order::Attempt(attempt)) => relay.0.send(Command::Attempt(attempt)),
                Some(Order::WarmUp) => relay.0.send(Command::WarmUp),
                Some(Order::Update(spec, access)) => relay.0.send(Command::Update(spec.job().into(), access)),
                Some(Order::RestartTarget(name)) => relay.0.send(Command::RestartTarget(name)),
                Some(Order::Preview) => relay.0.send(Command::Preview),
                Some(Order::Stop(sender)) => {
                    (answer, takes_orders) = (Some(sender), false);
                    relay.0.send(Command::Stop);
                }
                None => return,
            },
            heard = relay.next() => {
                let event = match heard {
                    Some(Heard::Report { report, in_use: metered, is_last }) => {
                        let relay::Report { status, sent, snapshots, .. } = *report;
                        let report = Report { status, sent, snapshots, metered };
                        if is_last && let Some(answer) = answer.take() {
                            let _ = answer.send(report);
                            continue;
                        }
                        Event::Report(Box::new(report))
                    }
                    Some(Heard::Attempt(attempt, AttemptNews::OnAir)) => Event::OnAir { attempt },
                    Some(Heard::Attempt(attempt, AttemptNews::Finished)) => Event::Finished { attempt },
                    Some(Heard::Attempt(attempt, AttemptNews::Failed { fault, silent_ms })) => {
                        let silent_for = silent_ms.map(|ms| Duration::from_millis(ms as u64));
                        Event::Failed { attempt, fault: fault.into(), silent_for }
                    }
                    Some(Heard::Attempt(_, AttemptNews::OffAir { .. }) | Heard::PartFailed(_)) => continue,
                    Some(Heard::Warm) => Event::Warm,
                    Some(Heard::Event { kind, data }) => Event::Notice { kind, details: data },
                    None => return,
                };
                let _ = events.send(event);
            }
        }
    }
}

/// A relay that takes orders, for an owner of ours.
struct Foreign {
    orders: mpsc::UnboundedSender<Order>,
    events: mpsc::UnboundedReceiver<Event>,
    last_report: Option<oneshot::Receiver<Report>>,
}

pub(crate) fn open_foreign(
    media: &dyn Media,
    task: &str,
    assignment: &Assignment,
    status: MediaStatus,
) -> Box<dyn Channel> {
    let (sender, events) = mpsc::unbounded_channel();
    let setup =
        Setup { task: task.to_owned(), spec: assignment.spec.clone(), access: assignment.access.clone(), status };
    Box::new(Foreign { orders: media.open(setup, sender), events, last_report: None })
}

impl Channel for Foreign {
    fn send(&mut self, command: Command) {
        let _ = self.orders.send(match command {
            // Orders have no words for these.
            Command::Cues(_) | Command::Skip => return,
            Command::Attempt(attempt) => Order::Attempt(attempt),
            Command::WarmUp => Order::WarmUp,
            Command::RestartTarget(name) => Order::RestartTarget(name),
            Command::Preview => Order::Preview,
            Command::Update(..) => unreachable!("an owner updates through `update`"),
            Command::Stop => {
                let (answer, last_report) = oneshot::channel();
                self.last_report = Some(last_report);
                Order::Stop(answer)
            }
        });
    }

    fn update(&mut self, assignment: &Assignment) {
        let _ = self.orders.send(Order::Update(assignment.spec.clone(), assignment.access.clone()));
    }

    fn poll_next(&mut self, context: &mut Context) -> Poll<Option<Heard>> {
        let heard = |Report { status, sent, snapshots, metered }, is_last| {
            let report = Box::new(relay::Report { status, sent, snapshots, ..Default::default() });
            Heard::Report { report, in_use: metered, is_last }
        };
        let event = match (self.events.poll_recv(context), &mut self.last_report) {
            (Poll::Ready(Some(event)), _) => event,
            (other, None) => return other.map(|_| None),
            (_, Some(last_report)) => {
                let report = std::task::ready!(last_report.poll_unpin(context));
                self.last_report = None;
                return Poll::Ready(report.ok().map(|report| heard(report, true)));
            }
        };
        Poll::Ready(Some(match event {
            Event::OnAir { attempt } => Heard::Attempt(attempt, AttemptNews::OnAir),
            Event::Finished { attempt } => Heard::Attempt(attempt, AttemptNews::Finished),
            Event::Failed { attempt, fault, silent_for } => {
                let cause = if fault.fatal { Cause::Fatal } else { Cause::Broken };
                let fault = fault::Fault::new(fault.reason).with_cause(cause);
                Heard::Attempt(
                    attempt,
                    AttemptNews::Failed { fault, silent_ms: silent_for.map(|time| time.as_millis() as i64) },
                )
            }
            Event::Warm => Heard::Warm,
            Event::Report(report) => heard(*report, false),
            Event::Notice { kind, details } => Heard::Event { kind, data: details },
        }))
    }
}
