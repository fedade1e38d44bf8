//! Particular faults, with what they must cost.

use serde_json::{Value, json};

use super::*;
use crate::media::fault::Part;
use crate::simulation::relay::HANDSHAKE_BYTES;

fn target(name: &str) -> Value {
    json!({"name": name, "url": "rtmp://out.example/live", "key": name})
}

/// A live source, targets `a` and `b` and 2 × 2 s of retries, with `more` merged in.
fn task(more: Value) -> Simulation {
    let mut task = json!({
        "source": {"kind": "live", "url": "rtmp://origin.example/live/in"},
        "targets": [target("a"), target("b")],
        "retry": {"attempts": 2, "interval_seconds": 2},
    });
    crate::task::merge_patch(&mut task, &more);
    let mut simulation = Simulation::new(TaskSpec::read(task).unwrap());
    simulation.world.publish_to(0);
    simulation
}

fn ingest(retry: Value) -> Simulation {
    task(json!({"source": {"kind": "ingest", "url": null, "key": "the-ingest-key-of-the-task"}, "retry": retry}))
}

impl Simulation {
    fn until(&mut self, seconds: i64) {
        while self.now_ms < seconds * SECOND_MS {
            self.pass_a_step();
        }
    }

    fn set(&mut self, target: &str, peer: Peer) {
        self.world.outputs.insert(Part::Target(target.to_owned()), peer);
    }

    /// The task is taken in the first step, so these count from half a second.
    fn billed_until_ms(&self) -> i64 {
        self.billed_ms(Meter::TaskTime) + STEP_MS
    }
}

#[test]
fn targets_that_fail_out_of_step_cost_one_retry_window() {
    for lag in 0..10 {
        let mut task = task(json!({}));
        task.until(20);
        task.set("a", Peer::Silent);
        task.until(20 + lag);
        task.set("b", Peer::Silent);
        task.until(300);
        assert_eq!(
            (task.state(), task.billed_until_ms()),
            (State::Failed, (20 + lag + 4) * SECOND_MS),
            "{lag} s apart"
        );
    }
}

#[test]
fn targets_that_take_turns_to_flicker_use_up_the_retries() {
    for greeting_ms in [500, 1000, 1500, 2500, 4000] {
        let mut task = task(json!({"retry": {"attempts": 3, "interval_seconds": 1}}));
        task.set("a", Peer::Fickle { greeting_ms });
        task.set("b", Peer::Fickle { greeting_ms: 2 * greeting_ms });
        task.until(300);
        assert_eq!(task.state(), State::Failed, "{greeting_ms} ms");
        assert!(task.billed_until_ms() <= greeting_ms + 8 * SECOND_MS, "{} ms", task.billed_until_ms());
    }
}

#[test]
fn a_source_that_flickers_within_its_timeout_gets_one_retry_window() {
    let retry = json!({"attempts": 2, "interval_seconds": 20});
    let mut task = task(json!({"source": {"timeout_seconds": 40}, "retry": retry}));
    for round in 0..10 {
        task.world.source = Peer::Up;
        task.until(round * 30 + 2);
        task.world.source = Peer::Silent;
        task.until(round * 30 + 30);
    }
    assert!(task.billed_until_ms() <= (40 + 10 * 2) * SECOND_MS, "{} ms", task.billed_until_ms());
}

#[test]
fn a_passing_shortage_costs_a_task_none_of_its_attempts() {
    let mut task = task(json!({"retry": {"attempts": 100, "interval_seconds": 20}}));
    task.world.source = Peer::Down;
    task.until(30);
    task.world.short_nodes.insert(0);
    task.until(50);
    task.world.short_nodes.clear();
    let billed_ms = task.billed_until_ms();
    task.until(1500);
    assert_eq!((task.state(), task.billed_until_ms()), (State::Retrying, billed_ms));
    task.world.mend();
    task.until(1525);
    assert!(task.is_on_air_everywhere());
}

#[test]
fn a_playlist_that_ends_behind_stalled_targets_is_billed_for_one_retry_window() {
    let mut task = task(json!({"source": {"kind": "playlist", "url": null, "items": ["a.mp4"]}}));
    task.until(20);
    task.set("a", Peer::Silent);
    task.set("b", Peer::Silent);
    task.until(28);
    task.world.playlist_is_over = true;
    task.until(100);
    assert_eq!((task.state(), task.billed_until_ms()), (State::Ended, 24 * SECOND_MS));
}

#[test]
fn a_silence_before_a_hang_is_free_too() {
    let mut task = task(json!({}));
    task.until(20);
    task.world.source = Peer::Silent;
    task.until(28);
    task.hang_relay();
    task.until(100);
    assert_eq!(task.billed_until_ms(), 20 * SECOND_MS);
}

#[test]
fn a_source_with_a_long_timeout_is_billed_no_longer_for_its_silence() {
    let mut task = task(json!({"source": {"timeout_seconds": 300}}));
    task.until(20);
    task.world.source = Peer::Silent;
    task.until(200);
    assert_eq!((task.state(), task.billed_until_ms()), (State::Retrying, 24_000));
    task.world.source = Peer::Up;
    task.until(201);
    assert_eq!((task.state(), task.world.observer.relays_opened), (State::Running, 1));
}

#[test]
fn a_rendition_is_billed_only_while_its_target_is_connected() {
    let mut small = target("b");
    small["transcode"] = json!({"width": 64, "height": 32});
    let mut task = task(json!({"targets": [target("a"), small]}));
    task.set("b", Peer::Down);
    task.until(100);
    assert_eq!((task.state(), task.billed_ms(Meter::TranscodeTime)), (State::Running, 0));
    task.set("b", Peer::Up);
    task.until(110);
    task.set("b", Peer::Down);
    task.until(200);
    assert!(
        (8000..=10_500).contains(&task.billed_ms(Meter::TranscodeTime)),
        "{}",
        task.billed_ms(Meter::TranscodeTime)
    );
}

#[test]
fn handshakes_are_free_in_a_free_state() {
    let mut task = task(json!({"targets": [target("a")]}));
    task.set("a", Peer::Silent);
    task.until(5);
    assert_eq!(task.ledger.bytes, HANDSHAKE_BYTES);
    task.crash();
    task.until(300);
    assert_eq!((task.state(), task.ledger.bytes), (State::Interrupted, HANDSHAKE_BYTES));
    assert!(task.ledger.task.status.targets["a"].bytes_sent > 20 * HANDSHAKE_BYTES);
}

#[test]
fn a_goodbye_stops_billing_and_a_drop_does_not() {
    for (attempts, how, billed_until) in
        [(json!(3), Presence::Left, 20), (json!("until_end"), Presence::Left, 20), (json!(3), Presence::Absent, 50)]
    {
        let mut task = ingest(json!({"attempts": attempts, "interval_seconds": 10}));
        task.until(20);
        task.world.encoder = how;
        task.note_encoder();
        task.until(45);
        assert_eq!((task.state(), task.world.observer.open_relays()), (State::Retrying, 1));
        task.until(500);
        assert_eq!(task.billed_until_ms(), billed_until * SECOND_MS, "{how:?} with {attempts} attempts");
    }
}

#[test]
fn an_encoder_that_returns_after_its_goodbye_finds_the_targets_connected() {
    let mut task = ingest(json!({"attempts": 3, "interval_seconds": 10}));
    task.until(20);
    task.world.encoder = Presence::Left;
    task.note_encoder();
    task.until(45);
    assert_eq!(task.ledger.task.phase.reason.as_deref(), Some("publisher_left"));
    let events = task.events.len();
    task.world.publish_to(0);
    task.note_encoder();
    task.until(55);
    assert_eq!((task.is_on_air_everywhere(), task.events.len(), task.billed_until_ms()), (true, events, 29_000));
}

#[test]
fn a_node_that_is_out_of_descriptors_bills_nothing_and_never_gives_up() {
    let mut task = task(json!({}));
    task.world.short_nodes.insert(0);
    task.until(1000);
    assert_eq!((task.state(), task.billed_ms(Meter::TaskTime)), (State::Interrupted, 0));
    task.world.mend();
    task.until(1005);
    assert!(task.is_on_air_everywhere());
}

#[test]
fn a_relay_that_hangs_is_replaced_and_billed_only_to_its_last_word() {
    let mut task = task(json!({}));
    task.until(21);
    task.hang_relay();
    while task.state() == State::Running {
        task.pass_a_step();
    }
    assert_eq!((task.state(), task.billed_until_ms()), (State::Interrupted, 21_000));
    task.until(50);
    assert!(task.is_on_air_everywhere());
}

#[test]
fn the_last_event_of_a_failed_tasks_target_says_that_it_failed_and_why() {
    let mut task = task(json!({"targets": [target("a")]}));
    task.set("a", Peer::Down);
    task.until(30);
    assert_eq!(task.state(), State::Failed);
    assert_eq!(task.events.last().unwrap().data, json!({"target": "a", "state": "failed", "error": "it refused"}));
}
