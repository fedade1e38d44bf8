//! The cues that are due or soon will be.

use std::collections::BTreeMap;

use super::slot::Slot;
use crate::media::relay::machine::types::Step;
use crate::stream::status::CueStatus;
use crate::stream::{CueTurn, Source};

/// A cue that has ended stays on air until what follows has a keyframe, but no longer than this.
const HANDBACK_MS: i64 = 10_000;

pub struct Cue {
    pub turn: CueTurn,
    pub slot: Slot,
    pub is_finished: bool,
    /// Whether it has failed while it was on air.
    pub has_dropped: bool,
    /// Set once its turn is over.
    pub leaves_at_ms: Option<i64>,
}

impl Cue {
    pub fn may_air(&self) -> bool {
        self.turn.is_due && self.is_wanted()
    }

    pub fn is_wanted(&self) -> bool {
        !self.is_finished && self.leaves_at_ms.is_none()
    }

    /// That no encoder is publishing is no fault of a cue.
    pub fn complaint(&self) -> Option<String> {
        self.slot.fault().filter(|_| self.slot.source.ingest_key().is_none()).map(ToString::to_string)
    }
}

#[derive(Default)]
pub struct Cues {
    /// The one that wins first.
    pub list: Vec<Cue>,
    /// As an earlier relay left them, until this one has been told its cues.
    earlier: BTreeMap<String, CueStatus>,
}

impl Cues {
    pub fn after(earlier: BTreeMap<String, CueStatus>) -> Self {
        Self { list: Vec::new(), earlier }
    }

    pub fn find(&self, id: &str) -> Option<&Cue> {
        self.list.iter().find(|cue| cue.turn.id == id)
    }

    /// `airing` is the id of the one that is on air. `prepare` makes a source fit for the task.
    pub fn set(
        &mut self,
        turns: Vec<CueTurn>,
        airing: Option<&str>,
        prepare: impl Fn(&Source) -> Source,
        step: &mut Step,
    ) {
        let (mut old, mut earlier) = (std::mem::take(&mut self.list), std::mem::take(&mut self.earlier));
        for turn in turns {
            let source = prepare(&turn.source);
            // A playlist starts over with each turn, and a stream goes on through them.
            let goes_on = |cue: &mut Cue| cue.turn.id == turn.id && (cue.turn.start == turn.start || !source.is_clip());
            let kept = old.extract_if(.., goes_on).next();
            self.list.push(match kept {
                Some(mut cue) => {
                    cue.is_finished &= source.is_clip();
                    cue.slot.follow(source, true, airing == Some(&turn.id), step);
                    cue.slot.failure.iter_mut().for_each(|(_, due_ms)| *due_ms = step.now_ms);
                    Cue { turn, leaves_at_ms: None, ..cue }
                }
                None => {
                    let status =
                        earlier.remove(&turn.id).filter(|status| status.turn == turn.start).unwrap_or_default();
                    let (slot, is_finished) = (Slot::new(source, status.position), status.is_finished);
                    Cue { turn, slot, is_finished, has_dropped: false, leaves_at_ms: None }
                }
            });
        }
        for mut cue in old {
            if airing == Some(&cue.turn.id) && self.find(&cue.turn.id).is_none() {
                cue.leaves_at_ms.get_or_insert(step.now_ms + HANDBACK_MS);
                self.list.push(cue);
            } else {
                cue.slot.close(step);
            }
        }
    }

    /// Closes those whose turn is over.
    pub fn drop_leavers(&mut self, step: &mut Step) {
        self.list.extract_if(.., |cue| cue.leaves_at_ms.is_some()).for_each(|mut cue| cue.slot.close(step));
    }

    pub fn statuses(&self, airing: Option<&str>) -> BTreeMap<String, CueStatus> {
        let status = |cue: &Cue| CueStatus {
            turn: cue.turn.start,
            is_on_air: airing == Some(&cue.turn.id),
            is_finished: cue.is_finished,
            position: cue.slot.position,
            last_error: cue.complaint(),
        };
        self.earlier.clone().into_iter().chain(self.list.iter().map(|cue| (cue.turn.id.clone(), status(cue)))).collect()
    }
}
