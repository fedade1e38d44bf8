//! Opening and closing the task's relay, one at a time.

use super::cues::ToldCues;
use super::{Action, LogLine, Machine, RELAY_CHECK_MS, Step};
use crate::media::ingest::Presence;
use crate::media::relay::Command;
use crate::time::Timestamp;

pub(super) enum Connection {
    None,
    Open {
        /// When media last went out, as far as the relay has said; or off air, when it last spoke.
        last_progress: Timestamp,
        next_check: Option<Timestamp>,
        silent_checks: u32,
    },
    /// What the lifecycle asks for meanwhile waits, since the last report has the place in the playlist.
    Closing {
        was_billable: bool,
        has_reported: bool,
        rewinds: bool,
        next_attempt: Option<u64>,
    },
}

impl Machine {
    pub(super) fn connect(&mut self, attempt: u64, step: &mut Step) {
        match &mut self.connection {
            Connection::Closing { next_attempt, .. } => return *next_attempt = Some(attempt),
            Connection::Open { .. } => {}
            Connection::None => {
                let next_check = step.host.relays_report_steadily().then_some(step.now + RELAY_CHECK_MS);
                self.connection = Connection::Open { last_progress: step.now, next_check, silent_checks: 0 };
                self.meters.last_report = step.now;
                self.cues = ToldCues::default();
                self.cues.look_again_at = Some(step.now);
                step.actions.push(Action::Open(self.task.status.clone().into()));
            }
        }
        self.publisher_tried = self.presence(step).and_then(Presence::publisher);
        step.log(LogLine::Attempt(attempt));
        step.actions.push(Action::Send(Command::Attempt(attempt)));
    }

    pub(super) fn disconnect(&mut self, was_billable: bool, step: &mut Step) {
        // The next relay's uses are its own.
        self.meters.in_use.clear();
        match &mut self.connection {
            Connection::None => {}
            Connection::Closing { next_attempt, .. } => *next_attempt = None,
            Connection::Open { .. } => {
                self.connection =
                    Connection::Closing { was_billable, has_reported: false, rewinds: false, next_attempt: None };
                step.actions.push(Action::Close);
            }
        }
    }

    pub(super) fn finish_closing(&mut self, step: &mut Step) {
        let Connection::Closing { has_reported, rewinds, next_attempt, .. } = self.connection else { return };
        if !has_reported {
            self.note_disconnection(self.task.status.clone(), step);
        }
        self.connection = Connection::None;
        if rewinds {
            self.task.status.rewind();
        }
        if let Some(attempt) = next_attempt {
            self.connect(attempt, step);
        }
    }
}
