//! Telling the relay of each cue as its turn nears, comes and goes.

use super::{Action, Connection, Machine, Step};
use crate::media::ingest::PAUSE;
use crate::media::relay::Command;
use crate::stream::CueTurn;
use crate::task::lifecycle::{Input, State};
use crate::task::turns_at;
use crate::time::Timestamp;

/// What the open relay has been told.
#[derive(Default)]
pub(super) struct ToldCues {
    /// Each with the number of its publisher, if it has one.
    turns: Vec<(CueTurn, Option<u64>)>,
    pub look_again_at: Option<Timestamp>,
}

impl Machine {
    pub(super) fn follow_cues(&mut self, step: &mut Step) {
        if !matches!(self.connection, Connection::Open { .. }) {
            self.cues = ToldCues::default();
            return;
        }
        if self.cues.look_again_at.is_none_or(|due| step.now < due) {
            return;
        }
        let (turns, look_again_at) = turns_at(&self.assignment.spec.cues, step.now);
        let publisher = |turn: &CueTurn| step.host.presence(turn.source.ingest_key()?, PAUSE).publisher();
        let now = ToldCues { turns: turns.iter().map(|turn| (turn.clone(), publisher(turn))).collect(), look_again_at };
        let before = std::mem::replace(&mut self.cues, now);
        // A new relay also forgets the cues of the last one by this.
        if before.turns != self.cues.turns || (turns.is_empty() && !self.task.status.cues.is_empty()) {
            step.actions.push(Action::Send(Command::Cues(turns)));
        }
        let may_have_media = |(turn, publisher): &&(CueTurn, Option<u64>)| {
            turn.is_due && (publisher.is_some() || turn.source.ingest_key().is_none())
        };
        let is_new_chance = self.cues.turns.iter().filter(may_have_media).any(|turn| !before.turns.contains(turn));
        if is_new_chance && self.lifecycle.phase().state == State::Retrying {
            self.advance(Input::TryNow, step);
        }
    }
}
