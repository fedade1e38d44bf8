//! The usual sound in place of an audio track that a target has chosen and a source lacks.

use crate::media::frames::{Frame, Renumberer};

/// How long a run's start waits for the chosen track, since tracks do not start together.
const PATIENCE_MS: i64 = 700;
/// A chosen track that is this far behind has stopped.
const STOPPED_MS: i64 = 3000;

pub struct StandIn {
    pub number: u8,
    copier: Renumberer,
    state: State,
}

enum State {
    /// With copies of the usual sound meanwhile.
    Waiting(Vec<Frame>),
    Unneeded {
        last_ms: i64,
    },
    Copying,
}

impl StandIn {
    pub fn for_track(number: u8) -> Self {
        Self { number, copier: Renumberer::to(number), state: State::Waiting(Vec::new()) }
    }

    /// A new run may have the track. What a very short one has left waiting is sent first.
    pub fn begin(&mut self, send: impl FnMut(Frame)) {
        if let State::Waiting(copies) = std::mem::replace(&mut self.state, State::Waiting(Vec::new())) {
            copies.into_iter().for_each(send);
        }
    }

    pub fn note_own(&mut self, frame: &Frame) {
        self.state = State::Unneeded { last_ms: frame.dts_ms };
    }

    pub fn follow(&mut self, usual: &Frame, mut send: impl FnMut(Frame)) {
        match &mut self.state {
            State::Unneeded { last_ms } if usual.dts_ms - *last_ms < STOPPED_MS => return,
            State::Waiting(copies) if copies.first().is_none_or(|first| usual.dts_ms - first.dts_ms < PATIENCE_MS) => {
                return copies.push(self.copier.frame(usual));
            }
            State::Waiting(copies) => copies.drain(..).for_each(&mut send),
            State::Unneeded { .. } | State::Copying => {}
        }
        self.state = State::Copying;
        send(self.copier.frame(usual));
    }

    pub fn is_copying(&self) -> bool {
        matches!(self.state, State::Copying)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::frames::Track;

    #[test]
    fn it_covers_a_whole_run_that_lacks_the_track_and_nothing_of_one_that_has_it_late() {
        for (own_from_ms, expected) in [(i64::MAX, Vec::from_iter((0..2000).step_by(100))), (400, Vec::new())] {
            let (mut stand_in, mut sent) = (StandIn::for_track(1), Vec::new());
            for ms in (0..2000).step_by(100) {
                stand_in.follow(&Frame::blank(Track::AUDIO, ms, false), |copy| sent.push(copy));
                if ms >= own_from_ms {
                    stand_in.note_own(&Frame::blank(Track::audio(1), ms, false));
                }
            }
            assert!(sent.iter().all(|copy| copy.track() == Track::audio(1)));
            assert_eq!(Vec::from_iter(sent.iter().map(|copy| copy.dts_ms)), expected);
        }
    }
}
