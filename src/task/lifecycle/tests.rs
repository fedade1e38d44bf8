use proptest::prelude::*;

use super::*;
use crate::task::{Attempts, Retry};

/// A lifecycle with punctual timers. Times are in seconds.
struct Run {
    lifecycle: Lifecycle,
    phases: Vec<Phase>,
    attempts: Vec<i64>,
}

fn at(seconds: i64) -> Timestamp {
    Timestamp::from_ms(seconds * 1000)
}

impl Run {
    fn from(phase: Phase, policy: Policy) -> Self {
        let mut run = Self { lifecycle: Lifecycle::new(phase.clone(), policy), phases: vec![phase], attempts: vec![] };
        run.late(0, Input::Tick);
        run
    }

    fn new(policy: Policy) -> Self {
        Self::from(Phase::scheduled(at(0)), policy)
    }

    fn on_air(policy: Policy) -> Self {
        let mut run = Self::new(policy);
        run.succeed(0);
        run
    }

    fn late(&mut self, seconds: i64, input: Input) {
        for effect in self.lifecycle.step(input, at(seconds)) {
            match effect {
                Effect::Enter(phase) => self.phases.push(phase),
                Effect::Connect { .. } => self.attempts.push(seconds),
                Effect::Disconnect | Effect::Rewind => {}
            }
        }
    }

    fn until(&mut self, seconds: i64) {
        while let Some(due) = self.lifecycle.deadline().filter(|due| *due <= at(seconds)) {
            self.late(due.ms() / 1000, Input::Tick);
        }
    }

    fn give(&mut self, seconds: i64, input: Input) {
        self.until(seconds);
        self.late(seconds, input);
    }

    fn succeed(&mut self, seconds: i64) {
        self.until(seconds);
        self.late(seconds, Input::OnAir { attempt: self.lifecycle.attempt });
    }

    fn fail(&mut self, seconds: i64, last_progress: i64) {
        self.until(seconds);
        let (attempt, last_progress) = (self.lifecycle.attempt, Some(at(last_progress)));
        self.late(seconds, Input::Failed { attempt, reason: "down".into(), last_progress, fatal: false });
    }

    fn state(&self) -> State {
        self.lifecycle.phase.state
    }

    fn billed(&self) -> i64 {
        self.phases.windows(2).filter(|pair| pair[0].billable).map(|pair| pair[1].since - pair[0].since).sum::<i64>()
            / 1000
    }
}

fn retrying(attempts: Attempts, interval_seconds: u32) -> Policy {
    Policy { retry: Retry { attempts, interval_seconds }, ..Policy::default() }
}

#[test]
fn retries_date_from_the_last_progress_and_bill_exactly_their_intervals() {
    let mut run = Run::on_air(Policy::default());
    run.fail(610, 600);
    for failure in [661, 721, 789] {
        run.fail(failure, 0);
    }
    assert_eq!(run.attempts, [0, 660, 720, 780]);
    assert_eq!((run.state(), run.billed()), (State::Failed, 780));
}

#[test]
fn an_attempt_in_flight_is_not_cut_short() {
    let mut run = Run::on_air(retrying(Attempts::Limited(3), 2));
    run.fail(100, 100);
    run.until(109);
    assert_eq!((run.attempts.as_slice(), run.billed()), (&[0, 102][..], 106));
    run.succeed(110);
    run.give(120, Input::Command(Command::Stop));
    assert_eq!(run.billed(), 116);
}

#[test]
fn billing_stops_on_detection_when_that_is_later() {
    let mut run = Run::on_air(retrying(Attempts::Limited(0), 60));
    run.fail(110, 100);
    assert_eq!((run.state(), run.billed()), (State::Failed, 110));
}

#[test]
fn only_a_whole_interval_of_media_resets_the_count() {
    for (flowing, expected) in [(59, State::Failed), (60, State::Retrying)] {
        let mut run = Run::on_air(retrying(Attempts::Limited(1), 60));
        run.fail(100, 100);
        run.succeed(160);
        run.fail(160 + flowing, 160 + flowing);
        assert_eq!(run.state(), expected);
    }
}

#[test]
fn a_late_timer_bills_nothing_past_a_deadline() {
    let mut run = Run::on_air(Policy { end_at: Some(at(1000)), ..Policy::default() });
    run.fail(100, 100);
    run.late(5000, Input::Tick);
    assert_eq!((run.state(), run.billed(), run.lifecycle.phase.since), (State::Ended, 280, at(1000)));
}

#[test]
fn a_report_from_an_older_attempt_changes_nothing() {
    let mut run = Run::new(Policy::default());
    run.give(5, Input::Command(Command::Restart));
    run.give(6, Input::OnAir { attempt: 1 });
    run.give(7, Input::Failed { attempt: 1, reason: "old".into(), last_progress: None, fatal: true });
    assert_eq!(run.state(), State::Starting);
}

#[test]
fn a_paused_task_does_not_start_but_does_end() {
    let mut run = Run::new(Policy { start_at: Some(at(100)), end_at: Some(at(200)), ..Policy::default() });
    run.give(50, Input::Command(Command::Pause));
    run.until(300);
    assert_eq!((run.state(), run.attempts.len(), run.billed()), (State::Ended, 0, 0));
}

#[test]
fn an_interrupted_task_tries_free_of_charge_for_ten_minutes() {
    let mut run = Run::from(Phase { state: State::Interrupted, ..Phase::scheduled(at(0)) }, Policy::default());
    for second in (0..=600).step_by(2) {
        assert_eq!(run.state(), State::Interrupted);
        run.fail(second, 0);
    }
    assert_eq!((run.state(), run.attempts.len(), run.billed()), (State::Failed, 301, 0));
}

#[test]
fn the_ten_minutes_begin_when_a_node_is_back() {
    let mut run = Run::from(Phase { state: State::Interrupted, ..Phase::scheduled(at(-3600)) }, Policy::default());
    run.fail(0, 0);
    run.succeed(2);
    assert_eq!((run.state(), run.attempts), (State::Running, vec![0, 2]));
}

#[test]
fn an_ingest_task_returns_to_scheduled_instead_of_failing() {
    let waiting = Policy { waits_for: Some(Wait::Publisher), ..retrying(Attempts::Limited(1), 10) };
    let mut run = Run::new(waiting);
    run.give(50, Input::Policy(Policy { waits_for: None, ..waiting }));
    run.succeed(50);
    run.give(100, Input::Policy(waiting));
    run.fail(100, 100);
    run.fail(110, 0);
    assert_eq!((run.state(), run.billed()), (State::Scheduled, 60));
}

#[test]
fn arrears_first_refuse_new_streams_and_then_stop_running_ones() {
    let with = |standing| Input::Policy(Policy { standing, ..Policy::default() });
    let mut run = Run::on_air(Policy::default());
    run.give(10, with(Standing::NoNewStreams));
    assert_eq!(run.state(), State::Running);
    run.give(20, with(Standing::Suspended));
    run.give(30, with(Standing::NoNewStreams));
    assert_eq!(run.state(), State::Suspended);
    run.give(40, with(Standing::Good));
    assert_eq!((run.state(), run.billed()), (State::Starting, 20));
}

proptest! {
    #![proptest_config(crate::testing::seeded(500))]

    #[test]
    fn billing_stays_inside_the_schedule_whatever_happens(steps in prop::collection::vec((0..90i64, 0..9u8), 0..60)) {
        let mut run = Run::new(Policy { start_at: Some(at(100)), end_at: Some(at(1500)), ..Policy::default() });
        let mut now = 0;
        for (wait, choice) in steps {
            now += wait;
            let attempt = run.lifecycle.attempt;
            let last_progress = Some(at(now - 10));
            run.late(now, match choice {
                0 => Input::Command(Command::Pause),
                1 => Input::Command(Command::Resume),
                2 => Input::Command(Command::Restart),
                3 => Input::TryNow,
                4 => Input::OnAir { attempt },
                5 | 6 => Input::Failed { attempt, reason: "down".into(), last_progress, fatal: false },
                _ => Input::Tick,
            });
            prop_assert!(run.lifecycle.deadline().is_none_or(|due| due > at(now)));
            prop_assert!(run.lifecycle.connected || !run.lifecycle.phase.billable);
        }
        run.late(10_000, Input::Tick);
        for pair in run.phases.windows(2) {
            prop_assert!(pair[0].since <= pair[1].since);
            prop_assert!(!pair[0].billable || (at(100) <= pair[0].since && pair[1].since <= at(1500)));
            prop_assert!(!pair[0].billable || pair[0].state != State::Retrying || pair[1].since - pair[0].since <= 180_000);
        }
    }
}
