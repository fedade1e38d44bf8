//! The tasks, and the things that happen to them, that a seed chooses.

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use serde_json::{Value, json};

use super::world::{Peer, World};
use crate::media::fault::Part;
use crate::media::ingest::Presence;
use crate::store::tasks::Request;
use crate::stream::Source;
use crate::task::TaskSpec;
use crate::task::lifecycle::Command;
use crate::time::{SECOND_MS, Timestamp};

pub struct Random(TestRng);

/// What an operator does to a task.
pub enum Operation {
    Request(Request),
    Edit(Box<TaskSpec>),
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(TestRng::from_seed(RngAlgorithm::ChaCha, &[seed.to_le_bytes(); 4].concat()))
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.next_u32() as usize % count
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub fn of<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// With `around`, it may start and end at times near that.
    pub fn task(&mut self, id: &str, around: Option<Timestamp>) -> TaskSpec {
        let mut source = match self.below(5) {
            0 | 1 => json!({"kind": "live", "url": "rtmp://origin.example/live/in"}),
            2 | 3 => json!({"kind": "ingest", "key": format!("the-ingest-key-of-{id}")}),
            _ => json!({"kind": "playlist", "items": ["a.mp4"]}),
        };
        if source["kind"] != "playlist" {
            source["timeout_seconds"] = json!(self.of(&[2, 10, 10, 40]));
            if self.one_in(4) {
                source["backup"] = json!({"kind": "image", "url": "slate.png"});
            }
        }
        let count = if self.one_in(50) { 50 } else { self.of(&[1, 1, 2, 2, 3, 5]) };
        let targets: Vec<Value> = (0..count).map(|number| self.target(id, number)).collect();
        let attempts = self.of(&[json!(0), json!(1), json!(2), json!(3), json!(3), json!("until_end")]);
        let retry = json!({"attempts": attempts, "interval_seconds": self.of(&[1, 2, 5, 12, 20]),
            "eager": self.one_in(3), "keep_trying": self.one_in(4)});
        let mut task = json!({"source": source, "targets": targets, "retry": retry});
        if self.one_in(5) {
            task["recording"] = json!({});
        }
        if let Some(now) = around {
            if self.one_in(4) {
                task["start_at"] = json!(now + self.below(20) as i64 * SECOND_MS + 250);
            }
            if self.one_in(5) {
                task["end_at"] = json!(now + (25 + self.below(100)) as i64 * SECOND_MS + 250);
            }
        }
        TaskSpec::read(task).unwrap()
    }

    fn target(&mut self, task: &str, number: usize) -> Value {
        let key = format!("{task}-{number}-{}", self.below(1000));
        let mut target = json!({"name": format!("t{number}"), "url": "rtmp://out.example/live", "key": key});
        if self.one_in(4) {
            target["transcode"] = json!({"width": 64, "height": self.of(&[32, 48])});
        }
        target
    }

    fn peer(&mut self) -> Peer {
        let fickle = Peer::Fickle { greeting_ms: self.of(&[500, 1500, 3000]) };
        self.of(&[Peer::Up, Peer::Up, Peer::Up, Peer::Down, Peer::Silent, fickle])
    }

    /// Changes the world, or says what an operator does.
    pub fn happening(&mut self, id: &str, spec: &TaskSpec, world: &mut World, nodes: usize) -> Option<Operation> {
        let at = self.below(spec.targets.len());
        let target = &spec.targets[at];
        match self.below(20) {
            0..=4 if matches!(spec.source, Source::Ingest(_)) => match (world.encoder, self.below(3)) {
                (Presence::Sending(_), 0) => world.encoder = Presence::Absent,
                (Presence::Sending(_), 1) => world.encoder = Presence::Left,
                (Presence::Sending(_), _) => world.source = self.of(&[Peer::Up, Peer::Silent]),
                (Presence::Absent | Presence::Left, _) => world.publish_to(self.below(nodes)),
            },
            0..=3 => world.source = self.peer(),
            4 => world.playlist_is_over |= self.one_in(4),
            5 => world.backup = self.peer(),
            6..=9 => _ = world.outputs.insert(Part::Target(target.name.clone()), self.peer()),
            10 | 11 => {
                let peer = self.peer();
                world.outputs = outputs_of(spec).map(|part| (part, peer)).collect();
            }
            12 => world.transcoding_works = self.one_in(2),
            13 => {
                let node = self.below(nodes);
                if !world.short_nodes.remove(&node) {
                    world.short_nodes.insert(node);
                }
            }
            14 | 15 => {
                let command = self.of(&[Command::Pause, Command::Resume, Command::Resume, Command::Restart]);
                return Some(Operation::Request(Request::Command(command)));
            }
            16 => return Some(Operation::Request(Request::RestartTarget(target.name.clone()))),
            _ => return Some(Operation::Edit(Box::new(self.edited(id, spec, at)))),
        }
        None
    }

    fn edited(&mut self, id: &str, spec: &TaskSpec, at: usize) -> TaskSpec {
        let mut spec = spec.clone();
        let mut target = |number| serde_json::from_value(self.target(id, number)).unwrap();
        let (replacement, addition) = (target(at), target(spec.targets.len()));
        match self.below(4) {
            0 => spec.targets[at] = replacement,
            1 if spec.targets.len() < 50 => spec.targets.push(addition),
            // The first stays, so that the task has an output.
            2 if at > 0 => spec.targets[at].enabled ^= true,
            _ => _ = spec.labels.insert("edit".to_owned(), self.below(10).to_string()),
        }
        spec
    }
}

pub fn outputs_of(spec: &TaskSpec) -> impl Iterator<Item = Part> {
    let recordings = spec.recording.iter().flat_map(|recording| &recording.formats).copied().map(Part::Recording);
    spec.enabled_targets().map(|target| Part::Target(target.name.clone())).chain(recordings)
}
