use proptest::prelude::*;

use super::*;
use crate::task::{Attempts, Retry};

/// A lifecycle with punctual timers. Times are in seconds.
struct Trial {
    lifecycle: Lifecycle,
    phases: Vec<Phase>,
    attempts: Vec<i64>,
}

fn at(seconds: i64) -> Timestamp {
    Timestamp::from_ms(seconds * 1000)
}

impl Trial {
    fn from(phase: Phase, policy: Policy) -> Self {
        let mut trial =
            Self { lifecycle: Lifecycle::new(phase.clone(), policy), phases: vec![phase], attempts: vec![] };
        trial.late(0, Input::Tick);
        trial
    }

    fn new(policy: Policy) -> Self {
        Self::from(Phase::scheduled(at(0)), policy)
    }

    fn on_air(policy: Policy) -> Self {
        let mut trial = Self::new(policy);
        trial.succeed(0);
        trial
    }

    fn late(&mut self, seconds: i64, input: Input) {
        let effects = self.lifecycle.step(input, at(seconds));
        self.note(seconds, effects);
    }

    fn set_back(&mut self, seconds: i64, setback: Setback) {
        let effects = self.lifecycle.set_back(setback, at(seconds));
        self.note(seconds, effects);
    }

    fn note(&mut self, seconds: i64, effects: Vec<Effect>) {
        for effect in effects {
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
    Policy { retry: Retry { attempts, interval_seconds, ..Retry::default() }, ..Policy::default() }
}

#[test]
fn retries_date_from_the_last_progress_and_bill_exactly_their_intervals() {
    let mut trial = Trial::on_air(Policy::default());
    trial.fail(610, 600);
    for failure in [661, 721, 789] {
        trial.fail(failure, 0);
    }
    assert_eq!(trial.attempts, [0, 660, 720, 780]);
    assert_eq!((trial.state(), trial.billed()), (State::Failed, 780));
}

fn with_switches(eager: bool, keep_trying: bool) -> Policy {
    Policy {
        retry: Retry { eager: Some(eager), keep_trying: Some(keep_trying), ..Retry::default() },
        ..Policy::default()
    }
}

impl Trial {
    /// Every attempt before `seconds` fails as soon as it is made.
    fn fail_until(&mut self, seconds: i64) {
        while let Some(due) = self.lifecycle.deadline().filter(|due| *due < at(seconds)) {
            self.fail(due.ms() / 1000, 0);
        }
    }
}

#[test]
fn eager_tries_spend_no_attempt_and_move_no_deadline() {
    let mut trial = Trial::on_air(with_switches(true, false));
    trial.fail(610, 600);
    trial.fail_until(1000);
    assert_eq!(trial.attempts, [0, 611, 612, 614, 618, 626, 642, 660, 720, 780]);
    assert_eq!((trial.state(), trial.billed()), (State::Failed, 780));
}

#[test]
fn what_was_never_live_gets_no_eager_tries() {
    let mut trial = Trial::new(with_switches(true, false));
    trial.fail(0, 0);
    trial.fail_until(1000);
    assert_eq!(trial.attempts, [0, 60, 120, 180]);
}

#[test]
fn a_source_that_flickers_under_eager_tries_is_billed_one_window_of_dead_air() {
    let mut trial = Trial::on_air(with_switches(true, false));
    trial.fail(100, 100);
    while let Some(due) = trial.lifecycle.deadline().filter(|due| *due < at(10_000)) {
        trial.succeed(due.ms() / 1000);
        trial.fail(due.ms() / 1000, due.ms() / 1000);
    }
    assert_eq!((trial.state(), trial.billed()), (State::Failed, 280));
}

#[test]
fn a_task_that_keeps_trying_is_free_once_its_attempts_are_used_up() {
    let mut trial = Trial::on_air(with_switches(false, true));
    trial.fail(100, 100);
    trial.fail_until(460);
    assert_eq!((trial.state(), trial.billed()), (State::Retrying, 280));
    trial.succeed(460);
    trial.give(470, Input::Command(Command::Stop));
    assert_eq!((trial.billed(), trial.attempts), (290, vec![0, 160, 220, 280, 340, 400, 460]));
}

#[test]
fn a_task_that_keeps_trying_outlasts_a_long_interruption_but_not_a_fatal_fault() {
    let interrupted = Phase { state: State::Interrupted, ..Phase::scheduled(at(0)) };
    let mut trial = Trial::from(interrupted, with_switches(false, true));
    trial.fail(0, 0);
    trial.fail_until(3000);
    assert_eq!((trial.state(), trial.billed()), (State::Retrying, 0));
    trial.until(3000);
    let attempt = trial.lifecycle.attempt;
    trial.give(3000, Input::Failed { attempt, reason: "no such codec".into(), last_progress: None, fatal: true });
    assert_eq!(trial.state(), State::Failed);
}

#[test]
fn an_attempt_in_flight_is_not_cut_short() {
    let mut trial = Trial::on_air(retrying(Attempts::Limited(3), 2));
    trial.fail(100, 100);
    trial.until(109);
    assert_eq!((trial.attempts.as_slice(), trial.billed()), (&[0, 102][..], 106));
    trial.succeed(110);
    trial.give(120, Input::Command(Command::Stop));
    assert_eq!(trial.billed(), 116);
}

#[test]
fn billing_stops_when_the_retries_would_have_however_late_the_outage_is_noticed() {
    for (attempts, billed) in [(0, 100), (2, 104)] {
        let mut trial = Trial::on_air(retrying(Attempts::Limited(attempts), 2));
        trial.fail(110, 100);
        trial.give(120, Input::Command(Command::Stop));
        assert_eq!(trial.billed(), billed);
    }
}

#[test]
fn the_retry_window_opens_when_media_stops_though_the_attempt_has_not_failed() {
    let mut trial = Trial::on_air(retrying(Attempts::Limited(2), 5));
    trial.set_back(105, Setback::OffAir { attempt: 1, reason: "down".into(), last_progress: at(100), is_ours: false });
    trial.until(200);
    assert_eq!((trial.state(), trial.billed(), trial.attempts.len()), (State::Retrying, 110, 1));
    trial.succeed(200);
    assert_eq!(trial.state(), State::Running);
}

#[test]
fn a_start_that_hangs_is_billed_for_a_minute_at_most() {
    let mut trial = Trial::new(Policy::default());
    assert_eq!(trial.lifecycle.billing_deadline(), Some(at(60)));
    trial.succeed(500);
    trial.give(510, Input::Command(Command::Stop));
    assert_eq!(trial.billed(), 70);
}

#[test]
fn a_goodbye_stops_billing_and_keeps_the_connections_for_the_retry_window() {
    for (attempts, connected_at_1000) in [(Attempts::Limited(3), false), (Attempts::UntilEnd, true)] {
        let mut trial = Trial::on_air(retrying(attempts, 60));
        trial.give(101, Input::Policy(Policy { waits_for: Some(Wait::Publisher), ..retrying(attempts, 60) }));
        trial.set_back(101, Setback::PublisherLeft { last_progress: Some(at(100)) });
        [101, 160, 220].into_iter().for_each(|second| trial.fail(second, 0));
        assert!(trial.lifecycle.is_connected());
        trial.fail(280, 0);
        trial.until(1000);
        assert_eq!(trial.lifecycle.is_connected(), connected_at_1000);
        trial.give(1000, Input::Command(Command::Stop));
        assert_eq!(trial.billed(), 100);
    }
}

#[test]
fn time_lost_to_the_nodes_own_fault_is_free_and_spends_no_attempt() {
    let own = |trial: &Trial, last_progress: Option<i64>| {
        let (attempt, last_progress) = (trial.lifecycle.attempt, last_progress.map(at));
        Setback::OwnFault { attempt, reason: "no descriptors".into(), last_progress, will_pass: true }
    };
    let mut trial = Trial::new(retrying(Attempts::Limited(0), 60));
    for second in (5..3000).step_by(2) {
        trial.until(second);
        trial.set_back(second, own(&trial, None));
    }
    assert_eq!((trial.state(), trial.billed()), (State::Interrupted, 0));
    trial.succeed(3001);
    trial.set_back(3020, own(&trial, Some(3011)));
    assert_eq!((trial.state(), trial.billed()), (State::Interrupted, 10));
}

#[test]
fn only_a_whole_interval_of_media_resets_the_count() {
    for (flowing, expected) in [(59, State::Failed), (60, State::Retrying)] {
        let mut trial = Trial::on_air(retrying(Attempts::Limited(1), 60));
        trial.fail(100, 100);
        trial.succeed(160);
        trial.fail(160 + flowing, 160 + flowing);
        assert_eq!(trial.state(), expected);
    }
}

#[test]
fn a_late_timer_bills_nothing_past_a_deadline() {
    let mut trial = Trial::on_air(Policy { end_at: Some(at(1000)), ..Policy::default() });
    trial.fail(100, 100);
    trial.late(5000, Input::Tick);
    assert_eq!((trial.state(), trial.billed(), trial.lifecycle.phase.since), (State::Ended, 280, at(1000)));
}

#[test]
fn a_report_from_an_older_attempt_changes_nothing() {
    let mut trial = Trial::new(Policy::default());
    trial.give(5, Input::Command(Command::Restart));
    trial.give(6, Input::OnAir { attempt: 1 });
    trial.give(7, Input::Failed { attempt: 1, reason: "old".into(), last_progress: None, fatal: true });
    assert_eq!(trial.state(), State::Starting);
}

#[test]
fn a_paused_task_does_not_start_but_does_end() {
    let mut trial = Trial::new(Policy { start_at: Some(at(100)), end_at: Some(at(200)), ..Policy::default() });
    trial.give(50, Input::Command(Command::Pause));
    trial.until(300);
    assert_eq!((trial.state(), trial.attempts.len(), trial.billed()), (State::Ended, 0, 0));
}

#[test]
fn an_interrupted_task_tries_free_of_charge_for_ten_minutes() {
    let mut trial = Trial::from(Phase { state: State::Interrupted, ..Phase::scheduled(at(0)) }, Policy::default());
    for second in (0..=600).step_by(2) {
        assert_eq!(trial.state(), State::Interrupted);
        trial.fail(second, 0);
    }
    assert_eq!((trial.state(), trial.attempts.len(), trial.billed()), (State::Failed, 301, 0));
}

#[test]
fn the_ten_minutes_begin_when_a_node_is_back() {
    let mut trial = Trial::from(Phase { state: State::Interrupted, ..Phase::scheduled(at(-3600)) }, Policy::default());
    trial.fail(0, 0);
    trial.succeed(2);
    assert_eq!((trial.state(), trial.attempts), (State::Running, vec![0, 2]));
}

#[test]
fn an_ingest_task_returns_to_scheduled_instead_of_failing() {
    let waiting = Policy { waits_for: Some(Wait::Publisher), ..retrying(Attempts::Limited(1), 10) };
    let mut trial = Trial::new(waiting);
    trial.give(50, Input::Policy(Policy { waits_for: None, ..waiting }));
    trial.succeed(50);
    trial.give(100, Input::Policy(waiting));
    trial.fail(100, 100);
    trial.fail(110, 0);
    assert_eq!((trial.state(), trial.billed()), (State::Scheduled, 60));
}

#[test]
fn arrears_first_refuse_new_streams_and_then_stop_running_ones() {
    let with = |standing| Input::Policy(Policy { standing, ..Policy::default() });
    let mut trial = Trial::on_air(Policy::default());
    trial.give(10, with(Standing::NoNewStreams));
    assert_eq!(trial.state(), State::Running);
    trial.give(20, with(Standing::Suspended));
    trial.give(30, with(Standing::NoNewStreams));
    assert_eq!(trial.state(), State::Suspended);
    trial.give(40, with(Standing::Good));
    assert_eq!((trial.state(), trial.billed()), (State::Starting, 20));
}

proptest! {
    #![proptest_config(crate::testing::seeded(500))]

    #[test]
    fn billing_stays_inside_the_schedule_whatever_happens(
        steps in prop::collection::vec((0..90i64, 0..9u8), 0..60), eager: bool, keep_trying: bool,
    ) {
        let mut trial =
            Trial::new(Policy { start_at: Some(at(100)), end_at: Some(at(1500)), ..with_switches(eager, keep_trying) });
        let mut now = 0;
        for (wait, choice) in steps {
            now += wait;
            let attempt = trial.lifecycle.attempt;
            let last_progress = Some(at(now - 10));
            trial.late(now, match choice {
                0 => Input::Command(Command::Pause),
                1 => Input::Command(Command::Resume),
                2 => Input::Command(Command::Restart),
                3 => Input::TryNow,
                4 => Input::OnAir { attempt },
                5 | 6 => Input::Failed { attempt, reason: "down".into(), last_progress, fatal: false },
                _ => Input::Tick,
            });
            prop_assert!(trial.lifecycle.deadline().is_none_or(|due| due > at(now)));
            let needs_deadline = trial.lifecycle.phase.billable && trial.state() != State::Running;
            prop_assert!(!needs_deadline || trial.lifecycle.billing_ends().is_some_and(|end| end <= at(now + 180)));
            prop_assert!(trial.lifecycle.connected || !trial.lifecycle.phase.billable);
        }
        trial.late(10_000, Input::Tick);
        for pair in trial.phases.windows(2) {
            prop_assert!(pair[0].since <= pair[1].since);
            prop_assert!(!pair[0].billable || (at(100) <= pair[0].since && pair[1].since <= at(1500)));
            prop_assert!(!pair[0].billable || pair[0].state != State::Retrying || pair[1].since - pair[0].since <= 180_000);
        }
    }
}
