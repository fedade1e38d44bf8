//! Timed data, such as captions and cue points. It rides on the frame that follows it, and so keeps its place through
//! every splice, pause and queue.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::Frame;

const MAX_WAITING: usize = 256;
const MAX_WAITING_BYTES: usize = 256 << 10;
/// A message that is further than this from its frame is on another clock, and is sent with the frame.
const UNRELATED_MS: i64 = 5000;

/// What rides on one frame: each body of an FLV data tag, and how long before the frame's decoding time it is due.
#[derive(Clone, Debug, Default)]
pub struct Messages(Option<Arc<[(i64, Bytes)]>>);

impl Frame {
    /// Each with the time at which it is due.
    pub fn timed_messages(&self) -> impl Iterator<Item = (i64, &Bytes)> {
        self.messages.0.iter().flat_map(|all| all.iter()).map(|(lead_ms, body)| (self.dts_ms - lead_ms, body))
    }
}

/// Messages whose frame has not come yet.
#[derive(Default)]
pub struct WaitingMessages {
    messages: VecDeque<(i64, Bytes)>,
    bytes: usize,
}

impl WaitingMessages {
    /// Returns false if there is no room for it.
    pub fn push(&mut self, due_ms: i64, body: Bytes) -> bool {
        let has_room = self.messages.len() < MAX_WAITING && self.bytes + body.len() <= MAX_WAITING_BYTES;
        if has_room {
            self.bytes += body.len();
            self.messages.push_back((due_ms, body));
        }
        has_room
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// Keeps the messages of a frame that is about to be converted, for whatever is made of it.
    pub fn keep_from(&mut self, frame: &Frame) {
        for (due_ms, body) in frame.timed_messages() {
            self.push(due_ms, body.clone());
        }
    }

    /// Gives the frame those that are due by its time, in place of any that it had.
    pub fn put_on(&mut self, frame: &mut Frame) {
        let is_due = |(due_ms, _): &mut (i64, Bytes)| !(1..=UNRELATED_MS).contains(&(*due_ms - frame.dts_ms));
        let mut due = Vec::new();
        while let Some((due_ms, body)) = self.messages.pop_front_if(is_due) {
            self.bytes -= body.len();
            let lead_ms = frame.dts_ms - due_ms;
            due.push((if lead_ms.abs() <= UNRELATED_MS { lead_ms } else { 0 }, body));
        }
        frame.messages = Messages((!due.is_empty()).then(|| due.into()));
    }
}
